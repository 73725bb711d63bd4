"""No run, sweep or customizing destroys another's work, and each can be run again."""

import json
import shutil
from datetime import datetime

import pytest
import yaml
from filelock import FileLock
from running import QUICK, TINY, refusal, results_in

from sgmm import Recognizer
from sgmm.cli import main
from sgmm.reporting.runs import read_runs

DEV = "decode_test=false"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(params=["listed", "unlisted"])
def run(request, trained, tmp_path):
    """A finished training. Those of earlier releases have no ledger."""
    ignored = shutil.ignore_patterns(".sgmm") if request.param == "unlisted" else None
    return shutil.copytree(trained, tmp_path / "run", ignore=ignored)


def sweep(workspace, trained, folder, *keys):
    given = "-m", f"recognizer={trained}", *TINY, DEV, *keys
    return main(workspace.arguments("evaluate", folder, *given))


def test_a_second_sweep_joins_the_first_and_a_repeated_job_keeps_its_place(
    workspace, trained, tmp_path
):
    assert sweep(workspace, tmp_path / "mistyped", tmp_path, "search.beam=9,10") == 1
    for beams in ("9,10", "11,9"):
        assert sweep(workspace, trained, tmp_path, f"search.beam={beams}") == 0
    assert [row["config.search.beam"] for row in read_runs(tmp_path)] == [9, 10, 11]
    assert "search.beam=9,10" in (tmp_path / "multirun-2.yaml").read_text()
    assert "search.beam=11" in yaml.safe_load((tmp_path / "2/.hydra/overrides.yaml").read_text())


def test_every_job_that_fails_gets_a_line(workspace, trained, tmp_path, capsys):
    assert sweep(workspace, trained, tmp_path, "search.beam=-3,9,-4") == 1
    lines = [x for x in capsys.readouterr().err.splitlines() if x.startswith("sgmm: ")]
    assert [line.split()[3] for line in lines] == ["search.beam=-3", "search.beam=-4"]
    assert all("must be" in line for line in lines) and len(read_runs(tmp_path)) == 1


def test_a_sweep_cannot_be_shown(capsys):
    assert "--cfg does not go" in refusal(["train", "-m", "seed=1,2", "--cfg", "job"], capsys)


def test_evaluating_into_a_trainings_folder_is_refused(workspace, run, capsys):
    before, keys = contents(run), [f"recognizer={run}", *TINY, DEV]
    assert "sgmm train made" in refusal(workspace.arguments("evaluate", run, *keys), capsys)
    assert contents(run) == before
    assert "recognizer" in workspace.run("evaluate", run, *keys, "--overwrite")["config"]
    assert Recognizer.load(run, "cpu")


@pytest.mark.parametrize(
    ("name", "flags"), [(".hydra/config.yaml", []), ("dev.hyp.trn", []), ("multirun.yaml", ["-m"])]
)
def test_a_strangers_folder_is_refused_untouched(name, flags, workspace, tmp_path, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine: 1")
    refusal(workspace.arguments("train", tmp_path, *flags, *TINY, *QUICK, "--overwrite"), capsys)
    assert contents(tmp_path) == {tmp_path / name: b"mine: 1"}


def test_retraining_leaves_no_old_hypotheses_and_keeps_the_old_run(workspace, run):
    old = results_in(run)
    assert workspace.train(run, DEV)["wer"] is None and not [*run.glob("test.*")]
    (copy,) = run.glob(".earlier/*")
    assert results_in(copy) == old and (copy / "test.hyp.trn").exists()
    assert Recognizer.load(copy, "cpu") and len(read_runs(run)) == 1
    assert DEV not in (copy / ".hydra/overrides.yaml").read_text()


def test_the_same_command_runs_again_in_its_folder(workspace, run):
    assert workspace.train(run, "threads=1")["computed"] == []
    assert not (run / ".earlier").exists()


@pytest.mark.parametrize("name", ["results.json", "recognizer/recognizer.json"])
def test_a_runs_file_that_was_edited_is_kept(name, workspace, trained, tmp_path, capsys):
    run = shutil.copytree(trained, tmp_path / "run")
    (run / name).write_text(json.dumps(json.loads((run / name).read_text())))
    assert "has changed" in refusal(workspace.arguments("train", run, *TINY, *QUICK), capsys)


def test_two_runs_never_share_a_folder(workspace, trained, tmp_path, capsys, monkeypatch):
    keys = [f"recognizer={trained}", *TINY, DEV]
    (tmp_path / ".sgmm").mkdir()
    with FileLock(tmp_path / ".sgmm/lock"):
        assert "another run" in refusal(workspace.arguments("evaluate", tmp_path, *keys), capsys)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hydra.core.utils.datetime", Noon)
    for beam in (9, 10):
        assert main(["evaluate", *keys, f"cache_dir={workspace.cache}", f"search.beam={beam}"]) == 0
    assert sorted(row["config.search.beam"] for row in read_runs("outputs")) == [9, 10]


class Noon(datetime):
    @classmethod
    def now(cls):
        return cls(2020, 2, 2, 12)
