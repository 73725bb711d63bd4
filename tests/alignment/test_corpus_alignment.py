"""`sgmm align` on folders and conversations, and what it and `transcribe` write."""

import csv
import io
import json
import re
import shutil
import subprocess
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import tones
import torch
from running import refusal, results_in
from tones import RATE, sentence, spoken, starts

from sgmm import nn
from sgmm.base.findings import Findings
from sgmm.cli import main
from sgmm.corpus.discovery import folder_contents
from sgmm.corpus.formats.tiers import Interval, textgrid
from sgmm.features.resampling import resample
from sgmm.recognition import aligning, corpus_alignment
from sgmm.reporting.alignment_plots import plot_alignment, plot_fits
from sgmm.reporting.references import labelled_tiers

NAMES = [f"{speaker}/{number:03}" for speaker in ("ann", "bob") for number in range(4)]
TEXTS = {name: sentence(5, seed) for seed, name in enumerate(NAMES)}
PRAAT_SCRIPT = """
form Check
    sentence file
endform
Read from file: file$
end = Get end time
tiers = Get number of tiers
for tier to tiers
    reached = 0
    count = Get number of intervals: tier
    for place to count
        start = Get start time of interval: tier, place
        assert start = reached
        reached = Get end time of interval: tier, place
        label$ = Get label of interval: tier, place
        appendInfo: label$, "|"
    endfor
    assert reached = end
endfor
appendInfo: end
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    tones.recognizer().save(folder := tmp_path_factory.mktemp("tones") / "recognizer")
    return folder


@pytest.fixture
def corpus(tmp_path):
    for seed, (name, words) in enumerate(TEXTS.items()):
        (tmp_path / "corpus" / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / f"corpus/{name}.wav", spoken(words, seed), RATE)
        (tmp_path / f"corpus/{name}.txt").write_text(" ".join(words).capitalize() + ".")
    return tmp_path / "corpus"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def aligned_anew(monkeypatch):
    """The names of the recordings whose times were found, and not reused."""
    names, result = [], aligning._result

    def watched(hmm, models, take, found):
        names.append("/".join(take.source.removesuffix(".wav").split("/")[-2:]))
        return result(hmm, models, take, found)

    monkeypatch.setattr(aligning, "_result", watched)
    return names


def run(*arguments):
    return main([str(each) for each in arguments])


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def words_in(path, tier="words"):
    return [each.label.lower() for each in labelled_tiers(path)[tier]]


def files_in(folder, suffix):
    return sorted(x.relative_to(folder).as_posix() for x in folder.rglob(f"*{suffix}"))


def test_a_folder_gives_textgrids_in_its_own_tree(model, corpus, out):
    assert run("align", model, corpus, "--output", out) == 0
    assert files_in(out, ".TextGrid") == [f"{name}.TextGrid" for name in NAMES]
    for name, words in TEXTS.items():
        tiers = labelled_tiers(out / f"{name}.TextGrid")
        assert [*tiers] == ["words", "phones"]
        assert [x.label for x in tiers["words"]] == [words[0].capitalize(), *words[1:]]
        assert [x.label for x in tiers["phones"]] == [*"".join(words)]
        np.testing.assert_allclose([x.start for x in tiers["words"]], starts(5), atol=0.025)


def test_the_other_formats_have_the_same_times_and_need_no_new_alignment(
    model, corpus, out, aligned_anew
):
    for form in ("textgrid", "ctm", "phone-ctm", "json", "csv"):
        assert run("align", model, corpus, "--output", out, "--format", form) == 0
    assert sorted(aligned_anew) == NAMES
    tiers = labelled_tiers(out / "bob/001.TextGrid")
    content = json.loads((out / "bob/001.json").read_text())
    for kind, suffix in (("words", ".ctm"), ("phones", ".phones.ctm")):
        assert [tuple(each.values()) for each in content[kind]] == tiers[kind]
        lines = [line.split() for line in (out / f"bob/001{suffix}").read_text().splitlines()]
        found = [(x[4], float(x[2]), round(float(x[2]) + float(x[3]), 3)) for x in lines]
        assert found == tiers[kind] and lines[0][0] == "bob-001"
    rows = [row for row in rows_of(out / "phones.csv") if row["recording"] == "bob/001.wav"]
    assert [(x["phone"], float(x["start"]), float(x["end"])) for x in rows] == tiers["phones"]
    assert [row["word"].lower() for row in rows[2::3]] == TEXTS["bob/001"]


def test_a_second_run_does_only_what_is_left_and_keeps_corrections(
    model, corpus, out, aligned_anew
):
    run("align", model, corpus, "--output", out)
    aligned_anew.clear()
    corrected, untouched = out / "ann/000.TextGrid", (out / "bob/000.TextGrid").stat().st_mtime_ns
    corrected.write_text(edited := corrected.read_text().replace('"a"', '"ɑ"') + "\n")
    (out / "ann/001.TextGrid").unlink()
    (corpus / "bob/002.txt").write_text(" ".join(TEXTS["bob/002"]).upper())
    assert run("align", model, corpus, "--output", out) == 0
    assert aligned_anew == ["bob/002"] and len(rows_of(out / "fit.csv")) == len(NAMES)
    assert labelled_tiers(out / "bob/002.TextGrid")["words"][1].label.isupper()
    assert corrected.read_text() == edited and (out / "ann/001.TextGrid").exists()
    assert (out / "bob/000.TextGrid").stat().st_mtime_ns == untouched


def test_another_recognizer_reuses_nothing(model, corpus, out, aligned_anew, tmp_path):
    other = tones.recognizer().model.replace(means=tones.recognizer().model.means + 0.01)
    tones.recognizer().with_model(other).save(tmp_path / "other")
    for each in (model, tmp_path / "other"):
        assert run("align", each, corpus, "--output", out) == 0
    assert sorted(aligned_anew) == sorted(2 * NAMES)


def test_bad_files_get_a_line_each_and_swapped_texts_rank_worst(model, corpus, out, capsys):
    (corpus / "ann/000.wav").write_bytes(b"RIFF and no more")
    (corpus / "ann/001.txt").unlink()
    (corpus / "ann/002.txt").write_text(" ".join([*TEXTS["ann/002"][:4], "ЖЖЖ"]))
    for one, other in (("bob/000", "bob/003"), ("bob/003", "bob/000")):
        (corpus / f"{one}.txt").write_text(" ".join(TEXTS[other]))
    assert run("align", model, corpus, "--output", out) == 1
    rows, said = rows_of(out / "fit.csv"), capsys.readouterr().err
    assert {x["recording"] for x in rows[:3]} == {"ann/000.wav", "bob/000.wav", "bob/003.wav"}
    assert all(row["problems"] for row in rows[:3]) and len(rows) == len(NAMES)
    assert rows[-1]["recording"].endswith("ann/001.wav") and "no transcript" in rows[-1]["problems"]
    assert "ann/000.wav" in said and "ann/001.wav" in said
    assert [(x["word"], x["count"]) for x in rows_of(out / "unknown_words.csv")] == [("жжж", "1")]
    assert words_in(out / "ann/002.TextGrid", "phones")[-1] == "spn"
    assert words_in(out / "bob/001.TextGrid") == TEXTS["bob/001"]
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_empty_and_odd_recordings_do_not_end_the_job(model, corpus, out):
    audio = {"none": 0, "click": 100, "quiet": RATE}
    for name, samples in audio.items():
        for text in ("", "ada"):
            soundfile.write(corpus / f"ann/{name}{text}.wav", np.zeros(samples), RATE)
            (corpus / f"ann/{name}{text}.txt").write_text(text)
    narrow = resample(torch.from_numpy(spoken(TEXTS["bob/000"])), RATE, RATE // 2)
    soundfile.write(corpus / "bob/000.wav", narrow.numpy(), RATE // 2)
    assert run("align", model, corpus, "--output", out) == 1
    problems = {row["recording"]: row["problems"] for row in rows_of(out / "fit.csv")}
    assert all(problems[f"ann/{name}{text}.wav"] for name in audio for text in ("", "ada"))
    assert "narrower" in problems["bob/000.wav"] and not problems["ann/000.wav"]
    assert not (out / "ann/none.TextGrid").exists() and not labelled_tiers(
        out / "ann/quiet.TextGrid"
    )


@pytest.mark.parametrize("layout", ["kaldi", "table", "librispeech"])
def test_every_layout_is_recognised(model, corpus, out, layout):
    for path in corpus.rglob("*.txt"):
        path.unlink()
    texts = {name: " ".join(words) for name, words in TEXTS.items()}
    files = {
        "kaldi": {
            "wav.scp": [f"{name} {corpus / name}.wav" for name in NAMES],
            "text": [f"{name} {text}" for name, text in texts.items()],
        },
        "table": {"metadata.csv": ["path,text", *(f"{k}.wav,{v}" for k, v in texts.items())]},
        "librispeech": {"ann/1.trans.txt": [f"{k[4:]} {v}" for k, v in texts.items() if k < "b"]},
    }
    if layout == "librispeech":
        shutil.rmtree(corpus / "bob")
    for name, lines in files[layout].items():
        (corpus / name).write_text("\n".join(lines))
    assert run("align", model, corpus, "--output", out) == 0
    assert len(files_in(out, ".TextGrid")) == len(files_in(corpus, ".wav"))
    assert words_in(out / "ann/002.TextGrid") == TEXTS["ann/002"]


@pytest.fixture
def call(tmp_path):
    """Two speakers who overlap, each with a channel and a tier."""
    ann, bob, delay = spoken(TEXTS["ann/000"]), spoken(TEXTS["bob/000"]), np.zeros(RATE)
    (folder := tmp_path / "calls").mkdir()
    soundfile.write(folder / "call.wav", np.stack([[*ann, *delay], [*delay, *bob]], 1), RATE)
    seconds = len(ann) / RATE
    tiers = {"Ann Smith": [(" ".join(TEXTS["ann/000"]), 0, seconds)]}
    tiers['Bob "B" Müller'] = [(" ".join(TEXTS["bob/000"]), 1, 1 + seconds)]
    (folder / "call.TextGrid").write_text(textgrid(tiers, 1 + seconds), "utf-8")
    return folder / "call.wav"


@pytest.mark.parametrize("as_folder", [False, True])
def test_each_speaker_is_aligned_on_their_channel_and_has_two_tiers(model, call, out, as_folder):
    given = [call.parent] if as_folder else [call, "--text-file", call.with_suffix(".TextGrid")]
    assert run("align", model, *given, "--output", out, "--format", "textgrid") == 0
    tiers, names = labelled_tiers(out / "call.TextGrid"), ("Ann Smith", 'Bob "B" Müller')
    assert [*tiers] == [f"{name} - {kind}" for name in names for kind in ("words", "phones")]
    for delay, (name, text) in enumerate(zip(names, ("ann/000", "bob/000"), strict=True)):
        assert words_in(out / "call.TextGrid", f"{name} - words") == TEXTS[text]
        found = [each.start for each in tiers[f"{name} - words"]]
        np.testing.assert_allclose(found, delay + starts(5), atol=0.025)


@pytest.mark.skipif(not shutil.which("praat"), reason="needs Praat")
def test_praat_opens_a_textgrid_whose_tiers_cover_the_recording(model, call, out, tmp_path):
    run("align", model, call.parent, "--output", out)
    (script := tmp_path / "check.praat").write_text(PRAAT_SCRIPT)
    command = ["praat", "--no-pref-files", "--run", script, out / "call.TextGrid"]
    *found, end = subprocess.check_output(command, text=True).split("|")
    ours = [x.label for tier in labelled_tiers(out / "call.TextGrid").values() for x in tier]
    assert [*filter(None, found)] == ours and float(end) == soundfile.info(call).duration


def test_subtitles_that_overlap_lose_no_word(model, tmp_path, out):
    words = sentence(4, 9)
    soundfile.write(tmp_path / "a.wav", spoken(words), RATE)
    cues = [f"00:00:00,000 --> 00:00:01,420\n{' '.join(words[:3])}"]
    cues.append(f"00:00:01,000 --> 00:00:02,000\n{' '.join(words[2:])}")
    (tmp_path / "a.srt").write_text("\n\n".join(cues))
    assert run("align", model, tmp_path, "--output", out) == 0
    tiers = [*labelled_tiers(out / "a.TextGrid").values()]
    assert [each.label for tier in tiers[::2] for each in tier] == [*words[:3], *words[2:]]
    assert all(a.end <= b.start for tier in tiers for a, b in pairwise(tier))


def test_a_users_own_textgrid_is_never_replaced(model, call, capsys):
    own = call.with_suffix(".TextGrid")
    before, output = own.read_bytes(), ["--output", call.parent, "--format", "textgrid"]
    assert "did not write" in refusal(["align", model, call, "--text-file", own, *output], capsys)
    assert "did not write" in refusal(["transcribe", model, call, *output], capsys)
    assert run("align", model, call.parent, *output) == 1
    assert own.read_bytes() == before


@pytest.mark.parametrize("command", ["align", "transcribe"])
def test_two_recordings_of_one_name_both_keep_their_results(model, corpus, out, command):
    for name in 2 * ["ann/001", "bob/001"]:
        text = [" ".join(TEXTS[name])] if command == "align" else []
        audio = corpus / f"{name}.wav"
        assert run(command, model, audio, *text, "--output", out, "--format", "ctm") == 0
    assert files_in(out, ".ctm") == ["001.ctm", "bob/001.ctm"]
    assert (out / "001.ctm").read_text().split()[4::5] == TEXTS["ann/001"]
    assert (out / "bob/001.ctm").read_text().split()[4::5] == TEXTS["bob/001"]


def test_transcribe_takes_such_a_pair_at_once(model, corpus, out, capsys):
    pair = [corpus / "ann/001.wav", corpus / "bob/001.wav"]
    assert run("transcribe", model, *pair, "--output", out) == 0
    for name in ("ann/001", "bob/001"):
        assert (out / f"{name}.hyp").read_text().split()[1:] == TEXTS[name]
    (out / "words.txt").write_text("mine")
    lattices = ["transcribe", model, *pair, "--output", out, "--format", "lattice"]
    assert "words.txt: will not replace" in refusal(lattices, capsys)


def test_references_give_the_errors_of_boundaries(model, corpus, out, tmp_path, capsys):
    run("align", model, corpus, "--output", out)
    for name in NAMES[1:]:
        tiers = labelled_tiers(out / f"{name}.TextGrid")
        later = {k[:-1]: [(x.upper(), a + 0.02, b + 0.02) for x, a, b in tiers[k]] for k in tiers}
        (tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"mine/{name}.TextGrid").write_text(textgrid(later, 3.0), "utf-16")
    assert run("align", model, corpus, "--output", out, "--reference", tmp_path / "mine") == 0
    figures, said = json.loads((out / "accuracy.json").read_text()), capsys.readouterr()
    assert figures["recordings"] == 7 and "no reference (1): ann/000" in said.err
    assert [*figures["words"].values()] == [70, 100, 20, 20, -20, 0, 100, 100]
    assert figures["phones"]["boundaries"] == 140 and "within 25 ms" in said.out


def test_a_refused_recording_loses_its_old_files_and_is_not_compared(model, corpus, out, tmp_path):
    for form in ("textgrid", "ctm"):
        run("align", model, corpus, "--output", out, "--format", form)
    shutil.copytree(out, tmp_path / "mine")
    (corpus / "ann/000.wav").write_bytes(b"RIFF and no more")
    (corpus / "bob/003.txt").unlink()
    (corpus / "bob/003.srt").write_text("1\n00:00:09,000 --> 00:00:01,000\nada\n")
    assert run("align", model, corpus, "--output", out, "--reference", tmp_path / "mine") == 1
    for suffix in (".TextGrid", ".ctm"):
        assert files_in(out, suffix) == [name + suffix for name in NAMES[1:-1]]
    figures = json.loads((out / "accuracy.json").read_text())
    assert (figures["recordings"], figures["words"]["compared"]) == (6, 75)


def test_one_refused_recording_loses_its_old_file(model, corpus, out):
    command = "align", model, corpus / "ann/000.wav", " ".join(TEXTS["ann/000"]), "--output", out
    assert run(*command) == 0 and files_in(out, ".ctm")
    soundfile.write(corpus / "ann/000.wav", np.zeros(500), RATE)
    assert run(*command) == 1 and not files_in(out, ".ctm")


@pytest.mark.parametrize("version", [1, 2])
def test_transcribe_replaces_alignments_only_when_told_to(model, corpus, out, version, capsys):
    run("align", model, corpus / "ann", "--output", out)
    if version == 1:  # which named no command
        rows = map(json.loads, (out / ".sgmm/written").read_text().strip().splitlines())
        (out / ".sgmm/written").write_text("\n".join(json.dumps([1, *x[1:4]]) for x in rows))
    assert run("align", model, corpus / "ann", "--output", out) == 0
    command = ["transcribe", model, corpus / "ann/000.wav", "--output", out, "--format", "textgrid"]
    assert "sgmm align made" in refusal(command, capsys)
    assert "phones" in labelled_tiers(out / "000.TextGrid")
    assert run(*command, "--overwrite") == 0
    assert "phones" not in labelled_tiers(out / "000.TextGrid")


def test_our_files_in_a_corpus_leave_its_table_in_force(model, corpus):
    for path in corpus.rglob("*.txt"):
        path.unlink()
    rows = (f"{name}.wav,{' '.join(words[:4])}" for name, words in TEXTS.items())
    (corpus / "talks.csv").write_text("\n".join(["path,text", *rows]))
    audio = corpus.glob("*/*.wav")
    assert run("transcribe", model, *audio, "--output", corpus, "--format", "textgrid") == 0
    for form in ("csv", "textgrid", "json"):
        assert run("align", model, corpus, "--output", corpus, "--format", form, "--overwrite") == 0
        found = folder_contents(corpus, Findings()).utterances
        assert [list(each.words) for each in found] == [words[:4] for words in TEXTS.values()]


@pytest.mark.parametrize("as_folder", [False, True])
def test_tiers_keep_the_transcripts_order(model, call, out, as_folder):
    tiers = dict(reversed(labelled_tiers(grid := call.with_suffix(".TextGrid")).items()))
    grid.write_text(textgrid(tiers, 0), "utf-8")
    given = [call.parent] if as_folder else [call, "--text-file", grid]
    assert run("align", model, *given, "--output", out, "--format", "textgrid") == 0
    assert [*labelled_tiers(out / "call.TextGrid")][::2] == [f"{name} - words" for name in tiers]


def test_a_ctm_is_in_the_order_that_sclite_scores(model, call, out):
    for suffix in (".wav", ".TextGrid"):
        call.with_suffix(suffix).rename(call.with_name(f";;a\nb{suffix}"))
    assert run("align", model, call.parent, "--output", out, "--format", "ctm") == 0
    (ctm,) = out.glob("*.ctm")
    rows = [line.split() for line in ctm.read_text().splitlines()]
    assert [row[:2] for row in rows] == [["_;;a_b", channel] for channel in "1111122222"]
    if not shutil.which("sctk"):
        pytest.skip("there is no sclite to score it with")
    said = enumerate((TEXTS["ann/000"], TEXTS["bob/000"]), 1)
    (out / "stm").write_text("".join(f"_;;a_b {n} s{n} 0 9 {' '.join(x)}\n" for n, x in said))
    command = ["sctk", "sclite", "-r", "stm", "stm", "-h", "ctm", "ctm", "-o", "dtl", "stdout"]
    ctm.rename(out / "ctm")
    assert re.search(
        r"Correct += +100.0% +\( +10\)", subprocess.check_output(command, cwd=out, text=True)
    )


def test_each_recording_is_one_line_and_a_repeated_note_is_folded(model, tmp_path, capsys):
    paths = [tmp_path / f"quiet\n{number}.wav" for number in range(6)]
    for path in paths:
        soundfile.write(path, np.zeros(RATE), RATE)
    assert run("transcribe", model, *paths) == 0
    said = capsys.readouterr()
    assert said.out.splitlines() == [f"{tmp_path}/quiet\\n{number}.wav\t" for number in range(6)]
    assert len(said.err.splitlines()) == 3 and said.err.count(".wav") == 6


@pytest.mark.filterwarnings("error:Glyph", "ignore::sgmm.InputWarning")
def test_names_in_any_script_are_drawn_without_warnings(corpus):
    figure = plot_fits([("会议/ᶑ$x$\udce9.wav", 1.0), ("b.wav", 2.0)])
    figure.savefig(io.BytesIO())
    label = figure.axes[0].get_yticklabels()[0].get_text()
    assert label.startswith(("会议/", "\\u4f1a\\u8bae/")) and "$x$" in label
    alignment = SimpleNamespace(words=[Interval("会议", 0.1, 0.5)], phones=[])
    plot_alignment(corpus / "ann/000.wav", alignment).savefig(io.BytesIO())


def test_adaptation_makes_an_unusual_speaker_fit_better(model, corpus, tmp_path, monkeypatch):
    for path in corpus.glob("ann/*.wav"):
        soundfile.write(path, soundfile.read(path)[0], 15400)  # a lower voice
    fits = []
    for least in (aligning.LEAST_SECONDS, np.inf):
        monkeypatch.setattr(aligning, "LEAST_SECONDS", least)
        run("align", model, corpus / "ann/..", "--output", tmp_path / str(least))
        rows = rows_of(tmp_path / str(least) / "fit.csv")
        fits.append(sum(float(x["fit"] or 0) for x in rows if x["speakers"] == "ann"))
    assert fits[0] > fits[1] + 0.1


def test_a_long_speaker_is_held_a_part_at_a_time(model, corpus, out, monkeypatch):
    held, read = [], corpus_alignment.read_takes
    monkeypatch.setattr(corpus_alignment, "BATCH_SECONDS", 6.0)
    monkeypatch.setattr(
        corpus_alignment, "read_takes", lambda *given: held.append(len(given[1])) or read(*given)
    )
    assert run("align", model, corpus, "--output", out) == 0
    assert held == [2, 2, 2, 2] and len(files_in(out, ".TextGrid")) == len(NAMES)


@pytest.mark.filterwarnings("ignore:1 of 8 states have no frames")  # noise
def test_labelled_frames_train_a_model_of_phones(corpus):
    data = tones.recognizer().label_frames(corpus)
    assert data.ids == [name.replace("/", "-") for name in NAMES]
    said = data.phones[: data.lengths[0]].unique_consecutive()
    assert [data.phone_names[at] for at in said if at] == [*"".join(TEXTS[NAMES[0]])]
    ubm = nn.UBM(4, data.frames.shape[1]).fit(data.frames)
    model = nn.CompactSGMM.from_ubm(ubm, len(data.phone_names), 6).fit(data.frames, data.phones)
    assert (model(data.frames).argmax(1) == data.phones).float().mean() > 0.85


def test_the_plot_has_the_labels_in_view(corpus):
    path, words = corpus / "ann/000.wav", TEXTS["ann/000"]
    figure = plot_alignment(path, tones.recognizer().align_phones(path, " ".join(words)), 0.6, 1.4)
    assert [each.get_text() for each in figure.axes[0].texts] == words[1:3]
    assert figure.axes[2].get_xlim() == pytest.approx((0.6, 1.4))


def test_training_writes_the_alignments_of_its_corpus(workspace, tiny_corpus, tmp_path):
    workspace.train(tmp_path, "alignments=true")
    total = sum(map(len, tiny_corpus.sets.values()))
    assert len(rows_of(tmp_path / "alignments/fit.csv")) == total and results_in(tmp_path)
    first = tiny_corpus.train[0]
    grid = tmp_path / f"alignments/train/{first.speaker}/{first.source.stem}.TextGrid"
    assert words_in(grid) == [*first.words]
