"""A recognizer in clean speech and in noise: python -m scripts.benchmark.english TEST_CLEAN PART...

TEST_CLEAN is LibriSpeech's folder of that name. SGMM_DATA must hold librispeech/, and the kitchen
of Picovoice's benchmark in commands/. Each recording is recognised alone. For `digits`,
the Free Spoken Digit Dataset's recordings/ must lie beside TEST_CLEAN, as digits/.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch

from scripts.benchmark import peer
from scripts.benchmark.commands import share
from scripts.benchmark.mixing import RATE, as_pcm, corpora, mean_energy, mixed, samples_of
from scripts.benchmark.runtime import Exported
from sgmm import InputWarning, Recognizer
from sgmm.corpus.layouts.base import audio_under
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.noise import KINDS, synthetic_noise
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Utterance
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.features.resampling import resample
from sgmm.reporting.tables import table, with_interval

KITCHEN_RATIO, BABBLE_RATIO, TALKERS = 10, 15, 6  # dB of mean energy
NARROW_RATE, NOISE_MINUTES, PEER_EVERY = 8000, 60, 40
DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def counted(utterances: Sequence[Utterance], texts: Iterable[str]) -> ErrorCounts:
    references = [" ".join(each.words).upper().split() for each in utterances]
    return ErrorCounts.of(references, [text.upper().split() for text in texts])


def shown(counts: ErrorCounts) -> str:
    return with_interval({"wer": counts.wer, "interval": counts.interval()})


def clean(name: str, dev: list[Utterance], test: list[Utterance], every: int) -> str:
    recognizer = Recognizer.load(name, "cpu")
    counts = counted(test, (recognizer.transcribe(samples_of(each)) for each in test))
    return f"test-clean, {len(test)} utterances: WER {shown(counts)}"


def beside(name: str, dev: list[Utterance], test: list[Utterance], every: int) -> str:
    return peer.summary(peer.measure([name, f"c:{name}", "pocketsphinx"], test[::PEER_EVERY]))


def noisy(name: str, dev: list[Utterance], test: list[Utterance], every: int) -> str:
    """The babble is of speakers from the test set, whom no training has heard."""
    recognizer, clips = Recognizer.load(name, "cpu"), [*map(samples_of, dev)]
    voices = [np.concatenate([*map(samples_of, x[:12])]) for x in np.array_split(test, TALKERS)]
    babble = sum(np.resize(x / x.std(), 60 * RATE) for x in voices)
    kitchen = samples_of(corpora() / "commands/kitchen.flac")
    narrow = [resample(torch.from_numpy(x), RATE, NARROW_RATE).numpy() for x in clips]
    conditions = {
        "clean": (clips, RATE),
        f"kitchen at {KITCHEN_RATIO} dB": (mixed(clips, kitchen, KITCHEN_RATIO, mean_energy), RATE),
        f"babble at {BABBLE_RATIO} dB": (mixed(clips, babble, BABBLE_RATIO, mean_energy), RATE),
        "8 kHz": (narrow, NARROW_RATE),
    }
    found = {
        key: counted(dev, (recognizer.transcribe(as_pcm(x), rate) for x in own))
        for key, (own, rate) in conditions.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        exported, texts = Exported(recognizer, Path(folder)), []
        for samples in narrow:
            soundfile.write(Path(folder, "speech.wav"), as_pcm(samples), NARROW_RATE)
            texts.append(exported.measure(Path(folder, "speech.wav"))["words"])
    found["8 kHz, in C"] = counted(dev, texts)
    rows = [
        [k, shown(x), with_interval(x.difference(found["clean"]), "+")] for k, x in found.items()
    ]
    return table(["dev", "WER", "less clean"], rows)


def speechless(name: str, dev: list[Utterance], test: list[Utterance], every: int) -> str:
    """A minute at a time, of the kitchen and of each synthetic kind, from -50 to -15 dB."""
    recognizer, random = Recognizer.load(name, "cpu"), np.random.default_rng(0)
    kitchen, words = samples_of(corpora() / "commands/kitchen.flac"), dict[str, int]()
    for minute in range(max(NOISE_MINUTES // every, 1)):
        if (kind := (*KINDS, "kitchen")[minute % (len(KINDS) + 1)]) == "kitchen":
            noise = np.roll(kitchen, random.integers(len(kitchen)))[: 60 * RATE]
        else:
            noise = synthetic_noise(kind, 60 * RATE, random)
        samples = as_pcm(noise / noise.std() * 10 ** (random.uniform(-50, -15) / 20))
        words[kind] = words.get(kind, 0) + len(recognizer.transcribe(samples).split())
    return f"words from {minute + 1} minutes with no speech: {sum(words.values())} {words}"


def digits(name: str, dev: list[Utterance], test: list[Utterance], every: int) -> str:
    """At 8 kHz, by a list of the ten."""
    listener = Recognizer.load(name, "cpu").customize(phrases=DIGITS)
    paths = audio_under(Path(str(test[0].source)).parents[3] / "digits")[::every]
    heard = [listener.transcribe(path).lower() for path in paths]
    rights = [text == DIGITS[int(path.name[0])] for text, path in zip(heard, paths, strict=True)]
    return (
        f"of {len(paths)} digits, {share(rights)}% are right, and {heard.count('')} give no words"
    )


def first(name: str, dev: list[Utterance], test: list[Utterance], every: int) -> str:
    """With no compiled kernel, as after installing."""
    with tempfile.TemporaryDirectory() as folder:
        command, before = [sys.executable, "-m", "sgmm", "transcribe", name], os.times()
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
        subprocess.run([*command, str(dev[0].source)], env=environment, check=True)
    return f"the first transcribe: {sum(os.times()[2:4]) - sum(before[2:4]):.1f} CPU seconds"


PARTS = {part.__name__: part for part in (clean, beside, noisy, speechless, digits, first)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", type=Path)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--recognizer", default="english")
    parser.add_argument("--every", type=int, default=1, help="use every Nth utterance (default 1)")
    options = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    corpus = load_corpus(DataSettings("librispeech", test=str(options.test)), test_only=True)
    sets = corpus.dev[:: options.every], corpus.test[:: options.every]
    for part in options.parts:
        print(PARTS[part](options.recognizer, *sets, options.every), end="\n\n", flush=True)
