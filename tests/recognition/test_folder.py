"""A recognizer's folder loses nothing of the user's, and is not misread."""

import json
import shutil

import pytest
import torch
from running import QUICK, TINY, refusal

from sgmm import InputError, Recognizer
from sgmm.cli import main
from sgmm.nn import UBM, GaussianSelection
from sgmm.selection.methods import SelectionSettings, select


@pytest.fixture
def folder(trained, tmp_path):
    return shutil.copytree(trained / "recognizer", tmp_path / "mine")


def phrase_of(corpus):
    return " ".join(corpus.train[0].words)


@pytest.mark.parametrize("output", ["{folder}", "."])
def test_customizing_in_place_keeps_the_users_files(output, folder, tiny_corpus, monkeypatch):
    theirs = {"commands.txt": phrase_of(tiny_corpus), "lexicon.json": "{}", "notes/a.txt": "b"}
    (folder / "notes").mkdir()
    for name, text in theirs.items():
        (folder / name).write_text(text)
    before = {*folder.rglob("*")}
    monkeypatch.chdir(folder)
    keys = f"phrases={folder}/commands.txt", f"output={output.format(folder=folder)}"
    assert main(["customize", f"recognizer={folder}", *keys]) == 0
    assert {*folder.rglob("*")} == before
    assert {name: (folder / name).read_text() for name in theirs} == theirs
    assert Recognizer.load(folder).decoder.graph.commands


@pytest.mark.parametrize("is_empty", [True, False])
def test_the_working_folder_can_be_the_output(
    is_empty, trained, tiny_corpus, tmp_path, monkeypatch
):
    (here := tmp_path / "here").mkdir()
    (phrases := (tmp_path if is_empty else here) / "list.txt").write_text(phrase_of(tiny_corpus))
    monkeypatch.chdir(here)
    assert main(["customize", f"recognizer={trained}", f"phrases={phrases}", "output=."]) == 0
    assert Recognizer.load(".").decoder.graph.commands and phrases.exists()


@pytest.mark.parametrize("name", ["results.json", "test.ref.trn", "recognizer/recognizer.json"])
def test_a_run_does_not_replace_a_strangers_file(name, workspace, tmp_path, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"mine": 1}')
    assert "replace" in refusal(workspace.arguments("train", tmp_path, *TINY, *QUICK), capsys)
    assert (tmp_path / name).read_text() == '{"mine": 1}'


def test_trimming_the_cache_leaves_a_strangers_folder(tmp_path):
    (notes := tmp_path / "stages/my-notes").mkdir(parents=True)
    (stale := tmp_path / f"stages/tree-{20 * 'a'}").mkdir()
    assert main(["cache", "--cache-dir", str(tmp_path), "--trim"]) == 0
    assert notes.exists() and not stale.exists()


def test_files_of_the_same_sizes_from_another_recognizer_are_refused(folder, tmp_path):
    other = Recognizer.load(folder, "cpu")
    with torch.no_grad():
        other.model.factors += 0.1
    other.save(tmp_path / "other")
    shutil.copy(tmp_path / "other/acoustic.safetensors", folder)
    with pytest.raises(InputError, match="different recognizers: acoustic.safetensors"):
        Recognizer.load(folder)


def test_any_wrong_value_in_the_manifest_gets_one_line(folder):
    path = folder / "recognizer.json"
    text, tried = path.read_text(), 0
    for group, value in json.loads(text).items():
        for key in value if isinstance(value, dict) else [None]:
            for wrong in ("many", [3], -1e300):
                manifest = json.loads(text)
                (manifest if key is None else manifest[group])[key or group] = wrong
                path.write_text(json.dumps(manifest))
                # A penalty may be any number, and an extractor of ours has no identity to compare.
                if (key, wrong) != ("insertion_penalty", -1e300) and group != "extractor":
                    with pytest.raises(InputError, match="recognizer.json"):
                        Recognizer.load(folder, "cpu")
                    tried += 1
    assert tried > 60


@pytest.mark.parametrize("word", ["false", "no", "0", "true"])
def test_only_true_itself_trusts(word, trained):
    with pytest.raises(InputError, match="trust must be True or False"):
        Recognizer.load(trained, trust=word)


@pytest.mark.parametrize("method", ["gms", "gms_ubm", "ubm", "vq", "pruning", "own ubm"])
@torch.no_grad()
def test_a_selection_is_saved_with_its_model(method, trained, tiny_corpus, tmp_path):
    plain = Recognizer.load(trained, "cpu")
    model, frames = plain.model, plain.frames(tiny_corpus.test[0].source)
    if method == "own ubm":
        selected = GaussianSelection(model, UBM(model.num_shared, model.dim).fit(frames), top=2)
    else:
        owners = torch.from_numpy(plain.decoder.hmm.tree.monophone_states)
        selected = select(model, SelectionSettings(method, top=2), plain.monophones, owners)
    plain.with_model(selected).save(tmp_path / "selected")
    scores = Recognizer.load(tmp_path / "selected", "cpu").model(frames)
    torch.testing.assert_close(scores, selected(frames))
    assert not torch.allclose(scores, model(frames))
