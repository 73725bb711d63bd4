"""The best path through a sentence, by trying every one."""

import itertools
import math

import numpy as np

from sgmm.hmm.topology import SILENCE
from sgmm.hmm.tree import LEAF


def state_in_context(tree, root, left, right):
    side, question, yes, no = tree.nodes[root]
    if side == LEAF:
        return question
    answer = tree.questions[question, (left, right)[side]]
    return state_in_context(tree, yes if answer else no, left, right)


def state_sequences(hmm, words):
    pauses = [(), (SILENCE,)]
    choices = [pauses]
    for word in words:
        choices += [[phones for phones, _ in hmm.vocabulary.spellings(word)], pauses]
    for parts in itertools.product(*choices):
        phones = [SILENCE, *itertools.chain(*parts), SILENCE]
        yield [
            state_in_context(hmm.tree, 3 * phone + position, left, right)
            for left, phone, right in zip(phones, phones[1:], phones[2:], strict=False)
            for position in range(3)
        ]


def best_alignment(hmm, scores, words):
    """The log-probability and states of the best, among every way to share out the frames."""
    best, frames = (-math.inf, None), len(scores)
    stay = hmm.stay_probabilities.astype(float)
    for states in filter(None, state_sequences(hmm, words)):
        for cuts in itertools.combinations(range(1, frames), len(states) - 1):
            lengths = np.diff([0, *cuts, frames])
            path = np.repeat(states, lengths)
            total = scores[np.arange(frames), path].sum()
            total += ((lengths - 1) * np.log(stay[states]) + np.log(1 - stay[states])).sum()
            best = max(best, (total, path.tolist()), key=lambda pair: pair[0])
    return best
