from dataclasses import replace

import pytest
import torch
from running import QUICK, TINY

from scripts.benchmark import micro, ours, training
from scripts.benchmark.summary import WORK, kaldi_seconds, summary
from scripts.host_share import Clock
from sgmm.recipes.stages.baseline import BaselineSettings
from sgmm.recipes.stages.full import FullConfig


@torch.no_grad()
def test_our_half_times_every_stage_that_the_table_names(tiny_corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(micro, "UBM_GAUSSIANS", 8)
    monkeypatch.setattr(micro, "PRODUCT_SIZE", 100)
    corpus = replace(tiny_corpus, dev=tiny_corpus.dev[:2])
    sizes = BaselineSettings(iterations=2, monophone_iterations=3)
    full = FullConfig(states=150, gaussians=4, rank=4, iterations=2)
    found, system = ours.timed(corpus, tmp_path, torch.device("cpu"), sizes, full)
    found |= micro.measure(system)
    names = {name for _, stages, _ in WORK.values() for name in stages.split()}
    kaldi = {name: {"wall_seconds": 100.0, "cpu_seconds": 100.0} for name in names}
    kaldi |= {f"{model}_scoring": {"wer": 12.5} for model in ("gmm", "sgmm")}
    assert "Kaldi" not in summary(found, {}, 2)
    row = next(line for line in summary(found, kaldi, 2).splitlines() if "Decoding, GMM" in line)
    ratio = float(row.split("|")[4])
    assert ratio == pytest.approx(50 / found["seconds"]["gmm.decoding"], abs=0.06)


def test_a_busy_machine_does_not_count_against_kaldi():
    stage = {"wall_seconds": 90.0, "cpu_seconds": 60.0}
    assert kaldi_seconds(stage, "triphones", 2) == 30
    assert kaldi_seconds(stage, "gmm_graph", 2) == 60
    assert kaldi_seconds(stage | {"wall_seconds": 40.0}, "gmm_graph", 2) == 40


def test_a_training_is_timed_afresh_on_repeated_speech(workspace, trained):
    keys, clock = [*TINY, *QUICK, f"cache_dir={workspace.cache}", "threads=1"], Clock()
    threads = torch.get_num_threads()
    once, twice = training.measure(keys, 1, clock.watching), training.measure(keys, 2)
    torch.set_num_threads(threads)
    assert twice.hours == pytest.approx(2 * once.hours)
    assert "triphones" in once.stages and "features" not in once.stages
    assert clock.device.keys() <= clock.whole.keys() >= once.stages.keys()
