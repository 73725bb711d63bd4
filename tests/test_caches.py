"""Nothing that is cached outlives the code that made it."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from running import ROOT

from sgmm import InputError
from sgmm.base import sources
from sgmm.hmm.tree import Tree
from sgmm.ops.ranking import best_columns
from sgmm.recipes.run import Run

KERNEL = """
from sgmm.ops.cpu.compiling import LANES, kernel
from sgmm.ops.cpu.middle import ANSWER

@kernel
def answer():
    return ANSWER, LANES
"""
PRINT = "print(*p.answer(), p.LANES, len(p.answer.stats.cache_hits))"
BEST = ["recipe=best", "model.gaussians=4", "decode_test=false", "tune=false"]


@pytest.fixture(scope="module")
def best_run(workspace, tiny_corpus, tmp_path_factory):
    own = workspace.emptied(tmp_path_factory.mktemp("edits"))
    own.train(own.root / "run", *BEST)
    return own, own.root / "run"


@pytest.fixture
def package(tmp_path):
    """A copy, in which a kernel takes a constant from a file that it does not import itself."""
    shutil.copytree(ROOT / "sgmm", tmp_path / "sgmm", ignore=shutil.ignore_patterns("__pycache__"))
    folder = tmp_path / "sgmm/ops/cpu"
    (folder / "probe.py").write_text(KERNEL)
    (folder / "middle.py").write_text("from sgmm.ops.cpu.constant import ANSWER\n")
    (folder / "constant.py").write_text("ANSWER = 1\n")
    return tmp_path / "sgmm"


def probe(package, **variables):
    """The constant and the lanes in the kernel, the lanes in Python, and whether it was cached."""
    own = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    command = [sys.executable, "-B", "-c", f"import sgmm.ops.cpu.probe as p; {PRINT}"]
    found = subprocess.check_output(command, cwd=package.parent, env=own | variables)
    return list(map(int, found.split()))


def test_a_kernel_is_kept_until_its_code_or_its_target_changes(package):
    lanes = probe(package)[1]
    assert probe(package) == [1, lanes, lanes, 1]
    (package / "ops/cpu/constant.py").write_text("ANSWER = 2\n")
    assert probe(package) == [2, lanes, lanes, 0]
    assert probe(package, NUMBA_CPU_NAME="generic") == [2, 4, 4, 0]


def test_kernels_compile_where_neither_installation_nor_home_can_be_written(package):
    blocked = package / "ops/cpu/__pycache__"
    blocked.touch()  # A file in a folder's place stops even root.
    assert probe(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))[::3] == [1, 0]


def added(_, first, second):
    return {
        "sum": np.add(first, second),
        "rows": [np.arange(2), np.arange(3)],
        "tree": Tree.monophones(2),
    }


def test_a_stage_is_kept_until_an_argument_or_its_device_changes(tmp_path):
    def is_reused(second=2, device="cpu"):
        run = Run(tmp_path, tmp_path / "cache", torch.device(device))
        found = run.cached("stage", added, np.ones(3), second)
        assert found["sum"].tolist() == 3 * [1 + second] and found["tree"] == Tree.monophones(2)
        assert [row.tolist() for row in found["rows"]] == [[0, 1], [0, 1, 2]]
        return run.last.is_reused

    assert [is_reused(), is_reused(), is_reused(3), is_reused(2, "cuda")] == [
        False,
        True,
        False,
        False,
    ]


def test_a_closure_cannot_be_a_stage_or_an_argument(tmp_path):
    run = Run(tmp_path, tmp_path, torch.device("cpu"))
    for parts in ([lambda _: tmp_path], [added, 1, lambda: tmp_path]):
        with pytest.raises(TypeError, match="cannot key a stage"):
            run.cached("stage", *parts)


@pytest.mark.parametrize(
    ("edited", "kept", "lost"),
    [
        ("training/gradient/trainer.py", "features monophones triphones", "gradient"),
        ("recipes/stages/gradient.py", "features triphones lda compact", "gradient"),
        ("models/compact_update.py", "monophones triphones lda", "compact gradient"),
        ("models/gmm.py", "features word_graph", "monophones triphones compact gradient"),
        ("ops/cpu/mixtures.py", "features", "monophones gradient decoding"),
        ("features/cepstral/pauses.py", "word_graph", "features monophones decoding"),
        ("recognition/passes.py", "features triphones compact", "decoding"),
        ("reporting/plots.py", "features triphones gradient decoding", ""),
    ],
)
def test_an_edit_costs_only_the_stages_that_rest_on_it(edited, kept, lost, best_run, monkeypatch):
    workspace, folder = best_run
    read = sources._file_digest
    monkeypatch.setattr(
        sources, "_file_digest", lambda path: read(path) + b"!" * (path == sources.PACKAGE / edited)
    )
    sources.module_digest.cache_clear()
    try:
        computed = {*workspace.train(folder, *BEST)["computed"]}
    finally:
        sources.module_digest.cache_clear()
    assert (
        computed >= {*lost.split()}
        and computed.isdisjoint(kept.split())
        and bool(computed) == bool(lost)
    )


def test_the_variable_chooses_the_form_of_an_op(monkeypatch):
    scores, calls = torch.eye(3), []
    monkeypatch.setattr(torch.Tensor, "topk", lambda x, k: calls.append(k) or torch.topk(x, k))
    for choice, expected in (("auto", []), ("torch", [1])):
        monkeypatch.setenv("SGMM_KERNELS", choice)
        assert best_columns(scores, 1).tolist() == [[0], [1], [2]] and calls == expected
    monkeypatch.setenv("SGMM_KERNELS", "numpy")
    with pytest.raises(InputError, match="SGMM_KERNELS must be one of auto, torch"):
        best_columns(scores, 1)


def test_compiling_is_announced_only_when_it_happens(package):
    script = "from sgmm.base.notes import *; BEFORE_COMPILING.append('wait');"
    command = [sys.executable, "-c", f"{script} import sgmm.ops.cpu.probe as p; p.answer()"]
    keys = {"cwd": package.parent, "capture_output": True, "text": True, "check": True}
    assert [subprocess.run(command, **keys).stderr for _ in range(2)] == ["wait\n", ""]
