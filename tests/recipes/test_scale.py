"""Several processes, and processes that die."""

import contextlib
import errno
import os
import pathlib
import re
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from running import QUICK, ROOT, TINY, finish, model_file, refusal, results_in, start

from sgmm import Recognizer
from sgmm.cli import main
from sgmm.compute import parallel
from sgmm.recipes import cache
from sgmm.recipes.cache import run_stage
from sgmm.recipes.stages import viterbi


@pytest.fixture
def fresh(workspace, trained, tmp_path):
    return workspace.emptied(tmp_path)


def test_two_unlike_ranks_compute_from_each_input_what_one_computes(fresh, trained, tmp_path):
    """Whole runs cannot be compared: the last bit of a sum may turn a tree or an alignment."""
    ranks = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    arguments = fresh.arguments("train", tmp_path / "run", *TINY, *QUICK, "recipe=best")
    script = ROOT / "tests/checked_ranks.py"
    output = finish(start(*ranks, script, *arguments, module="torch.distributed.run"))
    counts = re.findall(r"checked (\d+) sums and (\d+) maps", output)
    assert len(counts) == 2 and counts[0] == counts[1] and min(map(int, counts[0])) > 8
    assert output.count("batches are halved") == 1
    one, two = results_in(trained), results_in(tmp_path / "run")
    assert two["words"] == one["words"] and two["wer"] < 90
    assert Recognizer.load(tmp_path / "run", "cpu").num_parameters == two["parameters"]


def test_a_later_rank_does_not_look_for_a_stage_until_it_is_there(tmp_path, monkeypatch):
    answers, looks = [False, True], iter([False, False, True])
    monkeypatch.setattr(parallel, "rank", lambda: 1)
    monkeypatch.setattr(parallel, "from_first_rank", lambda _: answers.pop(0))
    folder = SimpleNamespace(exists=lambda: next(looks))  # as NFS does after a miss
    assert not parallel.first_rank_finds(folder)
    assert parallel.first_rank_finds(folder) and next(looks, None) is None


@pytest.mark.parametrize(("by_torchrun", "threads"), [(True, [4]), (False, [])])
def test_ranks_under_torchrun_share_the_cores(by_torchrun, threads, monkeypatch):
    names = {"OMP_NUM_THREADS": "1", "LOCAL_WORLD_SIZE": "3"}
    monkeypatch.setattr(
        os, "environ", names | ({"TORCHELASTIC_RUN_ID": "a"} if by_torchrun else {})
    )
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(13), raising=False)
    monkeypatch.setattr(torch, "set_num_threads", (chosen := []).append)
    parallel.share_cores()
    assert chosen == threads


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def test_a_killed_run_finishes_with_the_same_result(fresh, trained, tmp_path):
    process = start(*fresh.arguments("train", tmp_path / "run", *TINY, *QUICK))
    while not list(fresh.cache.glob("stages/monophones-*.partial/scratch/model.safetensors")):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.005)
    process.kill()
    process.communicate()
    assert "features" not in fresh.train(tmp_path / "run")["computed"]
    assert model_file(tmp_path / "run") == model_file(trained)


class Death(BaseException):
    pass


def test_death_in_every_stage_and_iteration_changes_nothing(fresh, trained, tmp_path, monkeypatch):
    deaths, write_json, save = [], cache.write_json, viterbi.write_value

    def die_once(place):
        if place not in deaths:
            deaths.append(place)
            raise Death

    def finish_stage(path, content):
        (path.parent / "half-written").write_text("junk") if path not in deaths else None
        die_once(path)
        write_json(path, content)

    def finish_iteration(path, value):
        save(path, value)
        if path.name == "model.safetensors":
            place = path, max(map(len, value[2].values()))
            assert place not in deaths, "an iteration was done twice"
            if place[1] == 2:
                die_once(place)

    monkeypatch.setattr(cache, "write_json", finish_stage)
    monkeypatch.setattr(viterbi, "write_value", finish_iteration)
    while not (tmp_path / "run/results.json").exists():
        with contextlib.suppress(Death):
            fresh.train(tmp_path / "run")
    assert len(deaths) > 20
    assert model_file(tmp_path / "run") == model_file(trained)
    assert results_in(tmp_path / "run")["wer"] == results_in(trained)["wer"]
    assert not list(fresh.cache.rglob("half-written"))


def test_two_jobs_compute_a_missing_stage_once(tmp_path):
    builds = []

    def build(stage):
        builds.append(stage)
        time.sleep(0.2)
        (stage.folder / "answer").write_text("42")

    with ThreadPoolExecutor(2) as pool:
        stages = list(pool.map(lambda _: run_stage(tmp_path, "slow", "key", build), range(2)))
    assert len(builds) == 1
    assert [(stage.folder / "answer").read_text() for stage in stages] == ["42", "42"]
    assert sorted(stage.is_reused for stage in stages) == [False, True]


def test_a_sweep_runs_through_submitit_and_its_jobs_share_stages(fresh, tmp_path):
    keys = ["-m", *TINY, *QUICK, "model.rank=1,2", "hydra/launcher=submitit_local"]
    finish(start(*fresh.arguments("train", tmp_path / "sweep", *keys)))
    first, second = (results_in(tmp_path / "sweep" / name) for name in "01")
    assert first["parameters"] < second["parameters"]
    for stage in ("monophones", "triphones", "ubm", "word_graph"):
        assert (stage in first["computed"]) != (stage in second["computed"])


def test_the_slurm_launcher_composes(capsys):
    assert main(["train", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher"]) == 0
    printed = capsys.readouterr().out
    assert "SlurmLauncher" in printed
    assert "gpus_per_node: 1" in printed


def test_a_full_disk_is_named_and_earlier_results_stay(
    workspace, trained, tmp_path, capsys, monkeypatch
):
    shutil.copytree(trained, tmp_path / "run")

    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pathlib.Path, "write_bytes", write_half)
    line = refusal(workspace.arguments("train", tmp_path / "run", *TINY, *QUICK), capsys)
    assert "cannot write: No space left on device" in line
    assert model_file(tmp_path / "run") == model_file(trained)
    assert results_in(tmp_path / "run") == results_in(trained)
    assert not list((tmp_path / "run").rglob("*.partial"))
