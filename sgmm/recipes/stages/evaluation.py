"""Scoring a recognizer on dev and test, with any adaptation and Gaussian selection."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sgmm.adaptation.speaker import AdaptationSettings, SpeakerTransform
from sgmm.base.errors import InputError
from sgmm.decoding.confidence import Calibration
from sgmm.decoding.decoder import Hypothesis
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.features.extractor import real_time
from sgmm.hmm.beam_search import SearchSettings
from sgmm.language.choices import nearest_words
from sgmm.models.full import FullSGMM
from sgmm.models.wrappers import core_of
from sgmm.recipes.cache import Stage, first_rank_only
from sgmm.recipes.run import Run, listing_note
from sgmm.recipes.stages.features import Speech
from sgmm.recognition.passes import Adaptation, Parts, Passes, Transforms
from sgmm.recognition.recognizer import Recognizer
from sgmm.recognition.tuning import tune
from sgmm.selection.methods import measure

MEASURED_SECONDS = 300.0


@dataclass(frozen=True)
class Outcome:
    """The last pass over a set."""

    speech: Speech
    hypotheses: list[Hypothesis]
    measures: dict[str, float]
    speaker_files: dict[str, Path]

    @cached_property
    def references(self) -> list[tuple[str, ...]]:
        """The transcripts, with each number in the reading that is nearest to what was heard."""
        pairs = zip(self.speech.transcripts, self.hypotheses, strict=True)
        return [nearest_words(transcript, found.words) for transcript, found in pairs]

    @cached_property
    def counts(self) -> ErrorCounts:
        return ErrorCounts.of(self.references, [each.words for each in self.hypotheses])

    def summary(self) -> dict[str, Any]:
        by_speaker = self.counts.by_speaker(self.speech.features.speakers)
        interval = self.counts.interval()
        found = [each.words for each in self.hypotheses]
        cer = ErrorCounts.of_characters(self.references, found).wer
        return {**self.counts.totals(), "cer": cer, "interval": interval, "by_speaker": by_speaker}


class Scored(NamedTuple):
    recognizer: Recognizer  # with the search weights chosen on dev
    outcomes: dict[str, Outcome]


def evaluate(run: Run, recognizer: Recognizer, sets: list[Speech], tunes: bool) -> Scored:
    """Decode static features, dev first, with the recognizer's own adaptation and selection."""
    recognizer, outcomes = replace(recognizer, seed=run.seed), {}
    if tunes and sets and sets[0].name != "dev":
        run.note("there is no dev set, so the search weights are not tuned")
    for static in sets:
        width, expected = static.features[0].shape[1], recognizer.front_end.extractor.dim
        if width != expected:
            cause = f"the {static.name} features have {width} dimensions, the model {expected}"
            raise InputError(cause)
        speech = static.through(recognizer.front_end)
        passes = CachedPasses(run, recognizer, speech)
        transforms = passes.adapt()
        # Only the last pass is tuned, and not where each utterance shapes the next one's model.
        is_tuned = tunes and speech.name == "dev" and not passes.settings.incremental
        parts = passes.reading("incremental", "map_prior", "shared_prior")
        found, search, calibration = run.cached(
            "decoding", last_pass, parts, speech, transforms, is_tuned
        )
        measures = {"decoding_seconds": run.last.record.seconds}
        measures |= run.cached("scoring", scoring_measures, passes.reading(), speech)
        outcomes[speech.name] = Outcome(speech, found, measures, passes.speaker_files)
        decoder = replace(recognizer.decoder, settings=search, calibration=calibration)
        recognizer = replace(recognizer, decoder=decoder)
    return Scored(recognizer, outcomes)


class SetPasses(Passes):
    def __init__(self, parts: Parts, speech: Speech) -> None:
        bands = [speech.bands.get(name) for name in speech.features.ids]
        super().__init__(parts, speech.features, bands, speech.transcripts)


