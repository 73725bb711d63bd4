"""Kaldi's strongest systems on LibriSpeech: python -m scripts.benchmark.rivals DIR [RUN...]

It prints their WERs, and each RUN of `sgmm train` less each of them. KALDI_ROOT names the
installation, and stages are kept in DIR. Like our best recipe, these systems have word positions,
probabilities of pronunciations and pauses, and decoding for the fewest expected errors.
"""

import argparse
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from scripts.benchmark import kaldi
from scripts.benchmark.kaldi import Stage
from scripts.benchmark.kaldi_files import UNKNOWN_WORD
from scripts.benchmark.scoring import errors_in
from sgmm.base.errors import InputError
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Corpus, Utterance
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.reporting.runs import SETS
from sgmm.reporting.tables import table, with_interval

SYSTEMS = {"adapted_gmm": "GMM, adapted", "adapted_sgmm": "SGMM2, adapted", "mmi": "SGMM2, MMI"}
# The GMM, which also gives the others their fMLLR, keeps the wider beam of Kaldi's own step.
SEARCH = {"adapted_gmm": kaldi.SEARCH | {"beam": 13.0}, "adapted_sgmm": kaldi.SEARCH}
BEAMS = {name: kaldi.SEARCH[name] for name in ("beam", "max_active", "lattice_beam")}
SCORING = {"weights": [8, 10, 12, 14, 16, 18], "penalties": [0.0, 0.5, 1.0]}
CHOOSER = {"chooser": "lattice-mbr-decode"}
GMM_SIZE = {"leaves": 2000, "gaussians": 15000}
MMI_ITERATIONS = 4

Counts = dict[str, ErrorCounts]  # by set


def _decoding(model: str, name: str) -> Stage:
    return Stage(f"{model}_{name}_decoding", f"decode_{model}", SEARCH[model] | {"set": name})


def _rescoring(iteration: int, name: str) -> Stage:
    return Stage(f"mmi_{name}{iteration}", "rescore_mmi", {"iteration": iteration, "set": name})


def _scoring(lattices: str, name: str, grid: Mapping[str, Any] = SCORING) -> Stage:
    title = f"{lattices.replace('/', '_')}_scoring"
    return Stage(title, "score", {"lattices": lattices, "set": name, **grid, **CHOOSER})


def _recognition(model: str) -> list[Stage]:
    graph = Stage(f"{model}_graph", "graph", {"model": model})
    return [graph, *(_decoding(model, name) for name in SETS), _scoring(f"{model}/dev", "dev")]


STAGES = [
    Stage("features", "features", {"sets": ["train", *SETS]}),
    Stage("lexicon", "lexicon", {"unknown_word": UNKNOWN_WORD, "positions": "true"}),
    *kaldi.BASELINE,
    Stage("lda", "lda", GMM_SIZE | {"context": 3, "dimension": 40}),
    Stage("adapted_gmm", "adapted_gmm", GMM_SIZE, "gmm-info exp/adapted_gmm/final.mdl"),
    Stage("pronunciations", "pronunciations", {"unknown_word": UNKNOWN_WORD}),
    Stage("lexicon_grammar", "lexicon_grammar"),
    *_recognition("adapted_gmm"),
    Stage(
        "adapted_sgmm",
        "adapted_sgmm",
        {"gaussians": 256, "leaves": 2000, "substates": 5000, "dimension": 40},
        "sgmm2-info exp/adapted_sgmm/final.mdl",
    ),
    *_recognition("adapted_sgmm"),
]
MMI_STAGES = [
    Stage("numerator", "numerator"),
    Stage("denominator", "denominator", BEAMS),
    Stage("mmi", "mmi", {"boost": 0.1, "iterations": MMI_ITERATIONS}),
    *(
        stage
        for iteration in range(1, MMI_ITERATIONS + 1)
        for stage in (_rescoring(iteration, "dev"), _scoring(f"mmi/dev{iteration}", "dev"))
    ),
]


def best_on_dev(recorded: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each system's scoring stage with the fewest errors. MMI has one for each iteration."""
    scored = [
        each | {"lattices": each["settings"]["lattices"]}
        for each in recorded.values()
        if each["settings"].get("set") == "dev" and "errors" in each
    ]
    return {
        system: min(own, key=lambda each: each["errors"])
        for system in SYSTEMS
        if (own := [each for each in scored if each["lattices"].startswith(f"{system}/")])
    }


def stages_for_test(chosen: Mapping[str, Mapping[str, Any]]) -> list[Stage]:
    """Test is scored once: at the iteration, weight and penalty that dev chose."""
    stages = []
    if "mmi" in chosen:
        stages.append(_rescoring(int(chosen["mmi"]["lattices"].removeprefix("mmi/dev")), "test"))
    for best in chosen.values():
        grid = {"weights": [best["weight"]], "penalties": [best["penalty"]]}
        stages.append(_scoring(best["lattices"].replace("dev", "test"), "test", grid))
    return stages


def counted(path: Path, utterances: Sequence[Utterance]) -> ErrorCounts:
    return errors_in(path, {each.id: each.words for each in utterances})


def measure(root: Path, corpus: Corpus, work: Path, jobs: int, mmi: bool) -> dict[str, Counts]:
    stages = STAGES + MMI_STAGES * mmi
    recorded = kaldi.measure(root, corpus, work, jobs, stages)["stages"]
    chosen = best_on_dev({stage.name: recorded[stage.name] for stage in stages})
    kaldi.measure(root, corpus, work, jobs, stages_for_test(chosen))

    def counts(best: Mapping[str, Any], name: str) -> ErrorCounts:
        folder = work / "exp" / best["lattices"].replace("dev", name)
        return counted(folder / f"{best['weight']}-{best['penalty']}.hyp", getattr(corpus, name))

    return {
        SYSTEMS[system]: {name: counts(best, name) for name in SETS}
        for system, best in chosen.items()
    }


def comparison(theirs: Mapping[str, Counts], ours: Mapping[str, Counts]) -> str:
    def rates(counts: Counts) -> list[str]:
        each = [{"wer": counts[name].wer, "interval": counts[name].interval()} for name in SETS]
        return list(map(with_interval, each))

    rows = [[f"Kaldi's {label}", *rates(counts)] for label, counts in theirs.items()]
    for run, own in ours.items():
        rows.append([run, *rates(own)])
        for label, other in theirs.items():
            gaps = [with_interval(own[name].difference(other[name]), "+") for name in SETS]
            rows.append([f"{run} less Kaldi's {label}", *gaps])
    return table(["system", "dev WER", "test WER"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("runs", type=Path, nargs="*")
    parser.add_argument("--jobs", type=int, default=2, help="cores (default 2)")
    parser.add_argument("--no-mmi", action="store_true", help="leave out the slowest system")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    if not (root := os.environ.get("KALDI_ROOT")):
        parser.error("set KALDI_ROOT to a Kaldi installation")
    corpus = load_corpus(DataSettings(name="librispeech"))
    # Read first, so that a wrong folder is reported before hours of training.
    ours = {
        str(run): {name: counted(run / f"{name}.hyp.trn", getattr(corpus, name)) for name in SETS}
        for run in options.runs
    }
    theirs = measure(Path(root), corpus, options.work / "rivals", options.jobs, not options.no_mmi)
    print(comparison(theirs, ours))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
