"""A user's own folder, with everything in it that must be survived and listed."""

import os
import shutil

import numpy as np
import pytest
import soundfile
import torch
from archives import write_archive
from builders import static_features
from running import QUICK, refusal, results_in

from sgmm import Recognizer
from sgmm.cli import main
from sgmm.corpus.formats.audio import read_utterance
from sgmm.features.settings import FrontEndSettings


def write_lexicon(path, lexicon, extra=""):
    entries = lexicon.pronunciations.items()
    lines = [f"{word} {' '.join(each.phones)}\n" for word, found in entries for each in found]
    path.write_text("".join(lines) + extra, "utf-8")


def add_clip(path, samples, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path.with_suffix(".wav"), samples, 16000)
    path.with_suffix(".txt").write_text(text, "utf-8")


@pytest.fixture(scope="module")
def own(tiny_corpus, workspace, tmp_path_factory):
    root = tmp_path_factory.mktemp("own") / "mon corpus (été)"
    for name in ("train", "test"):
        for each in tiny_corpus.sets[name]:
            add_clip(
                root / name / each.speaker / each.id, read_utterance(each)[0], " ".join(each.words)
            )
    first = tiny_corpus.train[0]
    samples, folder = read_utterance(first)[0], root / "train" / first.speaker
    other = " ".join(tiny_corpus.train[1].words[:2] * 3)
    add_clip(folder / "blip", samples[:100], first.words[0])
    add_clip(folder / "rushed", samples[:2000], " ".join(first.words))
    add_clip(folder / "quiet", np.zeros(16000), "")
    add_clip(folder / "mislabelled", samples, other)
    add_clip(root / "test/strange/tick", samples[:500], first.words[0])
    write_lexicon(root / "lexicon.txt", tiny_corpus.lexicon, "xhosa ǃ\n")
    keys = [
        "data=folder",
        f"data.root={root}",
        f"data.lexicon={root}/lexicon.txt",
        "data.dev_fraction=0",
    ]
    workspace.run("train", root / "run", *keys, *QUICK, "baseline.states=5000")
    return root, [*keys, *QUICK, "baseline.states=5000"]


@pytest.mark.parametrize(
    ("what", "name"),
    [
        ("shorter than a frame", "blip"),
        ("too short for the transcript", "rushed"),
        ("digital silence", "quiet"),
        ("fit their audio badly", "mislabelled"),
        ("phones that never occur", "ǃ"),
        ("reached no final state", "tick"),
        ("fits the data", "5000"),
        ("no dev set", "not tuned"),
    ],
)
def test_trouble_is_survived_and_listed(own, what, name):
    results = results_in(own[0] / "run")
    assert any(what in note and name in note for note in results["notes"]), results["notes"]
    assert results["wer"] < 65
    assert all(each.isfinite().all() for each in Recognizer.load(own[0] / "run").model.parameters())


def test_changing_a_file_invalidates_only_what_depends_on_it(own, workspace, tmp_path):
    root, keys = own
    assert workspace.run("train", tmp_path, *keys)["computed"] == []
    clip = root / "test/strange/tick.wav"
    soundfile.write(clip, np.zeros(900), 16000)
    assert workspace.run("train", tmp_path, *keys)["computed"] == [
        "decoding",
        "features",
        "scoring",
    ]
    (root / "train" / os.listdir(root / "train")[0]).glob("*.txt").__next__().write_text("xhosa")
    assert "triphones" in workspace.run("train", tmp_path, *keys)["computed"]


def test_a_broken_file_is_named_before_training_and_check_lists_them_all(
    own, workspace, tmp_path, capsys
):
    root = shutil.copytree(own[0], tmp_path / "copy", ignore=shutil.ignore_patterns("run"))
    for name in ("one", "two"):
        (root / f"test/strange/{name}.wav").write_bytes(b"RIFF")
        (root / f"test/strange/{name}.txt").write_text("xhosa")
    keys = ["data=folder", f"data.root={root}", f"data.lexicon={root}/lexicon.txt"]
    before = {*workspace.cache.glob("stages/*")}
    assert "one.wav" in refusal(workspace.arguments("train", tmp_path / "run", *keys), capsys)
    assert {*workspace.cache.glob("stages/*")} == before
    assert main(["check", *keys]) == 1
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("one.wav", "two.wav", "2 problems", "hours"))


@pytest.mark.parametrize("model", ["compact", "full"])
def test_ready_made_features_with_a_constant_column(
    model, tiny_corpus, workspace, tmp_path, capsys
):
    for name in ("train", "test"):
        folder, utterances, matrices = tmp_path / name, tiny_corpus.sets[name], {}
        folder.mkdir()
        for each in utterances:
            samples, rate = read_utterance(each)
            static = static_features(torch.from_numpy(samples), rate, FrontEndSettings())
            matrices[each.id] = np.pad(static.numpy(), ((0, 0), (0, 1)), constant_values=7)
        write_archive(folder / "feats.ark", matrices, scp=folder / "feats.scp")
        (folder / "text").write_text("".join(f"{u.id} {' '.join(u.words)}\n" for u in utterances))
    write_lexicon(tmp_path / "lexicon", tiny_corpus.lexicon)
    keys = [f"data.{name}={tmp_path / name}" for name in ("train", "test", "lexicon")]
    results = workspace.run(
        "train",
        tmp_path / "run",
        "data=kaldi",
        *keys,
        *QUICK,
        f"model={model}",
        "adaptation=cmllr",
    )
    assert "train: features that never change (1): 13" in results["notes"]
    assert results["wer"] < 45
    assert "ready-made features" in refusal(
        ["transcribe", tmp_path / "run", tiny_corpus.test[0].source], capsys
    )
