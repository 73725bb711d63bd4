"""Back-off n-gram models as sorted arrays, and their estimation from text."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from sgmm.base.errors import InputError

START, END = "<s>", "</s>"
MARKS = [START, END]  # the first two words of every model
START_NUMBER, END_NUMBER = range(len(MARKS))
NEVER = -99.0  # ARPA's log10 of zero

Ngram = tuple[str, ...]


class Table(NamedTuple):
    """N-grams of one order, in any order."""

    rows: np.ndarray  # [N, n] int32: the numbers of their words
    log_probabilities: np.ndarray  # [N], to base 10
    backoffs: np.ndarray  # [N], likewise

    def take(self, chosen: np.ndarray) -> "Table":
        return Table(*(part[chosen] for part in self))

    def with_rows(self, rows: np.ndarray, log_probabilities: np.ndarray) -> "Table":
        more = rows, log_probabilities, np.zeros(len(rows))
        return Table(*map(np.concatenate, zip(self, more, strict=True)))


class Level(NamedTuple):
    """N-grams of one order, sorted. A key is V × the history's place in the level below + word."""

    keys: np.ndarray  # [N] int64
    log_probabilities: np.ndarray
    backoffs: np.ndarray


@dataclass(frozen=True, eq=False)
class NgramModel:
    """Every word has a unigram, and every n-gram's history is an n-gram too."""

    words: list[str]
    levels: list[Level]

    @classmethod
    def of(
        cls,
        words: list[str],
        tables: Sequence[Table],
        spelled: Sequence[str | None],
        log_probability: float = NEVER,
    ) -> "NgramModel":
        """The tables number the words as `spelled` does. Those not among `words` are dropped.

        Of equal n-grams the most probable is kept. A missing history is scored by back-off, and a
        word with no unigram gets `log_probability`.
        """
        places: dict[str | None, int] = {word: number for number, word in enumerate(words)}
        numbers = np.array([places.get(word, -1) for word in spelled], np.int32)
        tables = [table._replace(rows=numbers[table.rows]) for table in tables]
        tables = [table.take(np.all(table.rows >= 0, 1)) for table in tables]
        unlisted = np.setdiff1d(np.arange(len(words), dtype=np.int32), tables[0].rows)
        tables[0] = tables[0].with_rows(unlisted[:, None], np.full(len(unlisted), log_probability))
        while not len(tables[-1].rows):
            tables.pop()
        model = cls(words, [])
        while (done := model.order) < len(tables):
            rows, *weights = tables[done]
            histories = model.find(rows[:, :-1])
            if len(missing := np.unique(rows[histories < 0, :-1], axis=0)):
                tables[done - 1] = tables[done - 1].with_rows(missing, model.score(missing))
                model.levels.pop()
            else:
                keys = histories * len(words) + rows[:, -1]
                model.levels.append(_sort_level(Level(keys, *weights)))
        return model

    @property
    def order(self) -> int:
        return len(self.levels)

    def tables(self) -> list[Table]:
        tables, rows = [], np.zeros((1, 0), np.int32)
        for keys, *weights in self.levels:
            histories, words = np.divmod(keys, len(self.words))
            rows = np.column_stack([rows.take(histories, 0), words.astype(np.int32)])
            tables.append(Table(rows, *weights))
        return tables

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The places [N] of n-grams [N, n] in their level, or -1."""
        if not rows.shape[1]:
            return np.zeros(len(rows), np.int64)
        places = rows[:, 0].astype(np.int64)
        for level, words in zip(self.levels[1:], rows.T[1:], strict=False):
            keys = places * len(self.words) + words
            places = level.keys.searchsorted(keys)
            places[np.append(level.keys, 0)[places] != keys] = -1
            places[places == len(level.keys)] = -1
        return places

    def score(self, rows: np.ndarray) -> np.ndarray:
        """log10 P [N] of the last word of each row [N, n], given those before it."""
        rows = rows[:, -self.order :]
        order, places = rows.shape[1], self.find(rows)
        scores, absent = np.append(self.levels[order - 1].log_probabilities, 0)[places], places < 0
        if absent.any():
            backoffs = np.append(self.levels[order - 2].backoffs, 0)[self.find(rows[absent, :-1])]
            scores[absent] = backoffs + self.score(rows[absent, 1:])
        return scores

    def with_words(self, words: list[str], log_probability: float = NEVER) -> "NgramModel":
        """Numbered as `words` is, less the words that it lacks. A new word gets a unigram."""
        return self.of(words, self.tables(), self.words, log_probability)


def _sort_level(level: Level) -> Level:
    order = level.keys.argsort(kind="stable")
    if not np.diff(level.keys[order]).all():
        order = np.lexsort(level[::-1])
        order = order[np.diff(level.keys[order], append=-1) != 0]
    return Level(*(part[order] for part in level))


def estimate_ngrams(sentences: Iterable[Sequence[str]], order: int = 3) -> NgramModel:
    """Interpolated Kneser-Ney with one discount for each order, in back-off form."""
    if order < 1:
        raise InputError(f"a language model's order must be at least 1, not {order}")
    numbers: dict[str, int] = defaultdict(lambda: len(numbers))
    numbers |= {mark: number for number, mark in enumerate(MARKS)}
    marked = chain.from_iterable((START, *sentence, END) for sentence in sentences)
    text = np.fromiter(map(numbers.__getitem__, marked), np.int64)
    if not len(text):
        raise InputError("there is no text to estimate a language model from")
    words = MARKS + sorted(numbers.keys() - {*MARKS})
    text = np.argsort([numbers[word] for word in words])[text]
    (unigrams, *higher), size = _kneser_ney_counts(text, len(words), order), len(words)
    probabilities = unigrams.counts / unigrams.counts.sum()
    levels = [Level(unigrams.keys, np.log10(probabilities.clip(min=10**NEVER)), np.zeros(size))]
    for keys, counts, endings in higher:
        histories, below, discount = keys // size, len(probabilities), _discount(counts)
        totals, kinds = (np.bincount(histories, each, below) for each in (counts, None))
        backoffs = np.where(kinds > 0, discount * kinds / totals.clip(min=1), 1.0)
        lower = backoffs[histories] * probabilities[endings]
        probabilities = (counts - discount) / totals[histories] + lower
        levels[-1] = levels[-1]._replace(backoffs=np.log10(backoffs))
        levels.append(Level(keys, np.log10(probabilities), np.zeros(len(keys))))
    return NgramModel(words, levels)


class _Counted(NamedTuple):
    keys: np.ndarray  # [N], as in a `Level`
    counts: np.ndarray  # [N]
    endings: np.ndarray  # [N]: the place, in the level below, of each without its first word


def _kneser_ney_counts(text: np.ndarray, size: int, order: int) -> list[_Counted]:
    """Occurrences at the top order and at a sentence's start; elsewhere, distinct left words."""
    counts = np.bincount(text[text != START_NUMBER], minlength=size)
    levels, is_opening = (
        [_Counted(np.arange(size), counts, counts)],
        np.arange(size) == START_NUMBER,
    )
    places = text  # of the n-gram that ends with each word, or -1
    for _ in range(1, order):
        ends = 1 + np.flatnonzero((places[:-1] >= 0) & (text[1:] != START_NUMBER))
        if not len(ends):
            break
        keys, own = np.unique(places[ends - 1] * size + text[ends], return_inverse=True)
        endings = np.empty_like(keys)
        endings[own] = places[ends]
        lefts = np.bincount(endings, minlength=len(is_opening))
        levels[-1] = levels[-1]._replace(counts=np.where(is_opening, levels[-1].counts, lefts))
        levels.append(_Counted(keys, np.bincount(own), endings))
        places, is_opening = np.full_like(text, -1), is_opening[keys // size]
        places[ends] = own
    return levels


def _discount(counts: np.ndarray) -> float:
    """Ney's estimate n1 / (n1 + 2 n2), kept away from 0 and 1 for tiny texts."""
    once, twice = int((counts == 1).sum()), int((counts == 2).sum())
    return min(max(once / max(1, once + 2 * twice), 0.1), 0.95)
