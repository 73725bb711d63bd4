"""Scoring a recognizer on dev and test, with any adaptation and Gaussian selection."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sgmm.adaptation.speaker import AdaptationSettings, SpeakerTransform
from sgmm.base.errors import InputError
from sgmm.base.settings import part_of
from sgmm.base.storage import read_json, write_json
from sgmm.decoding.decoder import Decoder, Hypothesis
from sgmm.features.extractor import real_time
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run, listing_note
from sgmm.recipes.stages.decoding import Outcome, Pass, decoding_stage
from sgmm.recipes.stages.features import Speech
from sgmm.recognition.passes import Passes, Transforms
from sgmm.recognition.recognizer import Recognizer
from sgmm.recognition.tuning import tune
from sgmm.selection.methods import measure

MEASURED_SECONDS = 300.0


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
        passes = CachedPasses(run, recognizer, static.through(recognizer.front_end))
        outcome = outcomes[static.name] = passes.outcome(tunes and static.name == "dev")
        decoder = replace(
            recognizer.decoder, settings=outcome.search, calibration=outcome.calibration
        )
        recognizer = replace(recognizer, decoder=decoder)
    return Scored(recognizer, outcomes)


class CachedPasses(Passes):
    """Each pass and each estimate is a stage, so a sweep over adaptation shares its first pass."""

    def __init__(self, run: Run, recognizer: Recognizer, speech: Speech) -> None:
        bands = [speech.bands.get(name) for name in speech.features.ids]
        super().__init__(recognizer, speech.features, bands, speech.transcripts)
        self.run, self.speech = run, speech
        selection = recognizer.selection
        self.scorer_inputs = [
            recognizer.model,
            selection and [selection, recognizer.monophones, run.seed],
        ]
        self.last_key: str | None = None  # of the stage that the next one follows
        self.speaker_files: dict[str, Path] = {}

    def outcome(self, tunes: bool) -> Outcome:
        """Only the last pass is tuned, and not where each utterance shapes the next one's model."""
        transforms, decoder, settings = self.adapt(), self.parts.decoder, self.settings
        priors = settings.incremental and [settings.map_prior, settings.shared_prior]
        tunes = tunes and not settings.incremental

        def recognise() -> tuple[Decoder, list[Hypothesis]]:
            if tunes:
                return tune(decoder, self.scorers(transforms), self.features, self.transcripts)
            return decoder, self.decode(transforms)

        found = self._pass(recognise, tunes, priors, settings.utterance_prior)
        measures = found.measures | self._scoring_measures()
        return replace(found, measures=measures, speaker_files=self.speaker_files)

    def guess(self, transforms: Transforms | None) -> list[Hypothesis]:
        def recognise() -> tuple[Decoder, list[Hypothesis]]:
            return self.parts.decoder, Passes.guess(self, transforms)

        doubt = self.settings.confidence, self.settings.confidence_of
        return self._pass(recognise, *doubt).hypotheses

    def _pass(self, recognise: Pass, *inputs: Any) -> Outcome:
        all_inputs = [*self.scorer_inputs, self.last_key, *inputs]
        found = decoding_stage(self.run, self.parts.decoder, self.speech, all_inputs, recognise)
        self.last_key = found.key
        return found

    def estimate(self, guess: list[Hypothesis] | None) -> Transforms:
        def build(stage: Stage) -> None:
            data = self.aligned(guess)
            pairs = zip(self.features.ids, data.states, strict=True)
            what = f"{self.speech.name}: not aligned, so not adapted to"
            stage.record.notes += listing_note(
                what, [name for name, states in pairs if not len(states)]
            )
            self.estimate_each(data, lambda place, found: found.save(path_of(stage, place)))

        def path_of(stage: Stage, place: int) -> Path:
            return stage.folder / f"{place}.safetensors"

        hmm, settings = self.parts.decoder.hmm, part_of(self.settings, AdaptationSettings)
        source = self.last_key or [hmm.tree, hmm.stay_probabilities, self._spellings()]
        inputs = [self.parts.model, self.speech.key, source, settings, self.run.seed]
        stage = self.run.stage("adaptation", inputs, build)
        self.last_key, names = stage.key, enumerate(self.features.by_speaker())
        self.speaker_files = {name: path_of(stage, place) for place, name in names}
        return lambda place: SpeakerTransform.load(path_of(stage, place))

    def _spellings(self) -> list[Any]:
        words = sorted({word for transcript in self.transcripts for word in transcript})
        return [*map(self.parts.decoder.hmm.vocabulary.spellings, words)]

    def _scoring_measures(self) -> dict[str, float]:
        def build(stage: Stage) -> None:
            seconds = [length * self.parts.front_end.frame_shift for length in lengths]
            sample = range(0, len(lengths), max(1, int(sum(seconds) / MEASURED_SECONDS)))
            frames = self.features.joined(sample).split([lengths[index] for index in sample])
            measures = dict(measure(self.parts.scorer(None), frames))
            audio = sum(seconds[index] for index in sample)
            measures["scoring_real_time"] = measures.pop("scoring_seconds") / audio
            if (extractor := self.parts.front_end.extractor).frozen_parameters:
                measures["encoder_real_time"] = real_time(extractor, self.run.device)
                measures["scoring_real_time"] += measures["encoder_real_time"]
            write_json(stage.folder / "measures.json", measures)

        lengths = self.features.lengths
        stage = self.run.stage("scoring", [self.speech.key, *self.scorer_inputs], build, alone=True)
        return read_json(stage.folder / "measures.json")
