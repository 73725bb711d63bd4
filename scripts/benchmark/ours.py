"""Our half of the benchmark: the stages of `sgmm train`, at Kaldi's sizes and iterations."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from scripts.benchmark import micro
from scripts.benchmark.kaldi import SEARCH, shortest_utterances
from sgmm.base.storage import remove
from sgmm.corpus.types import Corpus
from sgmm.decoding.decoder import Decoder
from sgmm.hmm.beam_search import SearchSettings
from sgmm.recipes.config import TrainConfig
from sgmm.recipes.run import Run
from sgmm.recipes.stages.baseline import BaselineSettings
from sgmm.recipes.stages.evaluation import evaluate
from sgmm.recipes.stages.full import FullConfig
from sgmm.recipes.stages.models import CompactConfig
from sgmm.recipes.stages.systems import System
from sgmm.recipes.train import read_inputs, train_baseline
from sgmm.recognition.recognizer import Recognizer


def measure(
    corpus: Corpus, work: Path, device: torch.device, kaldi: dict[str, Any]
) -> dict[str, Any]:
    """Wall seconds by stage, and WER. Sizes are those that Kaldi reached, where it was run."""
    sizes = {name: kaldi.get(name, {}).get("size", {}) for name in ("triphones", "sgmm")}
    baseline = BaselineSettings(
        states=sizes["triphones"].get("states", 1592),
        gaussians=sizes["triphones"].get("gaussians", 15000),
        monophone_utterances=shortest_utterances(corpus),
    )
    full = FullConfig(
        states=sizes["sgmm"].get("states", 2000),
        substates=sizes["sgmm"].get("substates", 5000),
        gaussians=256,
        rank=40,
    )
    # A small run first, so that compiling and loading the kernels is not timed.
    few = replace(corpus, train=corpus.train[:12], dev=corpus.dev[:2], language_model=None)
    brief = BaselineSettings(iterations=2, monophone_iterations=3)
    timed(few, work, device, brief, replace(full, states=0, gaussians=16, iterations=6))
    found, system = timed(corpus, work, device, baseline, full)
    return found | micro.measure(system)


def timed(
    corpus: Corpus, work: Path, device: torch.device, sizes: BaselineSettings, full: FullConfig
) -> tuple[dict[str, Any], System]:
    remove(work)
    run, config = Run(work, work, device), TrainConfig(baseline=sizes, decode_test=False)
    search = SearchSettings(
        1 / SEARCH["acoustic_scale"], 0.0, SEARCH["beam"], 200, int(SEARCH["max_active"])
    )
    seconds: dict[str, float] = {}
    found: dict[str, Any] = {"seconds": seconds, "wer": {}, "parameters": {}}

    def close(part: str) -> None:
        seconds.update({f"{part}.{name}": value for name, value in run.seconds.items()})
        run.stages.clear()

    def decode(name: str, system: System) -> None:
        hmm = system.alignment.hmm
        decoder = Decoder(hmm, inputs.word_graph, search)
        begun = time.perf_counter()
        decoder.graph.expanded(hmm.tree)
        seconds[f"{name}.graph"] = time.perf_counter() - begun
        recognizer = Recognizer(system.model, inputs.front_end, decoder, system.model)
        outcome = evaluate(run, recognizer, [inputs.dev], tunes=True).outcomes["dev"]
        found["wer"][name] = {"wer": outcome.counts.wer, "interval": outcome.counts.interval()}
        found["parameters"][name] = system.model.num_parameters
        close(name)

    started = time.perf_counter()
    inputs = read_inputs(run, config, corpus)
    baseline = train_baseline(run, config, inputs)
    CompactConfig(gaussians=64, rank=16, best=12).train(run, baseline)
    seconds["first_rank"] = time.perf_counter() - started
    decode("gmm", baseline)

    started = time.perf_counter()
    inputs = read_inputs(run, config, corpus)
    baseline = train_baseline(run, config, inputs)
    CompactConfig(gaussians=64, rank=20, best=12).train(run, baseline)
    seconds["next_rank"] = time.perf_counter() - started
    run.stages.clear()

    decode("sgmm", full.train(run, baseline))
    return found, baseline
