"""Learning from recordings with no text."""

import csv
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from encoders import saved_encoder
from running import QUICK, TINY

from sgmm import InputError, Recognizer
from sgmm.cli import main
from sgmm.corpus import untranscribed
from sgmm.corpus.formats.audio import audio_seconds, read_audio
from sgmm.corpus.types import Utterance
from sgmm.corpus.untranscribed import read_untranscribed
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.features.settings import FrontEndSettings
from sgmm.recipes.stages.labels import LABELS_FILE, sure_stretches
from sgmm.recognition.recognizer import ScoredWord


def labels_in(folder):
    with open(folder / LABELS_FILE, encoding="utf-8") as file:
        return [*csv.DictReader(file, delimiter="\t")]


def test_recordings_are_cut_into_pieces_and_the_corpus_keeps_its_own(tmp_path):
    (tmp_path / "ann").mkdir()
    for name, seconds in (("ann/1.wav", 130), ("ann/2.wav", 1), ("3.flac", 1), ("4.wav", 0)):
        soundfile.write(tmp_path / name, np.zeros(1000 * seconds), 1000)
    (tmp_path / "ann/link.wav").symlink_to(tmp_path / "ann/1.wav")
    used = [Utterance("2", "ann", ("one",), tmp_path / "ann/2.wav")]
    pieces = read_untranscribed(str(tmp_path), used)
    assert [(x.speaker, x.start, x.end) for x in pieces] == [
        ("3.flac", 0, None),
        ("ann", 0, 43.33),
        ("ann", 43.33, 86.67),
        ("ann", 86.67, None),
    ]
    with pytest.raises(InputError, match="every recording is empty, or in train"):
        read_untranscribed(str(tmp_path), [*used, *pieces])


def test_a_stretch_holds_no_doubted_word_and_none_that_a_cut_may_have_halved():
    heard = [ScoredWord("a", 2 * n + 1, 2 * n + 2.8, 1) for n in range(8)]
    is_sure = [True, True, True, False, True, False, True, True]
    whole = Utterance("1", "ann", (), Path("1.wav"))
    assert [*sure_stretches(whole, heard, is_sure)] == [([0, 1, 2], 0.5, 7), ([6, 7], 12.8, 17.3)]
    piece = replace(whole, start=100, end=117)
    assert [*sure_stretches(piece, heard, is_sure)] == [([1, 2], 102.8, 107)]


def test_a_stored_teacher_labels_a_long_recording(
    workspace, trained, tiny_corpus, tmp_path, monkeypatch
):
    clips = tiny_corpus.train[:8]
    samples, rates = zip(*(read_audio(each.source) for each in clips), strict=True)
    (tmp_path / "talks").mkdir()
    soundfile.write(tmp_path / "talks/long.wav", np.concatenate(samples), rates[0])
    seconds = sum(map(len, samples)) / rates[0]
    monkeypatch.setattr(untranscribed, "PIECE_SECONDS", seconds / 1.9)
    keys = [f"data.untranscribed={tmp_path / 'talks'}", f"teacher={trained}", "decode_test=false"]
    results = workspace.train(tmp_path / "run", *keys, "model=gmm")
    rows, said = labels_in(tmp_path / "run"), [word for each in clips for word in each.words]
    assert ErrorCounts.of([said], [[row["model-labelled word"] for row in rows]]).wer < 40
    assert 0.9 * seconds < float(rows[-1]["end"]) <= seconds + 0.02
    used = [float(row["confidence"]) for row in rows if row["trained on"] == "yes"]
    assert len(rows) / 2 < len(used) < len(rows) and min(used) >= 0.5
    assert f"{len(used)} of {len(rows)} model-labelled words" in " ".join(results["notes"])

    again = workspace.train(tmp_path / "run", *keys, "model=gmm", "least_confidence=0.8")
    assert "labels" not in again["computed"] and "triphones" in again["computed"]


def test_a_teacher_is_trained_on_the_encoder_and_the_student_needs_none(
    workspace, tiny_corpus, tmp_path
):
    saved_encoder(tmp_path / "encoder")
    root = Path(os.path.commonpath([x.source for x in (*tiny_corpus.train, *tiny_corpus.test)]))
    keys = [f"data.untranscribed={root}", f"features.encoder={tmp_path / 'encoder'}"]
    minutes = 0.6 * sum(audio_seconds(each.source) for each in tiny_corpus.train) / 60
    keys += [f"train_minutes={minutes}", "decode_test=false"]
    keys += ["least_confidence=0"]  # The teacher's encoder is random, so it is sure of little.
    assert workspace.train(run := tmp_path / "run", *keys)["dev"]["wer"] < 70
    labelled = {Path(row["recording"]) for row in labels_in(run)}
    assert labelled < {each.source for each in tiny_corpus.train}
    assert len(labelled) == pytest.approx(0.4 * len(tiny_corpus.train), rel=0.2)
    assert Recognizer.load(run / "teacher", "cpu").front_end.settings.kind == "encoder"
    shutil.rmtree(tmp_path / "encoder")
    assert Recognizer.load(run, "cpu").front_end.settings == FrontEndSettings()


def test_a_file_of_the_users_is_not_replaced_by_labels(workspace, tmp_path, capsys):
    (tmp_path / LABELS_FILE).write_text("mine")
    assert main(workspace.arguments("train", tmp_path, *TINY, *QUICK, "data.untranscribed=.")) == 1
    assert "will not replace a file" in capsys.readouterr().err
    assert (tmp_path / LABELS_FILE).read_text() == "mine"
