"""Back-off n-gram models, and their estimation from text."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sgmm.errors import InputError

START, END = "<s>", "</s>"
NEVER = -99.0  # ARPA's log10 of zero

Ngram = tuple[str, ...]


@dataclass(frozen=True)
class NgramModel:
    """`ngrams[n - 1]` maps each n-gram to its log10 probability and log10 back-off weight."""

    ngrams: list[dict[Ngram, tuple[float, float]]]
    dropped_words: int = 0  # distinct words of an ARPA file that the lexicon lacks

    @property
    def order(self) -> int:
        return len(self.ngrams)

    def log_probability(self, word: str, history: Sequence[str]) -> float:
        """log10 P(word | history)."""
        context = tuple(history)[max(0, len(history) - self.order + 1) :]
        penalty = 0.0
        while (entry := self.ngrams[len(context)].get((*context, word))) is None:
            if not context:
                return NEVER
            penalty += self.ngrams[len(context) - 1].get(context, (0.0, 0.0))[1]
            context = context[1:]
        return penalty + entry[0]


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
        lower = probabilities[-1]
        probabilities.append(
            {
                ngram: (count - discount) / totals[ngram[:-1]]
                + backoffs[ngram[:-1]] * lower[ngram[1:]]
                for ngram, count in level.items()
            }
        )
    probabilities[0][(START,)] = 10**NEVER
    return NgramModel(
        [
            {
                ngram: (math.log10(probability), math.log10(backoffs.get(ngram, 1.0)))
                for ngram, probability in sorted(level.items())
            }
            for level in probabilities
        ]
    )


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
