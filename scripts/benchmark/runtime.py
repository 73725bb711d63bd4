"""The C runtime against Python on LibriSpeech dev: WER whole and streamed, and an hour's memory.

python -m scripts.benchmark.runtime RECOGNIZER. It reads memory from Linux's /proc.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

import numpy as np
import soundfile
import torch

from sgmm import InputWarning, Recognizer
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Utterance
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.features.resampling import resample
from sgmm.reporting.tables import table, with_interval
from sgmm.runtime.exporting import MODEL_FILE, export

MINUTES = 1, 10, 30, 60  # of one stream, after which its memory is read
# The rate that the speech is cut down to, the file's rate, each channel's gain, and the samples.
FORMS = {
    "one channel inverted": (16000, 16000, [1, -1], "PCM_16"),
    "24 bits, 54 dB down": (16000, 16000, [0.002], "PCM_24"),
    "narrow, at 16 kHz": (8000, 16000, [1], "PCM_16"),
    "8 kHz": (8000, 8000, [1], "PCM_16"),
    "mu-law": (8000, 8000, [1], "ULAW"),
    "A-law": (8000, 8000, [1], "ALAW"),
}


class Exported:
    """A recognizer's `transcribe`, built in `folder` as a user builds it."""

    def __init__(self, recognizer: Recognizer, folder: Path) -> None:
        self.rate, program = recognizer.front_end.settings.sample_rate, folder / "transcribe"
        model_bytes = export(recognizer, folder).model_bytes
        subprocess.run(["make", "-s", "-C", folder, "LDFLAGS=-s"], check=True)
        self.command = [program, folder / MODEL_FILE]
        self.totals = {"bytes": model_bytes, "code_bytes": program.stat().st_size}
        self.seconds, self.peak_bytes = 0.0, 0

    def measure(self, path: Path) -> dict[str, Any]:
        """In a new process each time, so the seconds include a start-up for each file."""
        # It then waits for a pipe, so that its memory can still be read.
        with subprocess.Popen([*self.command, path, "-"], stdin=PIPE, stdout=PIPE) as process:
            line = process.stdout.readline().decode() or sys.exit("transcribe gave no answer")
            self.peak_bytes = max(self.peak_bytes, peak_bytes(process))
            process.terminate()
            usage = os.wait4(process.pid, 0)[2]
        self.seconds += usage.ru_utime + usage.ru_stime
        costs = {"seconds": self.seconds, "peak_bytes": self.peak_bytes}
        return {"words": line.partition("\t")[2].strip(), **self.totals, **costs}

    def streamed(self, path: Path) -> str:
        command = [*self.command, "-"]
        return subprocess.check_output(command, input=path.read_bytes()).decode()


def peak_bytes(process: subprocess.Popen[bytes]) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def as_integers(utterance: Utterance) -> np.ndarray:
    return (read_utterance(utterance)[0] * 32768).round().clip(-32768, 32767).astype("<i2")


def agreement(recognizer: Recognizer, exported: Exported, utterances: Sequence[Utterance]) -> str:
    """Streamed, each utterance is a stream of its own."""
    found: dict[str, list[tuple[str, str]]] = {"whole": [], "streamed": []}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speech.wav")
        for samples in map(as_integers, utterances):
            soundfile.write(path, samples, exported.rate)
            stream = recognizer.stream()
            stream.feed(samples)
            found["whole"].append((recognizer.transcribe(path), exported.measure(path)["words"]))
            found["streamed"].append((stream.finish(), exported.streamed(path)))
    return compared(recognizer, utterances, found)


def forms(recognizer: Recognizer, exported: Exported, utterances: Sequence[Utterance]) -> str:
    """Of WAV files that are not the usual kind. One that C refuses has no words."""
    found: dict[str, list[tuple[str, str]]] = {name: [] for name in FORMS}
    warnings.simplefilter("ignore", InputWarning)  # The narrow audio is meant.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speech.wav")
        for samples, own in map(read_utterance, utterances):
            for name, (narrow, rate, gains, subtype) in FORMS.items():
                heard = resample(resample(torch.from_numpy(samples), own, narrow), narrow, rate)
                soundfile.write(path, np.outer(heard.numpy(), gains).clip(-1, 1), rate, subtype)
                line = subprocess.run([*exported.command, path], capture_output=True).stdout
                found[name].append((recognizer.transcribe(path), line.decode().partition("\t")[2]))
    return compared(recognizer, utterances, found)


def compared(
    recognizer: Recognizer, utterances: Sequence[Utterance], found: dict[str, list[tuple[str, str]]]
) -> str:
    """Each row has Python's words and C's, for each utterance."""
    spell = recognizer.decoder.hmm.vocabulary.lexicon.spell_all
    references, rows = [spell(each.words) for each in utterances], []
    for name, pairs in found.items():
        sides = [[each.split() for each in side] for side in zip(*pairs, strict=True)]
        python, in_c = (ErrorCounts.of(references, side) for side in sides)
        same = f"{sum(a == b for a, b in zip(*sides, strict=True))} of {len(pairs)}"
        difference = with_interval(in_c.difference(python), "+")
        rows.append([name, f"{python.wer:.2f}", f"{in_c.wer:.2f}", difference, same])
    return table(["", "Python's WER", "C's WER", "difference", "the same words"], rows)


def long_stream(
    exported: Exported, utterances: Sequence[Utterance], minutes: Sequence[float] = MINUTES
) -> str:
    """The utterances end to end, and again from the first."""
    rows, given, pieces = [], 0, map(as_integers, cycle(utterances))
    with subprocess.Popen([*exported.command, "-"], stdin=PIPE, stdout=DEVNULL) as process:
        for minute in minutes:
            while given < minute * 60 * exported.rate:
                given += process.stdin.write(next(pieces).tobytes()) // 2
            rows.append([f"{minute}", f"{peak_bytes(process) / 1e6:.2f}"])
    if process.returncode:
        sys.exit("transcribe failed")
    return table(["minutes of one stream", "peak MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recognizer")
    parser.add_argument("--every", type=int, default=1, help="use every Nth utterance (default 1)")
    parser.add_argument("--forms", action="store_true", help="compare on unusual WAV files instead")
    options = parser.parse_args()
    dev = load_corpus(DataSettings(name="librispeech"), test_only=True).dev[:: options.every]
    recognizer = Recognizer.load(options.recognizer, "cpu")
    with tempfile.TemporaryDirectory() as folder:
        exported = Exported(recognizer, Path(folder))
        if options.forms:
            print(forms(recognizer, exported, dev))
        else:
            print(agreement(recognizer, exported, dev), long_stream(exported, dev), sep="\n\n")


if __name__ == "__main__":
    main()
