"""Stages that make features."""

import copy
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np
from torch import Tensor

from sgmm.compute.parallel import progress
from sgmm.corpus.fingerprint import fingerprint
from sgmm.corpus.types import Utterance
from sgmm.features.cepstral.bandwidth import band_hertz
from sgmm.features.extraction import NoiseSettings, extract_all
from sgmm.features.extractor import Band, Static
from sgmm.features.feature_set import FeatureSet, read_feature_set, write_features
from sgmm.features.normalization import Moments
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.recipes.cache import Stage, content_key, first_rank_only
from sgmm.recipes.run import Run, listing_note

USUAL_RATES = (4000, 6000, 8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100)


@dataclass(frozen=True)
class Speech:
    """A set's features and transcripts."""

    name: str
    features: FeatureSet
    transcripts: list[tuple[str, ...]]
    genders: dict[str, str] = field(default_factory=dict)  # by speaker, where known
    bands: dict[str, Band] = field(default_factory=dict)  # by utterance, where it is narrow
    # By utterance, where a blank stretch was left out: which of its frames [T] were not.
    kept_frames: dict[str, np.ndarray] = field(default_factory=dict)
    moments: Moments | None = None  # of its speech, before that was normalised
    utterances: Sequence[Utterance] = ()  # that the features are of, for another extractor to read
    speeds: int = 1  # at which each utterance is there

    def identity(self) -> str:
        return self.key

    @cached_property
    def key(self) -> str:
        own = self.name, self.genders, self.bands, self.speeds
        return content_key(self.features, self.transcripts, own)

    def items(self) -> Iterator[str]:
        """Every word or choice of every transcript."""
        return chain.from_iterable(self.transcripts)

    def subset(self, indices: Sequence[int]) -> "Speech":
        return replace(
            self,
            features=self.features.subset(indices),
            transcripts=[self.transcripts[i] for i in indices],
            utterances=self.utterances and [self.utterances[i] for i in indices],
        )

    def without(self, names: Collection[str]) -> "Speech":
        return self.subset([i for i, name in enumerate(self.features.ids) if name not in names])

    def joined(self, other: "Speech") -> "Speech":
        """These static features and then the other's."""
        own, added = self.features, other.features
        features = replace(
            own,
            ids=own.ids + added.ids,
            speakers=own.speakers + added.speakers,
            stored=[*own.stored, *added.stored],
            origins=own.origins + added.origins,
        )
        return replace(
            self,
            features=features,
            transcripts=self.transcripts + other.transcripts,
            bands=self.bands | other.bands,
            kept_frames=self.kept_frames | other.kept_frames,
            utterances=[*self.utterances, *other.utterances],
        )

    def through(self, front_end: FrontEnd) -> "Speech":
        """With that front end's maps in place of any others. They run as frames are read."""
        if self.features.maps is front_end.maps:
            return self
        return replace(self, features=replace(self.features, maps=front_end.maps))


@dataclass(frozen=True)
class Recordings:
    """Utterances, for a stage that reads their audio and not their words."""

    utterances: Sequence[Utterance]

    def identity(self) -> Any:
        return fingerprint(replace(utterance, words=()) for utterance in self.utterances)


def static_speech(
    run: Run,
    name: str,
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    noise: NoiseSettings | None = None,
) -> Speech:
    """A set's normalised static features."""
    noise = noise if noise and noise.snr else NoiseSettings()
    # Deltas come later, and words play no part, so neither may split the cache.
    extractor = copy.copy(front_end.extractor)
    extractor.settings = replace(extractor.settings, deltas=0)
    given = name, Recordings(utterances), FrontEnd(extractor, ()), noise
    folder, bands, kept, moments = run.cached("features", extract, *given)
    features = read_feature_set(folder, run.device)
    transcripts = [utterance.transcript for utterance in utterances]
    moments = moments and Moments(*(each.cpu() for each in vars(moments).values()))
    return Speech(name, features, transcripts, {}, bands, kept, moments, [*utterances])


@first_rank_only
def extract(
    stage: Stage, name: str, recordings: Recordings, front_end: FrontEnd, noise: NoiseSettings
) -> tuple[Path, dict[str, Band], dict[str, np.ndarray], Moments | None]:
    """The features' folder, and a `Speech`'s bands, kept frames and moments."""
    oddities, utterances = _Oddities(), recordings.utterances

    def rows() -> Iterator[tuple[str, str, Tensor]]:
        statics = extract_all(utterances, front_end, noise, stage.device)
        for row, static in progress(statics, f"{name} features", len(utterances)):
            oddities.add(row.utterance.id, row.found)
            yield row.utterance.id, row.utterance.speaker, static

    write_features(stage.folder, rows())
    stage.record.notes += oddities.notes(name, len(utterances), front_end.settings)
    return stage.folder, oddities.narrow, oddities.kept, oddities.moments


@dataclass
class _Oddities:
    """What the user should know of a set's recordings."""

    empty: list[str] = field(default_factory=list)
    silent: list[str] = field(default_factory=list)
    narrow: dict[str, Band] = field(default_factory=dict)
    kept: dict[str, np.ndarray] = field(default_factory=dict)
    varies: Tensor | None = None  # [C]
    moments: Moments | None = None

    def add(self, name: str, found: Static) -> None:
        if not len(found.values):
            self.empty.append(name)
        elif not found.has_speech:
            self.silent.append(name)
        else:
            moves = (found.values != found.values[0]).any(0)
            self.varies = moves if self.varies is None else self.varies | moves
            self.moments = found.moments() + self.moments if self.moments else found.moments()
        if found.band:
            self.narrow[name] = found.band
        if found.blank is not None:
            self.kept[name] = found.kept.numpy()

    def notes(self, name: str, count: int, settings: FrontEndSettings) -> list[str]:
        constant = [] if self.varies is None else (~self.varies).nonzero()[:, 0].tolist()
        narrow = f"{name}: clips narrower than the model, whose upper band is estimated"
        notes = [
            *listing_note(f"{name}: clips shorter than a frame", self.empty),
            *listing_note(f"{name}: clips of digital silence or steady noise", self.silent),
            *listing_note(f"{name}: features that never change", constant),
            *listing_note(narrow, list(self.narrow)),
        ]
        if 2 * len(self.narrow) > count:
            hertz = band_hertz(mode(self.narrow.values()), settings)
            rate = min(USUAL_RATES, key=lambda rate: abs(rate - 2 * hertz))
            notes.append(
                f"{name}: most of the audio ends near {hertz} Hz; "
                f"a model trained with features.sample_rate={rate} would suit it"
            )
        return notes
