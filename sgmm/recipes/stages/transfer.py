"""`init=DIR`: new states in another recognizer's subspace (Burget et al., 2010)."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from sgmm.base.errors import InputError
from sgmm.features.pipeline import FrontEnd
from sgmm.models.gaussian import SubspaceModel
from sgmm.recipes.run import Run
from sgmm.recipes.stages.systems import Alignment
from sgmm.recognition.recognizer import Recognizer


@dataclass(frozen=True)
class Donor:
    """The recognizer that `init` names: its shared parameters, and the frames that they suit."""

    model: SubspaceModel
    front_end: FrontEnd

    @classmethod
    def of(cls, run: Run, config: Any, recognizer: Recognizer) -> "Donor":
        """Checked before any training. Its phones and words play no part."""
        model, wanted = recognizer.model.resolved(), config.model
        if not isinstance(model, SubspaceModel):
            raise InputError(f"init needs a compact or full model, not {model.kind}", config.init)
        if model.kind != wanted.name:
            raise InputError(f"its model is {model.kind}, so give model={model.kind}", config.init)
        own, other = asdict(config.features), asdict(recognizer.front_end.settings)
        own.pop("encoder")  # Its folder may be named otherwise, and its weights are compared later.
        if keys := [f"features.{key}={other[key]}" for key in own if own[key] != other[key]]:
            raise InputError(f"it reads other features: give {' '.join(keys)}", config.init)
        for key, size in (
            ("gaussians", model.num_shared),
            ("rank", model.rank),
            ("dim", model.dim),
        ):
            if getattr(wanted, key, size) not in (size, getattr(type(wanted), key, size)):
                raise InputError(f"model.{key} must be this model's, {size}", config.init)
        run.note(f"init: {model.num_shared} Gaussians and rank {model.rank}, as in {config.init}")
        return cls(model, recognizer.front_end)

    def in_own_frames(self, source: Alignment) -> Alignment:
        """The same alignments, of frames as the donor's maps make them."""
        front_end = replace(source.front_end, maps=self.front_end.maps)
        if front_end.extractor.dim != self.front_end.extractor.dim:
            raise InputError("the model of init reads frames of another width")
        return source.through(front_end)