class CachedPasses(SetPasses):
    """Each pass and each estimate is a stage, so a sweep over adaptation shares its first pass."""

    def __init__(self, run: Run, parts: Parts, speech: Speech) -> None:
        super().__init__(parts, speech)
        self.run, self.speech, self.speaker_files = run, speech, dict[str, Path]()

    def reading(self, *names: str) -> Parts:
        """The parts for a stage that reads only these keys of adaptation."""
        if self.parts.adaptation is None:
            return self.parts
        own = Adaptation(**{name: getattr(self.settings, name) for name in (*names, "supervised")})
        return replace(self.parts, adaptation=None if own == Adaptation() else own)

    def guess(self, transforms: Transforms | None) -> list[np.ndarray]:
        parts = self.reading("confidence", "confidence_of")
        return self.run.cached("decoding", guessed_states, parts, self.speech, transforms)

    def estimate(self, states: list[np.ndarray]) -> Transforms:
        parts = self.reading(*(each.name for each in fields(AdaptationSettings)))
        found = self.run.cached("adaptation", speaker_transforms, parts, self.speech, states)
        self.speaker_files = dict(zip(self.features.by_speaker(), found.files, strict=False))
        return found


@dataclass(frozen=True)
class TransformFiles:
    """One for each group of utterances, in a stage's folder, so that few are in memory at once."""

    files: list[Path]

    def identity(self) -> str:
        return self.files[0].parent.name

    def __call__(self, place: int) -> SpeakerTransform:
        return SpeakerTransform.load(self.files[place])


def guessed_states(
    stage: Stage, parts: Parts, speech: Speech, transforms: Transforms | None
) -> list[np.ndarray]:
    return SetPasses(parts, speech).guess(transforms)


def speaker_transforms(
    stage: Stage, parts: Parts, speech: Speech, states: list[np.ndarray]
) -> TransformFiles:
    passes = SetPasses(parts, speech)
    lost = [name for name, own in zip(speech.features.ids, states, strict=True) if not len(own)]
    stage.record.notes += listing_note(f"{speech.name}: not aligned, so not adapted to", lost)
    files = [stage.folder / f"{place}.safetensors" for place in range(len(passes.groups))]
    passes.estimate_each(states, lambda place, found: found.save(files[place]))
    return TransformFiles(files)


def last_pass(
    stage: Stage, parts: Parts, speech: Speech, transforms: Transforms | None, is_tuned: bool
) -> tuple[list[Hypothesis], SearchSettings, Calibration]:
    passes, decoder = SetPasses(parts, speech), parts.decoder
    if is_tuned:
        # These take long before the last search begins, so a wider one adds little.
        is_full = isinstance(core_of(parts.model).resolved(), FullSGMM)
        is_thorough = bool(transforms or is_full or parts.front_end.extractor.frozen_parameters)
        scorers = passes.scorers(transforms)
        decoder, found = tune(decoder, scorers, speech.features, speech.transcripts, is_thorough)
    else:
        found = passes.decode(transforms)
    cut = [name for name, x in zip(speech.features.ids, found, strict=True) if not x.is_complete]
    what = f"{speech.name}: the search reached no final state, so the best partial path counts"
    stage.record.notes += listing_note(what, cut)
    return found, decoder.settings, decoder.calibration


@first_rank_only
def scoring_measures(stage: Stage, parts: Parts, speech: Speech) -> dict[str, float]:
    lengths = speech.features.lengths
    seconds = [length * parts.front_end.frame_shift for length in lengths]
    sample = range(0, len(lengths), max(1, int(sum(seconds) / MEASURED_SECONDS)))
    frames = speech.features.joined(sample).split([lengths[index] for index in sample])
    measures, audio = dict(measure(parts.scorer(None), frames)), sum(seconds[i] for i in sample)
    measures["scoring_real_time"] = measures.pop("scoring_seconds") / audio
    if (extractor := parts.front_end.extractor).frozen_parameters:
        measures["encoder_real_time"] = real_time(extractor, stage.device)
        measures["scoring_real_time"] += measures["encoder_real_time"]
    return measures
