"""The one way from frames to words, which recordings, streams and whole sets all take.

A scorer is the model, adapted to the speaker, with its Gaussians selected, and suited to narrow
audio. Adapting needs words, so any earlier passes guess them with the scorers that there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np
import torch

from sgmm.adaptation.chunks import over_speakers
from sgmm.adaptation.narrowband import for_narrow_band
from sgmm.adaptation.speaker import AdaptationSettings, SpeakerTransform, estimate_all
from sgmm.base.settings import choice, number
from sgmm.compute.parallel import map_over
from sgmm.decoding.decoder import Decoder, Hypothesis
from sgmm.features.aligned import Aligned, Batch
from sgmm.features.extractor import Band
from sgmm.features.feature_set import FeatureSet
from sgmm.features.pipeline import FrontEnd
from sgmm.models.base import AcousticModel
from sgmm.recognition.incremental import recognize_incrementally
from sgmm.selection.methods import SelectionSettings, select
from sgmm.training.alignment import Aligner

SCORERS_HELD = 8
CONFIDENCES = ("state", "phone")

Transforms = Callable[[int], SpeakerTransform]  # by the place of a group of utterances


@dataclass
class Adaptation(AdaptationSettings):
    """How a recognizer adapts to each speaker before its last pass."""

    rounds: int = 1  # of adapting to the last pass's words and decoding again
    confidence: float = number(0.7, under=1)  # the least posterior of a frame that is adapted to
    confidence_of: str = choice("state", CONFIDENCES)  # whose posterior that is
    incremental: bool = False  # in the last pass, MAP after each utterance
    shared_prior: float = 50.0  # incremental: frames that hold a phone's shift; 0: no such shifts


@dataclass(frozen=True, eq=False)
class Parts:
    """What a recognizer is made of."""

    model: AcousticModel
    front_end: FrontEnd
    decoder: Decoder
    monophones: AcousticModel  # for Gaussian mixture selection
    adaptation: Adaptation | None = None
    selection: SelectionSettings | None = None
    seed: int = 0  # of the clusters that adaptation and selection find

    def scorer(self, band: Band | None, speaker: SpeakerTransform | None = None) -> AcousticModel:
        """The model to search with, for audio that fills `band`."""
        model = self._selected if speaker is None else self._select(speaker.apply(self.model))
        return for_narrow_band(model, self.front_end, band)

    @cached_property
    def _selected(self) -> AcousticModel:
        return self._select(self.model)

    def _select(self, model: AcousticModel) -> AcousticModel:
        if self.selection is None:
            return model
        owners = torch.from_numpy(self.decoder.hmm.tree.monophone_states).to(model.device)
        return select(model, self.selection, self.monophones, owners, self.seed)


class Passes:
    """The passes over some utterances. A recipe overrides `guess` and `estimate`, to cache them."""

    def __init__(
        self,
        parts: Parts,
        features: FeatureSet,
        bands: Sequence[Band | None],
        transcripts: Sequence[Sequence[str]] = (),  # for supervised adaptation
    ) -> None:
        self.parts, self.features, self.bands = parts, features, bands
        self.transcripts, self.settings = transcripts, parts.adaptation or Adaptation()
        self.speakers = [*features.by_speaker().values()]
        # The utterances that each transform is estimated from, and the one that each is given.
        self.groups = [*self.speakers]
        self.group_of = {index: place for place, group in enumerate(self.groups) for index in group}
        if self.settings.supervised:
            # An utterance's own transcript would give its words away, so halves serve each other.
            for group, half in ((group, half) for group in self.speakers for half in (0, 1)):
                self.group_of |= dict.fromkeys(group[half::2], len(self.groups))
                self.groups.append(group[1 - half :: 2])

    def adapt(self) -> Transforms | None:
        """Every pass but the last."""
        if self.settings.methods and self.settings.supervised:
            aligner = Aligner(self.parts.decoder.hmm, self.features, self.transcripts)
            return self.estimate([*aligner.attempt(self.parts.model).states])
        transforms = None
        for _ in range(self.settings.rounds if self.settings.methods else 0):
            transforms = self.estimate(self.guess(transforms))
        return transforms

    def scorers(self, transforms: Transforms | None) -> Callable[[int], AcousticModel]:
        """Each utterance's, by its place."""

        @lru_cache(SCORERS_HELD)
        def scorer(band: Band | None, group: int) -> AcousticModel:
            return self.parts.scorer(band, transforms(group) if transforms else None)

        return lambda index: scorer(self.bands[index], self.group_of[index] if transforms else 0)

    def decode(self, transforms: Transforms | None) -> list[Hypothesis]:
        """The last pass."""
        decoder, scorer_of = self.parts.decoder, self.scorers(transforms)
        if not self.settings.incremental:
            return decoder.decode_all(scorer_of, self.features, 0.0, self._label("decoding"))

        def in_order(group: list[int]) -> list[Hypothesis]:
            speaker = transforms(self.group_of[group[0]]) if transforms else None
            utterances = map(self.features.__getitem__, group)
            priors = self.settings.map_prior, self.settings.shared_prior
            return recognize_incrementally(
                decoder, self.parts.scorer(None, speaker), utterances, *priors
            )

        groups: dict[int, list[int]] = {}
        for index in range(len(self.features)):
            groups.setdefault(self.group_of[index], []).append(index)
        found = map_over(
            in_order, [*groups.values()], self._label("decoding"), self.features.device
        )
        by_index = dict(zip(chain(*groups.values()), chain(*found), strict=True))
        return [by_index[index] for index in range(len(self.features))]

    def guess(self, transforms: Transforms | None) -> list[np.ndarray]:
        """Each utterance's states [T] in a pass to adapt to, with -1 for a frame in doubt."""
        least, by_phone = self.settings.confidence, self.settings.confidence_of == "phone"
        scorer_of, label = self.scorers(transforms), self._label("decoding")
        found = self.parts.decoder.decode_all(scorer_of, self.features, least, label, by_phone)
        return [each.states for each in found]

    def estimate(self, states: list[np.ndarray]) -> Transforms:
        found: dict[int, SpeakerTransform] = {}
        self.estimate_each(states, found.__setitem__)
        return found.__getitem__

    def estimate_each(
        self, states: list[np.ndarray], keep: Callable[[int, SpeakerTransform], None]
    ) -> None:
        """Each group's transform goes to `keep`, with the group's place."""
        data = Aligned(self.features, states)
        parts, device = self.parts, self.features.device
        silence = torch.from_numpy(parts.decoder.hmm.tree.silence_states)
        nothing = Batch(self.features[0][:0], silence[:0].to(device))

        def speech_of(place: int) -> Batch:
            # A speaker with one utterance has an empty half.
            return data.subset(self.groups[place]).whole() if self.groups[place] else nothing

        def estimate_some(places: Sequence[int]) -> list[None]:
            batches, shift = [*map(speech_of, places)], parts.front_end.frame_shift
            found = estimate_all(parts.model, batches, self.settings, parts.seed, silence, shift)
            return [*map(keep, places, found)]

        over_speakers(estimate_some, range(len(self.groups)), device, self._label("adapting"))

    def _label(self, work: str) -> str | None:
        """Of a progress bar, which one recording does without."""
        return work if len(self.features) > 1 else None
