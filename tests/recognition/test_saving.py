"""A save that is killed, and one that is aimed at another recognizer."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
import tones
from running import refusal

from sgmm import InputError, Recognizer
from sgmm.cli import main

STORED = Path(__file__).parents[1] / "stored"


def other_recognizer():
    own = tones.recognizer()
    changed = own.with_model(own.model.replace(means=own.model.means + 1))
    return changed.customize(phrases=tones.NAMES[:2])


def marks(recognizer):
    return recognizer.decoder.graph.identity, [x.tolist() for x in recognizer.model.parameters()]


def states_during(save, folder, copies, monkeypatch):
    """The folder as `kill -9` would leave it, before and after each rename or removal."""

    def copy():
        shutil.copytree(folder.parent, copies / str(len([*copies.iterdir()])))

    def watched(call):
        def wrapper(*arguments, **keys):
            copy()
            call(*arguments, **keys)
            copy()

        return wrapper

    copies.mkdir()
    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        save(folder)
    return [copies / str(at) / folder.name for at in range(len([*copies.iterdir()]))]


@pytest.mark.parametrize("old", ["format-1", "format-3", "itself", None])
def test_a_save_killed_anywhere_leaves_the_old_or_the_new(old, tmp_path, monkeypatch):
    (folder := tmp_path / "place/model").parent.mkdir()
    new = other_recognizer()
    if old == "itself":  # whose graph is then a link to the old one
        new.save(folder)
        new = Recognizer.load(folder, "cpu").with_model(tones.recognizer().model)
    elif old:
        shutil.copytree(STORED / old / "recognizer", folder)
    before, found = old and marks(Recognizer.load(folder, "cpu")), []
    for state in states_during(new.save, folder, tmp_path / "copies", monkeypatch):
        try:
            found.append(marks(Recognizer.load(state, "cpu")))
        except InputError:
            found.append(None)
        new.save(state)
        assert marks(Recognizer.load(state, "cpu")) == marks(new)
        assert not [*state.parent.rglob(".*")] and not (state / "lexicon.json").exists()
    assert [key for key, _ in itertools.groupby(found)] == [before, marks(new)]


def test_customizing_replaces_only_its_source_or_an_earlier_customizing(tmp_path, capsys):
    tones.recognizer().save(tmp_path / "run/recognizer")
    other_recognizer().save(tmp_path / "other")
    (tmp_path / "run/results.json").touch()
    (phrases := tmp_path / "phrases.txt").write_text(tones.NAMES[0])

    def command(source, output):
        keys = f"recognizer={tmp_path / source}", f"output={tmp_path / output}"
        return ["customize", *keys, f"phrases={phrases}"]

    assert main(command("run", "remote")) == main(command("run", "remote")) == 0
    for source, output in (("run", "other"), ("remote", "run")):
        before = marks(Recognizer.load(tmp_path / output, "cpu"))
        assert "another recognizer" in refusal(command(source, output), capsys)
        assert marks(Recognizer.load(tmp_path / output, "cpu")) == before
    assert main([*command("run", "other"), "--overwrite"]) == main(command("run", "run")) == 0
    assert len({str(marks(Recognizer.load(tmp_path / x, "cpu"))) for x in ("run", "other")}) == 1
