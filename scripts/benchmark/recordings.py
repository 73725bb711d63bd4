"""Damaged and noisy audio: python -m scripts.benchmark.recordings RECOGNIZER... [--every N]

Each utterance of LibriSpeech dev is recognised alone. A WER is paired with the recognizer's own on
clean audio, and with the first recognizer's on the same audio.
"""

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from scripts.benchmark.listening import Set, references
from sgmm import InputWarning, Recognizer
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.noise import add_noise
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Utterance
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.features.resampling import resample
from sgmm.reporting.tables import table, with_interval

Sound = tuple[np.ndarray, int]  # samples [N], and their rate
Condition = Callable[[Utterance], Sound]

PADDING_SECONDS = 2
GATE_SECONDS, GATE_DECIBELS = 0.02, 40
NARROW_RATE = 8000
TALKERS, SNR = 6, (5, 20)


def padded(samples: np.ndarray, rate: int) -> Sound:
    return np.pad(samples, PADDING_SECONDS * rate), rate


def gated(samples: np.ndarray, rate: int) -> Sound:
    """Zeros for each short block that is far below the loudest."""
    blocks = np.arange(len(samples)) // round(GATE_SECONDS * rate)
    power = np.bincount(blocks, np.square(samples)) / np.bincount(blocks)
    return samples * (power >= power.max() / 10 ** (GATE_DECIBELS / 10))[blocks], rate


def narrow(samples: np.ndarray, rate: int) -> Sound:
    return resample(torch.from_numpy(samples), rate, NARROW_RATE).numpy(), NARROW_RATE


def in_noise(utterance: Utterance) -> Sound:
    samples, rate = read_utterance(utterance)
    return add_noise(samples, utterance.id, 0, SNR), rate


def in_babble(utterance: Utterance, talkers: Set) -> Sound:
    """Some of `talkers` speak at once, each as loud as the next. They have the utterance's rate."""
    samples, rate = read_utterance(utterance)
    random = np.random.default_rng([*utterance.id.encode()])
    voices = (read_utterance(talkers[n])[0] for n in random.choice(len(talkers), TALKERS, False))
    babble = np.sum([np.resize(voice / voice.std(), len(samples)) for voice in voices], 0)
    gain = samples.std() / babble.std() / 10 ** (random.uniform(*SNR) / 20)
    return (samples + gain * babble).astype(np.float32), rate


def conditions(talkers: Set) -> dict[str, Condition]:
    return {
        "clean": read_utterance,
        "zeros": lambda utterance: padded(*read_utterance(utterance)),
        "gate": lambda utterance: gated(*read_utterance(utterance)),
        "8 kHz": lambda utterance: narrow(*read_utterance(utterance)),
        "noise": in_noise,
        "babble": lambda utterance: in_babble(utterance, talkers),
    }


def measure(recognizer: Recognizer, utterances: Set, talkers: Set) -> dict[str, ErrorCounts]:
    spoken = references(recognizer, utterances)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # The damage is meant.
        return {
            name: ErrorCounts.of(
                spoken, [recognizer.transcribe(*heard(each)).split() for each in utterances]
            )
            for name, heard in conditions(talkers).items()
        }


def summary(systems: Sequence[tuple[str, Mapping[str, ErrorCounts]]]) -> str:
    def less(counts: ErrorCounts, other: ErrorCounts) -> str:
        return "" if counts is other else with_interval(counts.difference(other), "+")

    first = systems[0][1]
    rows = [
        [system, name, f"{each.wer:.1f}", less(each, found["clean"]), less(each, first[name])]
        for system, found in systems
        for name, each in found.items()
    ]
    return table(["system", "audio", "WER", "less clean", "less the first"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recognizers", nargs="+")
    parser.add_argument("--every", type=int, default=1, help="use every Nth utterance (default 1)")
    options = parser.parse_args()
    corpus = load_corpus(DataSettings(name="librispeech"), test_only=True)
    loaded = [(folder, Recognizer.load(folder, "cpu")) for folder in options.recognizers]
    dev = corpus.dev[:: options.every]
    print(summary([(folder, measure(each, dev, corpus.test)) for folder, each in loaded]))


if __name__ == "__main__":
    main()
