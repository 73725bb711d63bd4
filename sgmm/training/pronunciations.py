"""Reading the words back out of an alignment: where each begins, and how it was pronounced."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sgmm.hmm.model import HMM
from sgmm.hmm.pauses import PauseModel
from sgmm.hmm.topology import FIRST, LAST, SILENCE
from sgmm.language.choices import WordArc, word_arcs
from sgmm.language.lexicon import Lexicon

PAUSE_PRIOR = 4.0  # occurrences that hold a word's probability of a pause toward the usual one
ODDS_STEP, MOST_STEPS = 4.0, 2


class Spoken(NamedTuple):
    """A word, and the phones of an alignment that it took."""

    word: str
    variant: int  # its place among the word's pronunciations
    start: int
    stop: int


def find_spoken(hmm: HMM, states: np.ndarray, transcript: Sequence[str]) -> list[Spoken]:
    """The words of an alignment [T] to this transcript; none, if it failed."""
    starts = hmm.tree.phone_starts(states)
    phones = tuple(hmm.tree.phones[states[starts]].tolist())
    arcs, nodes = word_arcs(transcript)
    leaving = {node: list[WordArc]() for node in range(nodes)}
    for arc in arcs:
        leaving[arc.source].append(arc)
    # Depth first, over pairs of a node among the words and a count of phones that are used up.
    pending: list[tuple[int, int, tuple[Spoken, ...]]] = [(0, 0, ())]
    seen = set()
    while pending:
        node, start, words = pending.pop()
        if (node, start) in seen:
            continue
        seen.add((node, start))
        if node == len(transcript) and start == len(phones):
            return list(words)
        if phones[start : start + 1] == (SILENCE,):
            pending.append((node, start + 1, words))
        for arc in leaving[node]:
            for variant, (spelling, _) in enumerate(hmm.vocabulary.spellings(arc.word)):
                if phones[start : (stop := start + len(spelling))] == spelling:
                    pending.append(
                        (arc.target, stop, (*words, Spoken(arc.word, variant, start, stop)))
                    )
    return []


def phone_places(words: Sequence[Spoken], phones: int) -> np.ndarray:
    """The place [phones] of each phone in its word."""
    places = np.zeros(phones, np.int64)
    places[[word.start for word in words]] |= FIRST
    places[[word.stop - 1 for word in words]] |= LAST
    return places


def weigh_pronunciations(lexicon: Lexicon, utterances: Iterable[Sequence[Spoken]]) -> Lexicon:
    """Each variant's count, plus its old probability, over that of the word's most usual one."""
    counts = Counter((each.word, each.variant) for words in utterances for each in words)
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
