"""What a run leaves in its folder, and its closing table."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote
from warnings import catch_warnings

import numpy as np

from sgmm.base.errors import InputError
from sgmm.base.ledger import Content
from sgmm.base.notes import InputWarning
from sgmm.base.settings import values_by_key
from sgmm.base.storage import json_text
from sgmm.compute.parallel import rank
from sgmm.corpus.formats.audio import read_utterance
from sgmm.decoding.graphs import GRAPH_FILE
from sgmm.language.tags import without_tags
from sgmm.models.gaussian import SubspaceModel
from sgmm.models.wrappers import core_of
from sgmm.ops.cuda import guard
from sgmm.recipes.config import CommonConfig
from sgmm.recipes.folders import MANIFEST, RESULT_FILES, RESULTS, run_ledger
from sgmm.recipes.run import Run
from sgmm.recipes.stages.evaluation import Outcome, Scored
from sgmm.recognition.aligning import align_recording
from sgmm.recognition.folder import ACOUSTIC_FILE
from sgmm.recognition.recognizer import Recognizer
from sgmm.reporting.machine import describe_machine
from sgmm.reporting.tables import closing_table

WORST_SHOWN, SHOWN_SECONDS = 20, 3.5
# TensorBoard lines up runs only if each has the same keys, of the same types.
HYPERPARAMETERS: dict[str, Any] = {
    "data.name": "",
    "features.kind": "",
    "model.name": "",
    "model.rank": 0,
    "model.gaussians": 0,
    "model.best": 0,
    "model.states": 0,
    "model.procedure": "",
    "lda.dim": 0,
    "gradient.epochs": 0.0,
    "quantization.scheme": "",
    "selection.method": "",
    "label": "",
    "seed": 0,
}


def scores(recognizer: Recognizer, outcomes: dict[str, Outcome]) -> dict[str, Any]:
    """The test set's figures at the top, the dev set's under `dev`, and the sizes."""
    sizes, last = recognizer.file_bytes(), [*outcomes.values()][-1] if outcomes else None
    test = outcomes["test"].summary() if "test" in outcomes else {}
    return {
        **dict.fromkeys(("wer", "errors", "words")),
        **test,
        "dev": outcomes["dev"].summary() if "dev" in outcomes else None,
        "model": recognizer.model.kind,
        "parameters": recognizer.num_parameters,
        "encoder_parameters": recognizer.front_end.extractor.frozen_parameters or None,
        "encoder_bytes": recognizer.front_end.extractor.frozen_bytes or None,
        "bytes": sizes[ACOUSTIC_FILE],
        "folder_bytes": sum(sizes.values()),
        "graph_bytes": sizes[GRAPH_FILE],
        "states": recognizer.model.num_states,
        "gaussians": recognizer.model.num_gaussians,
        "search": asdict(recognizer.decoder.settings),
        **({"unrecognizable": _unrecognizable(recognizer, last), **last.measures} if last else {}),
    }


def _unrecognizable(recognizer: Recognizer, outcome: Outcome) -> float:
    """The percentage of the references' words that the recognizer can never give."""
    known = {*recognizer.decoder.graph.words}
    words = [word for each in outcome.references for word in without_tags(each)]
    return 100 * sum(word not in known for word in words) / max(1, len(words))


def save_recognizer(run: Run, recognizer: Recognizer) -> None:
    """A new recording has no transcript, so supervised adaptation is stored as unsupervised."""
    adaptation = recognizer.adaptation and replace(recognizer.adaptation, supervised=False)
    if rank() == 0:
        with run_ledger(run.folder).writing(MANIFEST):
            replace(recognizer, adaptation=adaptation).save(run.folder / "recognizer")


def log_subspace(run: Run, recognizer: Recognizer) -> None:
    core = core_of(recognizer.model).resolved()
    if rank() == 0 and isinstance(core, SubspaceModel) and core.rank:
        run.board.log_subspace(core, recognizer.decoder.hmm)


