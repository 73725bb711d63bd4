"""The front end: an extractor, normalisation, and then maps in order."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pkgutil import resolve_name
from typing import Any, TypeVar

import torch
from torch import Tensor

from sgmm.features.extractor import Extractor, ReadyMade, Static
from sgmm.features.maps import Deltas, Map, Project, SpeakerTransforms, Splice
from sgmm.features.normalization import Moments, running_moments
from sgmm.features.settings import ENCODER_KEYS, EXTRACTORS, FrontEndSettings

Step = TypeVar("Step", bound=Map)


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Its maps are `Deltas` or `Splice`, then any `Project`, then any `SpeakerTransforms`."""

    extractor: Extractor
    maps: tuple[Map, ...]
    usual: Moments | None = None  # of the training speech, for a stream to start its mean from

    @classmethod
    def of(cls, settings: FrontEndSettings, ready_made_dim: int = 0) -> "FrontEnd":
        """The extractor that the settings name, and their deltas."""
        kind = resolve_name(EXTRACTORS[settings.kind])
        extractor = ReadyMade(settings, ready_made_dim) if ready_made_dim else kind(settings)
        return cls(extractor, (Deltas(settings.deltas),))

    @classmethod
    def from_stored(
        cls, manifest: Mapping[str, Any], tensors: Mapping[str, Tensor], dim: int
    ) -> "FrontEnd":
        """For a model of `dim` dimensions. A missing or unknown key is a KeyError or TypeError."""
        settings, transform = FrontEndSettings(**manifest["features"]), tensors.get("transform")
        if settings.kind != "encoder":
            settings.refuse_changes(*ENCODER_KEYS)
        context, reads_audio = manifest["context"], manifest["reads_audio"]
        if type(context) is not int or context < 0 or type(reads_audio) is not bool:
            raise TypeError("context must be a count of frames, and reads_audio true or false")
        widening = Splice(context) if context else Deltas(settings.deltas)
        width = dim if transform is None else transform.shape[1] - 1
        front_end = cls.of(settings, 0 if reads_audio else max(1, width // widening.width(1)))
        front_end.extractor.compare(manifest.get("extractor"))
        extractor = front_end.extractor.with_tensors(tensors)
        front_end = cls(extractor, (widening,)).with_transform(transform)
        if (usual := manifest.get("usual")) is None:
            return front_end
        moments = torch.tensor(usual, dtype=torch.float64, device="cpu")
        if moments.shape != (2, extractor.dim):
            raise TypeError(f"usual must be two lists of {extractor.dim} numbers")
        return replace(front_end, usual=Moments(moments.new_ones(()), *moments))

    def manifest(self) -> dict[str, Any]:
        """For a recognizer's JSON: all but the `tensors`."""
        usual = self.usual and self.usual.as_count(1)
        return {
            "features": asdict(self.settings),
            "context": self.context,
            "reads_audio": self.extractor.reads_audio,
            "extractor": self.extractor.identity(),
            "usual": usual and [usual.sum.tolist(), usual.squares.tolist()],
        }

    def tensors(self) -> dict[str, Tensor]:
        """What was trained, which is stored with the acoustic model."""
        own = {} if self.transform is None else {"transform": self.transform}
        return own | self.extractor.tensors()

    def identity(self) -> Any:
        """All that a recording's frames depend on."""
        return self.settings, self.extractor, self.maps

    @property
    def settings(self) -> FrontEndSettings:
        return self.extractor.settings

    @property
    def frame_shift(self) -> float:
        """Seconds from one frame to the next."""
        return self.extractor.frame_shift

    @property
    def frame_offset(self) -> float:
        """Seconds at which the time that the first frame stands for begins."""
        return self.extractor.frame_offset

    @property
    def dim(self) -> int:
        dim = self.extractor.dim
        for step in self.maps:
            dim = step.width(dim)
        return dim

    @property
    def reach(self) -> int:
        """The static frames on each side that a finished frame depends on."""
        return sum(step.reach for step in self.maps)

    @property
    def context(self) -> int:
        """The frames on each side that are spliced; 0 where there are deltas instead."""
        return step.context if (step := self.find(Splice)) else 0

    @property
    def transform(self) -> Tensor | None:
        """The projection [D, width + 1], if there is one."""
        return step.transform if (step := self.find(Project)) else None

    @property
    def num_parameters(self) -> int:
        """Those of the transform. An encoder's are the extractor's `frozen_parameters`."""
        return 0 if self.transform is None else self.transform.numel()

    def find(self, kind: type[Step]) -> Step | None:
        return next((step for step in self.maps if isinstance(step, kind)), None)

    def with_context(self, context: int) -> "FrontEnd":
        """With no map but splicing, or for a `context` of 0 the deltas."""
        return replace(self, maps=(Splice(context) if context else Deltas(self.settings.deltas),))

    def with_transform(self, transform: Tensor | None) -> "FrontEnd":
        """With this projection [D, width + 1] or none, in place of its own."""
        project = None if transform is None else Project(transform)
        return self._with(project, self.find(SpeakerTransforms))

    def with_speakers(self, speakers: SpeakerTransforms | None) -> "FrontEnd":
        """With these speakers' transforms or none, in place of its own."""
        return self._with(self.find(Project), speakers)

    def _with(self, *later: Map | None) -> "FrontEnd":
        return replace(self, maps=(self.maps[0], *filter(None, later)))

    def normalize(self, static: Static, moments: Moments | None = None, start: int = 0) -> Tensor:
        """[T, C], by the `moments` of a speaker or a stream, or else by the recording's own.

        The frames begin at `start`. Where there is no speech they are those of a usual pause.
        """
        settings, values = self.settings, static.values

        def normalize(frames: Tensor, by: Moments) -> Tensor:
            is_raw = settings.normalize == "none"
            return frames if is_raw else by.removed_from(frames, settings.normalize_variance)

        if not static.has_speech and moments is None:
            pause = self.extractor.pause(len(values), start) or (values, Moments.of(values))
            return normalize(*pause).to(values)
        if moments is None and settings.normalize == "running":
            moments = running_moments(values, static.counted, self.frame_shift)
        values = normalize(values, moments or static.moments())
        if static.blank is None or settings.normalize == "none":
            return values
        # A model may take a long stretch of any one room's sound for a word, but not of this.
        usual = self.extractor.pause(len(values), start)
        share = torch.from_numpy(static.blank).to(values)[:, None]
        return values.lerp(normalize(*usual).to(values), share) if usual else values

    def finish(self, static: Tensor, speaker: str = "") -> Tensor:
        """Normalised static features [T, C] to the model's frames [T, D]."""
        return self.finish_all(static, [len(static)], [speaker])

    def finish_all(self, frames: Tensor, lengths: Sequence[int], speakers: Sequence[str]) -> Tensor:
        """The same for several utterances end to end, as `FeatureSet.batch_mapped` wants it."""
        for step in self.maps:
            frames = step(frames, lengths, speakers)
        return frames

    def __call__(self, static: Tensor) -> Tensor:
        """One recording's static features to frames; it is its own speaker."""
        return self.finish(self.normalize(Static.of(static), Moments.of(static)))
