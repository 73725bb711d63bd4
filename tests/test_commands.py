import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from running import ROOT, TINY, refusal, results_in

from sgmm import InputError, Recognizer
from sgmm.cli import main
from sgmm.corpus.formats.audio import read_audio
from sgmm.decoding.confidence import Calibration
from sgmm.features import extractor


@pytest.fixture(scope="module")
def recognizer(trained):
    return Recognizer.load(trained, "cpu")


@pytest.fixture(scope="module")
def clip(tiny_corpus):
    return tiny_corpus.train[0]


def printed(capsys, *arguments):
    capsys.readouterr()
    assert main([str(each) for each in arguments]) == 0
    return capsys.readouterr().out


def test_help_imports_nothing_heavy():
    code = "import sys, sgmm.cli; sgmm.cli.make_parser().print_help(); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "transcribe" in output
    assert not {"torch", "numpy", "hydra", "numba"} & {*output}


def test_a_moved_recognizer_transcribes_paths_and_waveforms_alike(trained, clip, tmp_path, capsys):
    moved = shutil.copytree(trained / "recognizer", tmp_path / "moved")
    recognizer, (samples, rate) = Recognizer.load(moved), read_audio(clip.source)
    words = recognizer.transcribe(clip.source)
    assert len({*words.split()} & {*clip.words}) >= len(clip.words) // 3
    assert isinstance(recognizer.model, torch.nn.Module)
    for waveform in (
        samples,
        np.stack([samples] * 2, 1),
        torch.tensor(samples * 32768).round().short()[None],
    ):
        assert recognizer.transcribe(waveform, rate) == words
    assert printed(capsys, "transcribe", moved, clip.source) == f"{clip.source}\t{words}\n"
    assert recognizer.transcribe(samples[:10]) == ""


def test_one_bad_file_does_not_stop_the_rest(trained, clip, capsys):
    assert main(["transcribe", str(trained), "absent.wav", str(clip.source)]) == 1
    output = capsys.readouterr()
    assert output.err.startswith("sgmm: absent.wav")
    assert output.out.startswith(f"{clip.source}\t")


def test_word_times_agree_in_every_format(trained, clip, capsys):
    def aligned(form):
        return printed(
            capsys, "align", trained, clip.source, " ".join(clip.words).upper(), "--format", form
        )

    words = json.loads(aligned("json"))["words"]
    assert tuple(each["word"] for each in words) == clip.words
    times = [time for each in words for time in (each["start"], each["end"])]
    assert times == sorted(times)
    assert 0 < times[-1] <= soundfile.info(clip.source).duration
    ctm = [line.split() for line in aligned("ctm").splitlines()]
    assert [float(row[2]) + float(row[3]) for row in ctm] == pytest.approx(times[1::2])
    tier, _ = aligned("textgrid").split('name = "phones"')
    intervals = re.findall(r'xmin = (\S+)\s+xmax = (\S+)\s+text = "(.*)"', tier)
    assert [float(time) for *span, text in intervals if text for time in span] == times
    assert all(left[1] == right[0] for left, right in zip(intervals, intervals[1:], strict=False))


def test_words_that_cannot_fit_are_refused(trained, clip, tmp_path, capsys):
    soundfile.write(path := tmp_path / "short.wav", np.zeros(1600), 16000)
    assert "too short" in refusal(["align", trained, path, " ".join(clip.words)], capsys)


def test_a_files_name_is_not_taken_for_its_words(trained, clip, tmp_path, capsys):
    (text := tmp_path / "talk.txt").write_text(" ".join(clip.words))
    assert "--text-file" in refusal(["align", trained, clip.source, text], capsys)


def test_reading_in_blocks_gives_the_same_frames(recognizer, clip, monkeypatch):
    whole = recognizer.frames(*read_audio(clip.source))
    monkeypatch.setattr(extractor, "BLOCK_SECONDS", 0.333)
    torch.testing.assert_close(recognizer.frames(clip.source), whole, atol=1e-3, rtol=0)