def report(
    run: Run,
    config: CommonConfig,
    scored: Scored,
    baseline: Scored,
    measures: dict[str, float],
) -> None:
    """Write the hypotheses and `results.json`, log to TensorBoard, and print the table."""
    if rank() != 0:
        return
    outcomes = scored.outcomes
    results: dict[str, Any] = scores(*scored) | measures | {"baseline": scores(*baseline)}
    results["difference"] = {
        name: each.counts.difference(baseline.outcomes[name].counts)
        for name, each in outcomes.items()
    }
    results |= {"seconds": run.seconds, "computed": run.computed, "notes": run.notes}
    results |= {"config": asdict(config), "machine": describe_machine(run.device)}
    # Each stage's key, and what this job spent on it: nothing, if it came from the cache.
    spent = [[x.key, round(x.record.seconds * (not x.is_reused), 3)] for x in run.stages.values()]
    results |= {"spent": spent, "fallbacks": dict(guard.failures)}
    files: dict[str, Content] = {}
    for name, outcome in outcomes.items():
        files.update(_transcripts(name, outcome))
        for speaker, path in outcome.speaker_files.items():
            files[f"speakers/{quote(speaker, safe=' ')}.safetensors"] = path
    files[RESULTS] = json_text(results)
    ledger = run_ledger(run.folder)
    ledger.remove(
        name
        for name in ledger.versions
        if name not in files and any(map(Path(name).match, RESULT_FILES))
    )
    for name, content in files.items():
        ledger.write(name, content)

    if dev := outcomes.get("dev"):
        _log_examples(run, scored.recognizer, dev)
    values = values_by_key(config)
    metrics = {name: results[name] for name in ("wer", "parameters", "bytes")}
    metrics["dev_wer"] = results["dev"] and results["dev"]["wer"]
    metrics["baseline_wer"] = results["baseline"]["wer"]
    run.log_results(
        {key: values.get(key) or empty for key, empty in HYPERPARAMETERS.items()},
        {f"results/{name}": value for name, value in metrics.items() if value is not None},
    )
    print(closing_table(results), f"Results are in {run.folder}", sep="\n", flush=True)


def _log_examples(run: Run, recognizer: Recognizer, dev: Outcome) -> None:
    """The sentences with the most errors, and a recording of a size that can be read, aligned."""
    ids, errors = dev.speech.features.ids, dev.counts.errors
    worst = [at for at in (-errors).argsort(kind="stable")[:WORST_SHOWN] if errors[at]]
    run.board.log_sentences(
        [(ids[at], dev.references[at], dev.hypotheses[at].words) for at in worst]
    )
    seconds = np.array(dev.speech.features.lengths) * recognizer.front_end.frame_shift
    place = int(abs(seconds - SHOWN_SECONDS).argmin())
    if dev.speech.utterances and seconds[place] < 10 * SHOWN_SECONDS:
        # It may have no audio, or not align. What is wrong with dev has been told already.
        with suppress(InputError), catch_warnings(action="ignore", category=InputWarning):
            samples, rate = read_utterance(dev.speech.utterances[place])
            text = " ".join(dev.references[place])
            alignment = align_recording(recognizer, samples, text, rate, adapt=False)
            run.board.log_recording(ids[place], samples, rate, alignment)


def _transcripts(name: str, outcome: Outcome) -> Iterator[tuple[str, str]]:
    """Hypotheses and references in the `trn` form that sclite reads."""
    features = outcome.speech.features
    # sclite takes what comes before the first dash or underscore for the speaker.
    keys = [
        key if key.startswith((f"{speaker}-", f"{speaker}_")) else f"{speaker}-{key}"
        for key, speaker in zip(features.ids, features.speakers, strict=True)
    ]
    keys = [key.translate(str.maketrans(" ()", "_[]")) for key in keys]
    hypotheses = [each.words for each in outcome.hypotheses]
    for kind, rows in (("hyp", hypotheses), ("ref", outcome.references)):
        pairs = zip(keys, map(without_tags, rows), strict=True)
        lines = (" ".join([*words, f"({key})\n"]) for key, words in pairs)
        yield f"{name}.{kind}.trn", "".join(lines)
