"""`scripts/gpu_report`: what it must not get wrong when nobody is there to see."""

import json
import os
import subprocess
import sys
import time
import warnings
from dataclasses import replace

import pytest
import torch
from running import ROOT

from scripts.gpu import kernels, profiling, training
from scripts.gpu.__main__ import PARTS, main, parse
from scripts.gpu.report import Report
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.ops.ragged import offsets_of

CPU = torch.device("cpu")


def report_of(folder, *arguments):
    return Report("part", parse([f"--output={folder}", *arguments]), CPU, folder)


def saved(folder, name="part"):
    return json.loads((folder / f"{name}.json").read_bytes())


def test_parts_go_by_number_or_name_among_the_keys(capsys):
    options = parse(["4", "data=an4", "--device", "cpu", "kernels", "1"])
    assert (options.parts, options.keys) == (["profile", "kernels"], ["data=an4"])
    assert parse([]).parts == [*PARTS]
    with pytest.raises(SystemExit):
        parse(["5"])
    assert "no part is called 5" in capsys.readouterr().err


def test_a_part_that_breaks_is_reported_and_the_next_still_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(PARTS, "kernels", lambda report: 1 / 0)
    monkeypatch.setitem(PARTS, "tests", lambda report: report.tables.update(T=[{"a|b": 0.5}]))
    arguments = ["1", "2", "--device=cpu", f"--output={tmp_path}"]
    assert main(arguments) == 1
    assert "ZeroDivisionError" in (tmp_path / "kernels.md").read_text("utf-8")
    assert (found := saved(tmp_path, "tests"))["finished"] and not found["problems"]
    assert "| a\\|b |\n| --- |\n| 0.5 |" in (tmp_path / "tests.md").read_text("utf-8")
    assert main(arguments) == 1 and "there already" in capsys.readouterr().err
    assert saved(tmp_path, "tests") == found


def test_a_program_is_stopped_at_the_limit_and_what_it_gave_is_kept(tmp_path, monkeypatch):
    def follow(output):
        report.tables["Rows"] = [{"word": word} for word in output.split()]
        if output.endswith("\n"):
            report.options.minutes = 0

    monkeypatch.setattr("scripts.gpu.report.POLL_SECONDS", 0.05)
    (tmp_path / "slow.py").write_text("import time\nprint('begun')\ntime.sleep(600)\n")
    report = report_of(tmp_path)
    assert not report.run("slow", ["slow"], follow, PYTHONPATH=str(tmp_path))
    assert saved(tmp_path)["tables"] == {"Rows": [{"word": "begun"}]}
    assert not report.run("next", ["slow"])
    assert [*report.problems.values()] == ["begun", ""]


def test_a_kernel_that_fell_back_is_a_problem_and_has_no_time(tmp_path, monkeypatch):
    def run(label, arguments, follow, **_):
        row = {"op": "a", "exact": label != "time default", "ms": 2.0, "fallbacks": "no launch"}
        follow(f'note: so torch runs\n{json.dumps(row)}\n{{"op' if "time" in label else "")
        return True

    report = report_of(tmp_path, "--tilings=2")
    report.device = torch.device("cuda", 0)
    monkeypatch.setattr(report, "run", run)
    kernels.time_kernels(report)
    assert report.problems == {"a fell back, or is inexact": "no launch"}
    times = report.tables["Milliseconds by tiling, where the kernel is exact"]
    assert [row["a"] for row in times] == [None, 2.0]


def test_a_repeated_corpus_reads_back_with_new_speakers(tiny_corpus, tmp_path):
    given = tiny_corpus.train
    train, hours = training.repeat(given, dict.fromkeys(given, 3600.0), 2 * len(given) + 0.5)
    assert hours == len(train) == 2 * len(given) + 1
    keys = training.write_kaldi(replace(tiny_corpus, train=train), tmp_path)
    data = dict(key.removeprefix("data.").split("=") for key in keys[1:])
    found = load_corpus(DataSettings("kaldi", **data), cache_dir=tmp_path)
    assert {*found.train} == {*train} and found.test == tiny_corpus.test
    assert len({each.speaker for each in found.train}) == 2 * len({x.speaker for x in given}) + 1
    assert found.lexicon.pronunciations == tiny_corpus.lexicon.pronunciations


def test_the_profile_has_kernels_and_names_the_line_of_a_wait(tmp_path, monkeypatch):
    class Waiting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), named=None):
            warnings.warn(profiling.WAITED, stacklevel=1)  # as CUDA's debug mode does
            return function(*arguments, **named or {})

    monkeypatch.setattr(profiling, "WINDOW", 0.02)
    sizes, limit = torch.ones(9, dtype=torch.long), time.monotonic() + 120
    with warnings.catch_warnings(), profiling.Profile(tmp_path / "p.json", CPU) as profile:
        with Waiting():
            offsets_of(sizes)
        while not profile.kernels and time.monotonic() < limit:
            offsets_of(sizes)
    tables = saved(tmp_path, "p")
    assert "aten::cumsum" in profile.kernels and not tables["The profiler's errors"]
    assert 0 < tables["The device's busy share"][0]["busy %"] <= 100
    assert tables["The largest waits"][0]["line"].startswith("ops/ragged.py:")
    assert profiling.covered([(5, 9), (0, 2), (6, 7), (8, 12)]) == 9


def test_gpu_tests_need_no_other_tests_packages_and_fail_on_a_fallback(tmp_path):
    (tmp_path / "conftest.py").write_bytes((ROOT / "tests/conftest.py").read_bytes())
    (tmp_path / "test_other.py").write_text("import a_package_that_is_missing\n")
    (tmp_path / "test_falling.py").write_text(
        "import pytest, torch\nfrom sgmm.ops.cuda import guard\n"
        "torch.cuda.is_available = lambda: True\n"
        "@pytest.mark.gpu\ndef test_sound(): pass\n"
        "@pytest.mark.gpu\ndef test_falling(): guard.give_up('a kernel', 'no launch')\n"
    )
    command = [sys.executable, "-m", "pytest", "-m", "gpu"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True).stdout
    assert b"1 failed, 1 passed" in output and b"a kernel fell back to torch" in output
