"""Every example in a docstring runs."""

import doctest
import re
import runpy
import shutil
from importlib import import_module

import pytest
from running import ROOT
from talks import write_talks

import sgmm.nn

OPTIONS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
RELEASED = runpy.run_path(str(ROOT / "docs/site/pages.py"))["public_names"]()


def examples():
    # Only modules with examples are imported: some others need a GPU's libraries.
    for path in sorted(ROOT.glob("sgmm/**/*.py")):
        if ">>>" in path.read_text("utf-8"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            module = import_module(name.removesuffix(".__init__"))
            yield from (each for each in doctest.DocTestFinder().find(module) if each.examples)


@pytest.mark.parametrize("example", [*examples()], ids=lambda example: example.name)
def test_the_example_runs(example, request, tmp_path, monkeypatch):
    """It may use a finished `run`, `talk.wav` with `talk.txt`, and a folder of such, `talks`."""
    source = "".join(line.source for line in example.examples)
    if re.search(r"""["'=]run["'/]""", source):
        shutil.copytree(request.getfixturevalue("trained"), tmp_path / "run")
    if "talk" in source:
        write_talks(request.getfixturevalue("tiny_corpus").train, tmp_path / "talks")
        first = min(tmp_path.glob("talks/*/*.wav"))
        for suffix in (".wav", ".txt"):
            shutil.copyfile(first.with_suffix(suffix), tmp_path / f"talk{suffix}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SGMM_CACHE", str(request.getfixturevalue("workspace").cache))
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=OPTIONS).run(
        example, out=report.append
    )
    assert not outcome.failed, "".join(report)


def test_the_page_lists_every_public_name():
    exported = [f"{each.__name__}.{name}" for each in (sgmm, sgmm.nn) for name in each.__all__]
    assert {*exported} <= {*RELEASED}
