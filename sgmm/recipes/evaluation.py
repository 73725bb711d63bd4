"""Stages that decode a set, and the scores of what they find."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from sgmm.decoding.decoder import Decoder, Hypothesis, ScorerOf
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.errors import InputError
from sgmm.hmm.beam_search import SearchSettings
from sgmm.recipes.cache import Stage, content_key
from sgmm.recipes.checkpoints import read_states, write_states
from sgmm.recipes.config import CommonConfig
from sgmm.recipes.features import Speech
from sgmm.recipes.run import Run, listed
from sgmm.recognizer import Recognizer
from sgmm.storage import read_json, write_json


@dataclass(frozen=True)
class Outcome:
    key: str
    speech: Speech
    hypotheses: list[Hypothesis]
    search: SearchSettings
    measures: dict[str, float]

    @cached_property
    def counts(self) -> ErrorCounts:
        return ErrorCounts.of(self.speech.transcripts, [each.words for each in self.hypotheses])

    def summary(self) -> dict[str, Any]:
        by_speaker = self.counts.by_speaker(self.speech.features.speakers)
        interval = self.counts.interval()
        return {**self.counts.totals(), "interval": interval, "by_speaker": by_speaker}


def decoded(
    run: Run,
    decoder: Decoder,
    speech: Speech,
    inputs: list[Any],
    prepare: Callable[[Stage], ScorerOf],
    tune: bool,
) -> Outcome:
    """One pass over a set. `inputs` names what the scorers from `prepare` depend on."""

    def build(stage: Stage) -> None:
        scorer_of, features, tuned = prepare(stage), speech.features, decoder
        if tune:
            tuned, found = decoder.tune(scorer_of, features, speech.transcripts)
        else:
            found = decoder.decode_all(scorer_of, features)
        unfinished = [
            name for name, each in zip(features.ids, found, strict=True) if not each.is_complete
        ]
        what = f"{speech.name}: the search reached no final state, so the best partial path counts"
        stage.record.notes += listed(what, unfinished)
        rows = [[each.words, each.is_complete] for each in found]
        stage.write("words.json", write_json, {"search": asdict(tuned.settings), "rows": rows})
        stage.write("states.safetensors", write_states, [each.states for each in found])

    searched = [decoder.graph.identity, decoder.hmm.stay_probabilities, decoder.settings, tune]
    stage = run.stage("decoding", [speech.key, *searched, *inputs], build)
    content = read_json(stage.folder / "words.json")
    pairs = zip(content["rows"], read_states(stage.folder / "states.safetensors"), strict=True)
    hypotheses = [Hypothesis(words, states, is_complete) for (words, is_complete), states in pairs]
    measures = {"decoding_seconds": stage.record.seconds}
    return Outcome(stage.key, speech, hypotheses, SearchSettings(**content["search"]), measures)


def evaluate_set(
    run: Run, recognizer: Recognizer, speech: Speech, config: CommonConfig, tune: bool
) -> Outcome:
    model = recognizer.model
    return decoded(
        run, recognizer.decoder, speech, [content_key(model)], lambda _: lambda _: model, tune
    )


def evaluate(
    run: Run, recognizer: Recognizer, sets: list[Speech], config: CommonConfig, tune: bool
) -> tuple[Recognizer, dict[str, Outcome]]:
    """Decode static features, dev first. Returns the recognizer with the weights chosen on dev."""
    outcomes = {}
    if tune and not any(speech.name == "dev" for speech in sets):
        run.note("there is no dev set, so the search weights are not tuned")
    for static in sets:
        _check_width(static, recognizer)
        speech = static.through(recognizer.front_end)
        outcome = evaluate_set(run, recognizer, speech, config, tune and speech.name == "dev")
        recognizer = replace(
            recognizer, decoder=replace(recognizer.decoder, settings=outcome.search)
        )
        outcomes[speech.name] = outcome
    return recognizer, outcomes


def _check_width(static: Speech, recognizer: Recognizer) -> None:
    front_end = recognizer.front_end
    width = front_end.widen(static.features[0]).shape[1]
    expected = (
        recognizer.model.dim if front_end.transform is None else front_end.transform.shape[1] - 1
    )
    if width != expected:
        raise InputError(
            f"the {static.name} features have {width} dimensions, the model {expected}"
        )
