"""`init=DIR`: new states in another recognizer's subspace (Burget et al., 2010)."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from sgmm.base.errors import InputError
from sgmm.features.pipeline import FrontEnd
from sgmm.hmm.topology import Vocabulary
from sgmm.language.phone_map import nearest_phones
from sgmm.models.gaussian import SubspaceModel
from sgmm.recipes.run import Run, listing_note
from sgmm.recipes.stages.features import Speech
from sgmm.recipes.stages.systems import Alignment, System, aligned_by
from sgmm.recognition.borrowing import borrowed_parts
from sgmm.recognition.passes import Parts
from sgmm.recognition.recognizer import Recognizer


@dataclass(frozen=True)
class Donor:
    """The recognizer that `init` names: its shared parameters, and the frames that they suit."""

    model: SubspaceModel
    parts: Parts

    @property
    def front_end(self) -> FrontEnd:
        return self.parts.front_end

    @classmethod
    def of(cls, run: Run, config: Any, recognizer: Recognizer) -> "Donor":
        """Checked before any training. Its words play no part."""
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
        return cls(model, recognizer)

    def first_alignment(self, run: Run, speech: Speech, vocabulary: Vocabulary) -> Alignment | None:
        """In monophones, by phones that are borrowed from the donor's. None if they cannot be."""
        lent = nearest_phones(vocabulary.phones, self.parts.decoder.hmm.vocabulary.phones)
        if not all(lent.values()):
            run.note("init: some phones are neither its own nor IPA, so aligning starts flat")
            return None
        pairs = [f"{x} as {' '.join(own)}" for x, own in lent.items() if own != (x,)]
        for note in listing_note("init: phones borrowed for the first alignment", pairs):
            run.note(note)
        parts = borrowed_parts(self.parts, vocabulary, lent)
        source = Alignment(self.front_end, speech.through(self.front_end), parts.decoder.hmm)
        return aligned_by(run, System(parts.model, source), speech).in_monophones()

    def in_own_frames(self, source: Alignment) -> Alignment:
        """The same alignments, of frames as the donor's maps make them."""
        front_end = replace(source.front_end, maps=self.front_end.maps)
        if front_end.extractor.dim != self.front_end.extractor.dim:
            raise InputError("the model of init reads frames of another width")
        return source.through(front_end)
