"""Learning from a lexicon which phones its words' symbols stand for."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count, pairwise

import numpy as np

Symbols = tuple[str, ...]

ITERATIONS = 4
# Before any count, the odds that a symbol stands for no phone, for one, and for two.
PRIOR = np.array([0.2, 1.0, 0.05])
TIES = np.array([1 + 1e-9, 1, 1])  # Doubled letters tie, and rounding must not choose between them.
# Symbols to the left and right. The widest context that was seen decides, with a few votes from
# each narrower one.
CONTEXTS = ((0, 0), (0, 1), (1, 0), (1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (3, 3))
NARROWER_VOTES = 1.5
EDGE = ("",) * 3


class LetterToSound:
    """Each symbol stands for up to two phones, which depend on its neighbours."""

    def __init__(self, pairs: Sequence[tuple[Symbols, Symbols]]) -> None:
        pairs = [pair for pair in pairs if 0 < len(pair[1]) <= 2 * len(pair[0])]
        self._seen: dict[tuple[int, Symbols], Counter[Symbols]] = defaultdict(Counter)
        for (symbols, _), sounds in zip(pairs, _align_symbols(pairs) if pairs else [], strict=True):
            for place, sound in enumerate(sounds):
                for context in _contexts(symbols, place):
                    self._seen[context][sound] += 1
        self.symbols = {symbol for symbols, _ in pairs for symbol in symbols}

    def __call__(self, symbols: Symbols) -> Symbols:
        """The phones of a word whose symbols are all among `self.symbols`."""
        phones: list[str] = []
        for place in range(len(symbols)):
            shares: dict[Symbols, float] = {}
            for counts in filter(None, map(self._seen.get, _contexts(symbols, place))):
                total = counts.total() + NARROWER_VOTES
                shares = {
                    sound: (counts[sound] + NARROWER_VOTES * shares.get(sound, 0)) / total
                    for sound in shares or counts
                }
            phones += max(shares, key=shares.__getitem__)
        return tuple(phones)


def _contexts(symbols: Symbols, place: int) -> list[tuple[int, Symbols]]:
    padded, centre = EDGE + symbols + EDGE, place + len(EDGE)
    return [(left, padded[centre - left : centre + right + 1]) for left, right in CONTEXTS]


def _align_symbols(pairs: Sequence[tuple[Symbols, Symbols]]) -> list[list[Symbols]]:
    """The phones of each symbol of each word, by EM over all monotonic alignments."""
    symbol_ids: dict[str, int] = defaultdict(count().__next__)
    sound_ids: dict[Symbols, int] = defaultdict(count(1).__next__, {(): 0})
    lengths = np.array([[len(symbols), len(phones)] for symbols, phones in pairs])
    width, height = lengths.max(0)
    symbols = np.zeros((len(pairs), width), int)  # [words, I]
    sounds = np.zeros((len(pairs), 3, height + 1), int)  # the k phones that end at j
    for word, (spelling, phones) in enumerate(pairs):
        symbols[word, : len(spelling)] = [symbol_ids[each] for each in spelling]
        for size in (1, 2):
            chunks = (phones[start : start + size] for start in range(len(phones) - size + 1))
            sounds[word, size, size : len(phones) + 1] = [sound_ids[each] for each in chunks]
    prior = PRIOR[[len(sound) for sound in sound_ids]]
    table = np.tile(prior, (len(symbol_ids), 1))  # the weight of a sound, given a symbol
    groups = [np.flatnonzero(lengths[:, 0] == length) for length in np.unique(lengths[:, 0])]
    sizes = np.zeros_like(symbols)
    for _ in range(ITERATIONS + 1):
        counts = np.zeros(table.size)
        for words in groups:
            length, ends = lengths[words[0], 0], lengths[words, 1]
            arcs = symbols[words, :length, None, None] * len(sound_ids)
            arcs = arcs + sounds[words, None, :, : ends.max() + 1]  # [words, I, 3, J + 1]
            shares = _posteriors(table.ravel()[arcs], ends)
            counts += np.bincount(arcs.ravel(), shares.ravel(), table.size)
            for place in reversed(range(length)):  # The likeliest size, given those after it.
                sizes[words, place] = (shares[range(len(words)), place, :, ends] * TIES).argmax(1)
                ends = ends - sizes[words, place]
        counts = counts.reshape(table.shape) + 1e-4
        table = prior * counts / counts.sum(1, keepdims=True)
    stops = sizes.cumsum(1).tolist()
    return [
        [phones[start:stop] for start, stop in pairwise([0, *ends[: len(spelling)]])]
        for (spelling, phones), ends in zip(pairs, stops, strict=True)
    ]


def _posteriors(weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Forward-backward over arcs [words, I, 3, J + 1], for words of `ends` phones."""
    shares, positions = np.empty_like(weights), np.arange(weights.shape[3])
    forward = np.tile(1.0 * (positions == 0), (len(ends), 1))
    for place in range(weights.shape[1]):
        padded = np.pad(forward, ((0, 0), (2, 0)))  # for what was reached k phones before j
        arrivals = np.stack([forward, padded[:, 1:-1], padded[:, :-2]], 1)
        shares[:, place] = arrivals * weights[:, place]
        forward = shares[:, place].sum(1)
    backward = (positions == ends[:, None]) / np.maximum(forward, 1e-300)
    for place in reversed(range(weights.shape[1])):
        shares[:, place] *= backward[:, None]
        leaving = np.pad(weights[:, place] * backward[:, None], ((0, 0), (0, 0), (0, 2)))
        backward = leaving[:, 0, :-2] + leaving[:, 1, 1:-1] + leaving[:, 2, 2:]
    return shares
