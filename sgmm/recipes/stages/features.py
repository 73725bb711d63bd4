"""Stages that make features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from sgmm.corpus.fingerprint import fingerprint
from sgmm.corpus.types import Utterance
from sgmm.features.extraction import FrontEnd, NoiseSettings, is_constant, normalized_statics
from sgmm.features.feature_set import FeatureSet, read_feature_set, write_features
from sgmm.features.front_end import FrontEndSettings
from sgmm.parallel import progress, thread_map
from sgmm.recipes.cache import Stage, content_key
from sgmm.recipes.run import Run, listed


@dataclass(frozen=True)
class Speech:
    """A set's features and transcripts, and a key for both."""

    name: str
    key: str
    features: FeatureSet
    transcripts: list[tuple[str, ...]]
    genders: dict[str, str] = field(default_factory=dict)  # by speaker, where known

    def subset(self, indices: Sequence[int]) -> "Speech":
        transcripts = [self.transcripts[index] for index in indices]
        key = content_key(self.key, list(indices))
        return replace(
            self, key=key, features=self.features.subset(indices), transcripts=transcripts
        )

    def through(self, front_end: FrontEnd) -> "Speech":
        """From static features to a model's frames, computed as they are read."""
        features = self.features.mapped(front_end.finish)
        return replace(self, key=content_key(self.key, front_end), features=features)


def static_speech(
    run: Run,
    name: str,
    utterances: Sequence[Utterance],
    settings: FrontEndSettings,
    noise: NoiseSettings | None = None,
) -> Speech:
    noise = noise if noise and noise.snr else NoiseSettings()
    settings = replace(settings, deltas=0)  # They come later, so they must not split the cache.

    def build(stage: Stage) -> None:
        empty, silent, varies = [], [], None

        def rows() -> Iterator[tuple[str, str, Tensor]]:
            nonlocal varies
            statics = normalized_statics(utterances, settings, noise, run.device)
            for utterance, static in progress(statics, f"{name} features", len(utterances)):
                if not len(static):
                    empty.append(utterance.id)
                elif is_constant(static):
                    silent.append(utterance.id)
                else:
                    moves = static.amax(0) > static.amin(0)
                    varies = moves if varies is None else varies | moves
                yield utterance.id, utterance.speaker, static

        write_features(stage.folder, rows())
        constant = [] if varies is None else (~varies).nonzero()[:, 0].tolist()
        stage.record.notes += listed(f"{name}: clips shorter than a frame", empty)
        stage.record.notes += listed(f"{name}: clips of digital silence", silent)
        stage.record.notes += listed(f"{name}: features that never change", constant)

    # Without the words, so that respelling or correcting them costs no new features.
    audio = fingerprint(replace(utterance, words=()) for utterance in utterances)
    stage = run.stage("features", [name, audio, settings, noise], build, alone=True)
    transcripts = [utterance.words for utterance in utterances]
    features = read_feature_set(stage.folder, run.device)
    return Speech(name, content_key(stage.key, transcripts), features, transcripts)


def stored(run: Run, speech: Speech) -> Speech:
    """The same frames, computed once, for the many passes of training."""
    features = speech.features

    def build(stage: Stage) -> None:
        frames = thread_map(features.__getitem__, range(len(features)))
        write_features(stage.folder, zip(features.ids, features.speakers, frames, strict=True))

    stage = run.stage("frames", [speech.key], build, alone=True)
    return replace(speech, features=read_feature_set(stage.folder, run.device))
