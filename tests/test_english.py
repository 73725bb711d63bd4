"""The recognizer that ships, used as its pages show."""

import json
import re
import subprocess
import sys

import pytest
from running import ROOT, refusal
from talks import write_talks

from scripts.benchmark.mixing import as_pcm, mean_energy, mixed, samples_of
from sgmm import Recognizer
from sgmm.cli import main
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.recognition.folder import ENGLISH
from sgmm.reporting.references import labelled_tiers

# eSpeak's state is its process's, and other tests' voices would change it.
SAY = """
import soundfile, sys
from sgmm.language.espeak import Synthesizer
voice = Synthesizer()
soundfile.write(sys.argv[2], voice.speak(sys.argv[1], 140, 50), voice.rate)
"""


@pytest.fixture(scope="module")
def english():
    return Recognizer.load("english", "cpu")


def test_it_is_small_and_cannot_be_saved_over(english, capsys):
    assert sum(each.stat().st_size for each in ENGLISH.iterdir()) <= 8_000_000
    keys = "recognizer=english", "max_bytes=7000000", f"output={ENGLISH}", "--overwrite"
    assert str(ENGLISH) in refusal(["customize", *keys], capsys)


def test_the_light_switch_obeys(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```\w*\n(.*?)```", (ROOT / "docs/commands.md").read_text("utf-8"), re.S)
    grammar, commands, _, switch = blocks[:4]
    (tmp_path / "lights.yaml").write_text(grammar)
    assert main(commands.splitlines()[0].split()[1:]) == 0
    for text, expected in {
        "set the bedroom light to seventy percent": "bedroom light: 70%\n",
        "switch the kitchen lights off": "kitchen light: 0%\n",
        "we walked along the river for an hour": "",
    }.items():
        subprocess.run([sys.executable, "-c", SAY, text, "a.wav"], check=True)
        capsys.readouterr()
        assert main(["transcribe", "lights", "a.wav", "--format", "json"]) == 0
        lines = "\n".join(map(json.dumps, json.loads(capsys.readouterr().out)["commands"]))
        command = [sys.executable, "-c", switch]
        assert subprocess.check_output(command, input=lines, text=True) == expected


def test_it_aligns_a_folder(tiny_corpus, tmp_path):
    write_talks(some := tiny_corpus.train[:3], tmp_path / "talks")
    assert main(["align", "english", str(tmp_path / "talks"), "--output", str(tmp_path / "g")]) == 0
    tiers = labelled_tiers(tmp_path / f"g/{some[0].speaker}/0.TextGrid")
    assert [each.label for each in tiers["words"]] == [*some[0].words]


def test_training_starts_from_it_with_no_flat_start(tiny_corpus, workspace, tmp_path):
    write_talks(tiny_corpus.train, tmp_path / "talks")
    keys = "data=folder", f"data.root={tmp_path / 'talks'}", "init=english", "quick=true"
    results = workspace.run("train", tmp_path / "run", *keys)
    assert "monophones" not in results["seconds"] and results["wer"] < 60
    assert Recognizer.load(tmp_path / "run", "cpu").front_end.settings.kind == "learned"


def test_it_hears_real_speech_in_a_kitchen(english, corpora):
    dev = load_corpus(DataSettings("librispeech"), test_only=True).dev[::12]
    kitchen = samples_of(corpora / "commands/kitchen.flac")
    noisy = mixed([*map(samples_of, dev)], kitchen, 10, mean_energy)
    heard = [english.transcribe(as_pcm(each)).split() for each in noisy]
    assert ErrorCounts.of([[x.lower() for x in each.words] for each in dev], heard).wer < 45
