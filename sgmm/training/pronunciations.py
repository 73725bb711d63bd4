"""Reading the words back out of an alignment: where each begins, and how it was pronounced."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sgmm.alignment.forced import FIRST_WORD
from sgmm.hmm.model import HMM
from sgmm.hmm.pauses import PauseModel
from sgmm.language.choices import word_arcs
from sgmm.language.lexicon import Lexicon

PAUSE_PRIOR = 4.0  # occurrences that hold a word's probability of a pause toward the usual one
ODDS_STEP, MOST_STEPS = 4.0, 2


class Spoken(NamedTuple):
    """A word, and the phones of an alignment that it took."""

    word: str
    variant: int  # its place among the word's pronunciations
    start: int
    stop: int


def spoken_words(
    hmm: HMM, states: np.ndarray, labels: np.ndarray, transcript: Sequence[str]
) -> list[Spoken]:
    """The words of an alignment [T], by the labels that Viterbi gave its phones."""
    phones = tuple(hmm.tree.phones[states[hmm.tree.phone_starts(states)]].tolist())
    arcs, starts = word_arcs(transcript)[0], np.flatnonzero(np.diff(labels, prepend=-1))
    words, spans = [], pairwise([*starts.tolist(), len(labels)])
    for label, (start, stop) in zip(labels[starts].tolist(), spans, strict=True):
        if label >= FIRST_WORD:
            word = arcs[label - FIRST_WORD].word
            spellings = [each for each, _ in hmm.vocabulary.spellings(word)]
            words.append(Spoken(word, spellings.index(phones[start:stop]), start, stop))
    return words


def weigh_pronunciations(lexicon: Lexicon, utterances: Iterable[Sequence[Spoken]]) -> Lexicon:
    """Each variant's count, plus its old probability, over that of the word's most usual one."""
    counts = Counter(each[:2] for words in utterances for each in words)
    entries = dict(lexicon.pronunciations)
    for word in {word for word, _ in counts} & entries.keys():
        weights = [counts[word, n] + each.probability for n, each in enumerate(entries[word])]
        pairs = zip(entries[word], weights, strict=True)
        entries[word] = [replace(each, probability=own / max(weights)) for each, own in pairs]
    return replace(lexicon, pronunciations=entries)


def count_pauses(utterances: Iterable[Sequence[Spoken]]) -> PauseModel:
    """Between two words, by the first of them (Chen et al., 2015).

    A word's odds are rounded to the usual ones times a power of ODDS_STEP, so that few differ.
    """
    pairs = [pair for words in utterances for pair in pairwise(words)]
    seen = Counter(one.word for one, _ in pairs)
    paused = Counter(one.word for one, other in pairs if one.stop < other.start)
    usual = (paused.total() + 1) / (seen.total() + 2)
    usual_odds, after = usual / (1 - usual), {}
    for word in sorted(seen):
        own = (paused[word] + PAUSE_PRIOR * usual) / (seen[word] + PAUSE_PRIOR)
        steps = round(math.log(own / (1 - own) / usual_odds, ODDS_STEP))
        if steps:
            odds = usual_odds * ODDS_STEP ** max(-MOST_STEPS, min(steps, MOST_STEPS))
            after[word] = odds / (1 + odds)
    return PauseModel(usual, after)
