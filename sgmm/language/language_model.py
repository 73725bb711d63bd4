"""Back-off n-gram models as sorted arrays, and their estimation from text."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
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

    @classmethod
    def from_ngrams(cls, ngrams: Sequence[Mapping[Ngram, tuple[float, float]]]) -> "NgramModel":
        named = {word for level in ngrams for ngram in level for word in ngram}
        numbers = {word: number for number, word in enumerate(MARKS + sorted(named - {*MARKS}))}
        tables = []
        for order, level in enumerate(ngrams, 1):
            rows = np.fromiter((numbers[word] for ngram in level for word in ngram), np.int32)
            weights = np.array([*level.values()], float).reshape(-1, 2)
            tables.append(Table(rows.reshape(-1, order), *weights.T))
        return cls.of([*numbers], tables, [*numbers])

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
    counts = _kneser_ney_counts(sentences, order)
    if not counts[0]:
        raise InputError("there is no text to estimate a language model from")
    total = counts[0].total()
    probabilities = [{ngram: count / total for ngram, count in counts[0].items()}]
    backoffs: dict[Ngram, float] = {}
    for level in filter(None, counts[1:]):
        discount = _discount(level)
        totals: Counter[Ngram] = Counter()
        freed: dict[Ngram, float] = defaultdict(float)
        for ngram, count in level.items():
            totals[ngram[:-1]] += count
            freed[ngram[:-1]] += discount
        backoffs |= {history: freed[history] / totals[history] for history in totals}
        lower, own = probabilities[-1], {}
        for ngram, count in level.items():
            history = ngram[:-1]
            own[ngram] = (count - discount) / totals[history] + backoffs[history] * lower[ngram[1:]]
        probabilities.append(own)
    probabilities[0][(START,)] = 10**NEVER
    levels = [
        {each: (math.log10(level[each]), math.log10(backoffs.get(each, 1.0))) for each in level}
        for level in probabilities
    ]
    return NgramModel.from_ngrams(levels)


def _kneser_ney_counts(sentences: Iterable[Sequence[str]], order: int) -> list[Counter[Ngram]]:
    """Occurrences at the top order and at a sentence's start; elsewhere, distinct left words."""
    counts: list[Counter[Ngram]] = [Counter() for _ in range(order)]
    for sentence in sentences:
        words = (START, *sentence, END)
        for end in range(2, len(words) + 1):
            ngram = words[max(0, end - order) : end]
            counts[len(ngram) - 1][ngram] += 1
    for level in range(order - 1, 0, -1):
        counts[level - 1].update(ngram[1:] for ngram in counts[level])
    return counts


def _discount(counts: Counter[Ngram]) -> float:
    """Ney's estimate n1 / (n1 + 2 n2), kept away from 0 and 1 for tiny texts."""
    frequency = Counter(counts.values())
    estimate = frequency[1] / max(1, frequency[1] + 2 * frequency[2])
    return min(max(estimate, 0.1), 0.95)
