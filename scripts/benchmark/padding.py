"""What quiet around speech changes: python -m scripts.benchmark.padding RECOGNIZER PART

`times` aligns 100 recordings of LibriSpeech dev, as a folder and each alone, and counts the words
that padding moves. `words` cuts the words out of AN4's test set, and recognises each by a list.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from sgmm import InputWarning, Recognizer
from sgmm.alignment.phone_times import Alignment
from sgmm.alignment.texts import Pronounced
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Utterance
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.recognition.corpus_alignment import align_utterances
from sgmm.reporting.tables import table, with_interval

Padding = tuple[float, float]  # seconds at each end, and white noise's level in dB of full scale
ZEROS = -np.inf
PADDINGS = [(5, ZEROS), (0.5, ZEROS), (5, -90), (0.5, -80), (2, -70), (0.5, -60), (5, -60)]
RECORDINGS, MOVED_SECONDS = 100, 0.1


def padded(samples: np.ndarray, rate: int, padding: Padding) -> np.ndarray:
    noise = np.random.default_rng(len(samples)).standard_normal((2, round(padding[0] * rate)))
    before, after = (10 ** (padding[1] / 20) * noise).astype(np.float32)
    return np.concatenate([before, samples, after])


def named(padding: Padding) -> str:
    seconds, level = padding
    return f"{seconds:g} s of " + ("zeros" if level == ZEROS else f"noise at {level:g} dB")


def word_times(
    recognizer: Recognizer, utterances: Sequence[Utterance], padding: Padding, is_alone: bool
) -> list[dict[int, np.ndarray]]:
    """Each recording's word boundaries by the words' order, less the padding before them."""
    with tempfile.TemporaryDirectory() as folder:
        copies = []
        for number, each in enumerate(utterances):
            samples, rate = read_utterance(each)
            path = Path(folder, f"{number}.wav")
            soundfile.write(path, padded(samples, rate, padding), rate, "FLOAT")
            speaker = each.id if is_alone else each.speaker
            copies.append(replace(each, source=path, start=0, end=None, speaker=speaker))
        said = Pronounced.of(recognizer.decoder.hmm, [each.transcript for each in copies])
        found = {at: result for at, result, _ in align_utterances(recognizer, copies, said)}
    words = (each.words if isinstance(each := found[at], Alignment) else [] for at in sorted(found))
    return [{at: np.array(x[1:]) - padding[0] for at, x in enumerate(each)} for each in words]


def times(recognizer: Recognizer, dev: Sequence[Utterance], paddings: Sequence[Padding]) -> str:
    def rows(is_alone: bool) -> Iterator[list[str]]:
        plain = word_times(recognizer, dev, (0, ZEROS), is_alone)
        for padding in paddings:
            pairs = zip(plain, word_times(recognizer, dev, padding, is_alone), strict=True)
            moves = [np.abs(b.get(at, np.inf) - a[at]).max() for a, b in pairs for at in a]
            moved = f"{(np.round(moves, 3) > MOVED_SECONDS).sum()} of {len(moves)}"
            yield ["alone" if is_alone else "folder", named(padding), moved, f"{max(moves):.2f}"]

    return table(["aligned", "padding", "words moved", "most (s)"], [*rows(False), *rows(True)])


def words(recognizer: Recognizer, test: Sequence[Utterance], paddings: Sequence[Padding]) -> str:
    clips = []
    for each in test:
        samples, rate = read_utterance(each)
        for word, start, end in recognizer.align(samples, " ".join(each.words), rate):
            clips.append((word, samples[round(start * rate) : round(end * rate)], rate))
    listener = recognizer.customize(phrases=sorted({word for word, _, _ in clips}))

    def errors(padding: Padding) -> ErrorCounts:
        heard = (listener.transcribe(padded(x, rate, padding), rate) for _, x, rate in clips)
        return ErrorCounts.of([[word] for word, _, _ in clips], [[text] for text in heard])

    plain = errors((0, ZEROS))
    rows = [["none", f"{100 - plain.wer:.1f}", ""]]
    for padding in paddings:
        found = errors(padding)
        cost = with_interval(found.difference(plain), "+")
        rows.append([named(padding), f"{100 - found.wer:.1f}", cost])
    return table(["padding", f"% right of {len(clips)}", "cost"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recognizer")
    parser.add_argument("part", choices=["times", "words"])
    parser.add_argument("--every", type=int, default=1, help="use every Nth utterance (default 1)")
    options = parser.parse_args()
    recognizer = Recognizer.load(options.recognizer, "cpu")
    warnings.simplefilter("ignore", InputWarning)  # Guessed words would bury the result.
    if options.part == "words":
        test = load_corpus(DataSettings(name="an4"), test_only=True).test
        print(words(recognizer, test[:: options.every], PADDINGS))
    else:
        dev = load_corpus(DataSettings(name="librispeech"), test_only=True).dev
        places = np.linspace(0, len(dev) - 1, RECORDINGS).astype(int)[:: options.every]
        print(times(recognizer, [dev[at] for at in places], PADDINGS))


if __name__ == "__main__":
    main()