# In a process of its own, whose peak of resident memory counts tensors too.
HOUR = """
import json, resource, sys, sgmm
run, clip, words, hour, text = sys.argv[1:]
recognizer = sgmm.Recognizer.load(run, "cpu")
def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
recognizer.transcribe(clip), recognizer.align(clip, words)
before = peak()
heard, timed = recognizer.transcribe(hour).split(), recognizer.align(hour, open(text).read())
print(json.dumps([peak() - before, heard, [each.end for each in timed]]))
"""


def test_an_hour_is_transcribed_and_aligned_in_bounded_memory(trained, clip, tmp_path):
    samples, rate = read_audio(clip.source)
    samples, path = samples[: len(samples) // 160 * 160], tmp_path / "hour.wav"
    repeats = 3600 * rate // len(samples) + 1
    with soundfile.SoundFile(path, "w", rate, 1) as file:
        for _ in range(repeats):
            file.write(samples)
    (tmp_path / "hour.txt").write_text(" ".join(clip.words * repeats))
    arguments = [trained, clip.source, " ".join(clip.words), path, tmp_path / "hour.txt"]
    output = subprocess.check_output([sys.executable, "-c", HOUR, *map(str, arguments)], cwd=ROOT)
    growth, words, ends = json.loads(output)
    assert growth < 200e6  # The samples alone would take 230 MB, and all scores as much again.
    assert len(words) == pytest.approx(len(ends), rel=0.5)
    ends = ends[len(clip.words) - 1 :: len(clip.words)]
    assert np.diff(ends) == pytest.approx(len(samples) / rate, abs=0.3)


def test_info_gives_the_sizes(trained, capsys):
    results, text = results_in(trained), printed(capsys, "info", trained)
    assert f"{results['parameters']:,}" in text
    assert f"{results['bytes']:,}" in text
    size = sum(path.stat().st_size for path in (trained / "recognizer").iterdir())
    assert results["folder_bytes"] == size and f"{size:,}" in text


def test_nbest_confidences_and_lattices_agree_with_the_words(
    recognizer, trained, clip, tmp_path, capsys
):
    words, command = recognizer.transcribe(clip.source), ("transcribe", trained, clip.source)
    rows = [line.split("\t") for line in printed(capsys, *command, "--nbest", 3).splitlines()]
    listed = json.loads(printed(capsys, *command, "--nbest", 3, "--format", "json"))["nbest"]
    assert rows[0][4] == words and [row[4] for row in rows] == [each["text"] for each in listed]
    plain, scored = (
        [line.split() for line in printed(capsys, *command, *flags).splitlines()]
        for flags in (["--format", "ctm"], ["--confidence"])
    )
    assert [row[:5] for row in scored] == plain and all(0 < float(row[5]) <= 1 for row in scored)
    assert recognizer.decoder.calibration != Calibration()
    printed(capsys, *command, "--format", "lattice", "--output", tmp_path)
    lattice = recognizer.lattice(clip.source)
    assert (tmp_path / f"{clip.source.stem}.lat").read_text() == lattice.as_kaldi(clip.source.stem)
    assert (tmp_path / "words.txt").read_text() == lattice.symbols()
    assert "--output" in refusal([*command, "--format", "lattice"], capsys)


def test_a_newer_or_damaged_recognizer_is_refused(trained, tmp_path, capsys):
    folder = shutil.copytree(trained / "recognizer", tmp_path / "copy")
    graph, manifest = folder / "graph.safetensors", folder / "recognizer.json"
    graph.write_bytes(graph.read_bytes()[:-100])
    assert "graph.safetensors: truncated or corrupt" in refusal(["info", folder], capsys)
    manifest.write_text(manifest.read_text().replace('"format_version": 3', '"format_version": 99'))
    assert "format version 99 is newer" in refusal(["info", folder], capsys)
    assert "not a recognizer" in refusal(["info", tmp_path], capsys)


def test_saving_never_replaces_other_files(recognizer, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="not a recognizer"):
        recognizer.save(tmp_path)
    assert (tmp_path / "thesis.tex").read_text() == "mine"


def test_evaluate_needs_only_test_data(workspace, trained, tiny_corpus, tmp_path):
    rows = {"wav.scp": "{0.source}", "utt2spk": "{0.speaker}", "text": "{1}"}
    for name, form in rows.items():
        lines = [f"{u.id} {form.format(u, ' '.join(u.words).upper())}\n" for u in tiny_corpus.test]
        (tmp_path / name).write_text("".join(lines))
    keys = [f"recognizer={trained}/recognizer", "data=kaldi", f"data.test={tmp_path}"]
    assert (
        workspace.run("evaluate", tmp_path / "run", *keys)["errors"]
        == results_in(trained)["errors"]
    )


@pytest.mark.parametrize("supervised", [False, True])
def test_a_speakers_transform_is_saved_for_transcribe(
    supervised, workspace, trained, tiny_corpus, tmp_path, capsys
):
    keys = [
        f"recognizer={trained}",
        *TINY,
        "adaptation=thorough",
        f"adaptation.supervised={supervised}",
    ]
    results = workspace.run("evaluate", tmp_path, *keys)
    assert results["baseline"]["errors"] == results_in(trained)["errors"]
    clip, plain = tiny_corpus.test[0], Recognizer.load(trained)
    transform = tmp_path / f"speakers/{clip.speaker}.safetensors"
    adapted, frames = plain.with_speaker(transform), plain.frames(clip.source)
    assert adapted.model(frames).amax(1).mean() > plain.model(frames).amax(1).mean()
    line = printed(capsys, "transcribe", trained, clip.source, "--speaker", transform)
    assert line.split("\t")[1].strip() == adapted.transcribe(clip.source)


def test_integrate_and_quantize_write_recognizers(workspace, trained, tiny_corpus, clip, tmp_path):
    speakers = sorted({each.speaker for each in tiny_corpus.train})
    for half in (0, 1):
        chosen = ",".join(f"'{name}'" for name in speakers[half::2])
        workspace.train(
            tmp_path / str(half),
            "model=integrated",
            "model.sources=audio",
            f"model.speakers=[{chosen}]",
        )
    sources = f"recognizers=[{tmp_path}/0,{tmp_path}/1]"
    merged = workspace.run("integrate", tmp_path / "merged", sources, "mixtures=2")
    assert merged["gaussians"] == 2 * merged["states"]
    assert merged["wer"] is None
    packed = workspace.run(
        "quantize", tmp_path / "packed", f"recognizer={tmp_path}/merged", "scheme=5m3v", *TINY
    )
    assert packed["bytes"] < 0.25 * merged["bytes"]
    assert packed["wer"] == pytest.approx(packed["baseline"]["wer"], abs=10)
    workspace.run(
        "integrate", tmp_path / "near", sources, f"adapt_to=['{clip.source}']", "closest=1"
    )
    near, own = (Recognizer.load(tmp_path / name) for name in ("near", "0"))
    assert near.transcribe(clip.source) == own.transcribe(clip.source)


def test_wer_agrees_with_sclite(trained):
    if not shutil.which("sctk"):
        pytest.skip("needs NIST's sctk")
    files = ["-r", trained / "test.ref.trn", "trn", "-h", trained / "test.hyp.trn", "trn"]
    output = subprocess.check_output(
        ["sctk", "sclite", *files, "-i", "rm", "-o", "rsum", "stdout"], text=True
    )
    total = next(line for line in output.splitlines() if "Sum" in line)
    _, words, _, *edits, _ = map(int, re.findall(r"\d+", total))
    results = results_in(trained)
    assert [words, *edits] == [
        results[key] for key in ("words", "substitutions", "deletions", "insertions", "errors")
    ]


def test_quantizing_adapting_and_selecting_compose(workspace, trained, tmp_path):
    workspace.run("quantize", tmp_path / "small", f"recognizer={trained}", "scheme=auto", "bits=8")
    keys = [f"recognizer={tmp_path}/small", *TINY, "adaptation=thorough", "selection=gms_ubm"]
    results = workspace.run("evaluate", tmp_path / "run", *keys)
    assert results["bytes"] < results_in(trained)["bytes"] / 2
    assert results["gaussian_fraction"] != 1
    assert results["wer"] < results_in(trained)["wer"] + 15
