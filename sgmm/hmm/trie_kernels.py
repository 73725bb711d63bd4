"""Reading a packed n-gram model during the search, with look-ahead.

A graph of the lexicon has the unigram model's costs. Its labels mark the branches of the tree of
pronunciations, and its leaves. With m(h, b) the probability after history h of all the words
beyond branch b, a path that has reached b has paid -log m(h, b): `cross` adds what that differs by
from the unigram cost. At a leaf the path has paid just for its word. Where no n-gram of h lies
beyond a branch, h backs off there, so that paths meet as soon as the model cannot tell them apart.

As in a static graph, a word pays no more than backing off would cost it. That changes nothing in
an interpolated model. Others list many n-grams below their back-off, and recognise worse by them.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from sgmm.ops.cpu.compiling import borrowing, in_line, inlined, records

CODE_BITS = 8
WORD_BITS = 32
EMPTY = 0  # the history of no words
END_LABEL = -1  # on the arcs that end a sentence
PARENT, LEAF_WORD, FIRST_RUN, STOP_RUN = range(4)  # A label's columns. A branch has word 0.
# What crossing a label gives, or under a negative history the mass of its own n-grams.
MEMO = records(history="i4", label="i4", next_history="i4", value="f4")
FEW = 8  # n-grams that are quicker to add up again than to remember
LEAST = 1e-300


class TrieArrays(NamedTuple):
    ngrams: np.ndarray
    ngram_width: int
    histories: np.ndarray
    history_width: int
    marks: np.ndarray
    ranks: np.ndarray  # the marks before each word of them
    shorter: np.ndarray  # [H]: each history's longest ending that is a history too
    probabilities: np.ndarray  # by code, and not as logarithms
    backoffs: np.ndarray


class LookAhead(NamedTuple):
    """Label 0 is the root. Leaves are above it, and branches are counted back from the end."""

    trie: TrieArrays
    labels: np.ndarray  # [B, 4] int32
    runs: np.ndarray  # [R, 2] int32: the words beyond each branch, as sorted ranges
    masses: np.ndarray  # [B] float64: their unigram probability
    start: int  # the history of a sentence's first word


@borrowing
def _field(packed: np.ndarray, width: int, place: int) -> int:
    bit = uint64(place * width)
    word = bit >> uint64(5)
    pair = uint64(uint32(packed[word])) | uint64(uint32(packed[word + uint64(1)])) << uint64(32)
    return int64(pair >> (bit & uint64(31))) & (1 << width) - 1


@borrowing
def _first_from(ngrams: np.ndarray, width: int, first: int, stop: int, word: int) -> int:
    """The first of these n-grams whose word is at least `word`, or `stop`."""
    while first < stop:
        middle = (first + stop) >> 1
        if _field(ngrams, width, middle) >> CODE_BITS < word:
            first = middle + 1
        else:
            stop = middle
    return first


@inlined
def _history(trie: TrieArrays, history: int) -> tuple[int, int, int]:
    """Its first n-gram, the end of them, and the code of its back-off weight."""
    own = _field(trie.histories, trie.history_width, history)
    stop = _field(trie.histories, trie.history_width, history + 1) >> CODE_BITS
    return own >> CODE_BITS, stop, own & (1 << CODE_BITS) - 1


@inlined
def _as_history(trie: TrieArrays, ngram: int) -> int:
    """EMPTY if the n-gram is not one."""
    bits, shift = int64(trie.marks[ngram >> 5]), ngram & 31
    if not bits >> shift & 1:
        return EMPTY
    bits &= (2 << shift) - 1
    bits -= bits >> 1 & 0x55555555
    bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333)
    return trie.ranks[ngram >> 5] + ((bits + (bits >> 4) & 0x0F0F0F0F) * 0x01010101 >> 24 & 255)


@borrowing
def follow(trie: TrieArrays, history: int, word: int) -> tuple[int, float, float, bool]:
    """The history after a word, its probability, its best, and whether this history lists it.

    The best is the greatest among all orders, as if backing off were allowed past a listed word.
    """
    after, probability, best, weight = EMPTY, 0.0, LEAST, 1.0
    is_own, own = False, history
    while True:
        first, stop, code = _history(trie, history)
        ngram = _first_from(trie.ngrams, trie.ngram_width, first, stop, word) if history else word
        entry = _field(trie.ngrams, trie.ngram_width, ngram) if ngram < stop else -1
        if entry >> CODE_BITS == word:
            found = weight * trie.probabilities[entry & (1 << CODE_BITS) - 1]
            probability, best = probability or found, max(best, found)
            after, is_own = after or _as_history(trie, ngram), is_own or history == own
        if history == EMPTY:
            return after, probability, best, is_own
        weight *= trie.backoffs[code]
        history = int64(trie.shorter[history])


@borrowing
def link_histories(trie: TrieArrays, ngrams: int) -> None:
    """Fill `shorter`, given how many n-grams are below the highest order."""
    owner, count = 0, 0
    for ngram in range(ngrams):
        if trie.marks[ngram >> 5] >> (ngram & 31) & 1:
            count += 1
            while _history(trie, owner)[1] <= ngram:
                owner += 1
            if owner != EMPTY:
                word = _field(trie.ngrams, trie.ngram_width, ngram) >> CODE_BITS
                if trie.shorter[owner] == EMPTY:
                    trie.shorter[count] = _as_history(trie, word)
                else:
                    trie.shorter[count] = follow(trie, int64(trie.shorter[owner]), word)[0]


@inlined
def _memo_row(memo: np.ndarray, history: int, label: int) -> Any:
    """Sibling labels are neighbours, and are asked for together."""
    return memo[uint32(((history * 0x9E3779B1 >> 9) + label) & len(memo) - 1)]


@inlined
def _own_mass(model: LookAhead, memo: np.ndarray, history: int, branch: int) -> float:
    """The probability of a history's own n-grams beyond a branch."""
    ngrams, width, runs = model.trie.ngrams, model.trie.ngram_width, model.runs
    ngram, stop, _ = _history(model.trie, history)
    is_long, row = stop - ngram > FEW, _memo_row(memo, -history, branch)
    if is_long and row.history == -history and row.label == branch:
        return np.float64(row.value)
    total = 0.0
    run, last_run = model.labels[branch, FIRST_RUN], model.labels[branch, STOP_RUN]
    while ngram < stop and run < last_run:
        entry = _field(ngrams, width, ngram)
        if entry >> CODE_BITS >= runs[run, 1]:
            run += 1
        elif entry >> CODE_BITS < runs[run, 0]:
            ngram = _first_from(ngrams, width, ngram + 1, stop, int64(runs[run, 0]))
        else:
            # Above zero even in float32, because zero means that the history may back off.
            total += max(model.trie.probabilities[entry & (1 << CODE_BITS) - 1], 1e-37)
            ngram += 1
    mass = np.float32(total)
    if is_long:
        row.history, row.label, row.value = -history, branch, mass
    return np.float64(mass)


@borrowing
def _gain(model: LookAhead, memo: np.ndarray, history: int, branch: int) -> tuple[int, float]:
    """The history that matters beyond a branch, and m(h, b) over the unigram model's."""
    kept, total, weight = EMPTY, 0.0, 1.0
    while history != EMPTY:
        mass = _own_mass(model, memo, history, branch)
        if mass > 0 and kept == EMPTY:
            kept = history
        total += weight * mass
        weight *= model.trie.backoffs[_history(model.trie, history)[2]]
        history = int64(model.trie.shorter[history])
    return kept, max(total / model.masses[branch] + weight, LEAST)


@borrowing
def _cross(model: LookAhead, memo: np.ndarray, history: int, label: int) -> None:
    """Leave in the memo the history after a label, and the cost to add there."""
    parent, word = int64(model.labels[label, PARENT]), int64(model.labels[label, LEAF_WORD])
    if word:
        after, _, best, _ = follow(model.trie, history, word)
        gain = best / model.masses[label]
    else:
        after, gain = _gain(model, memo, history, label)
    paid = _gain(model, memo, history, parent)[1] if parent else 1.0
    row = _memo_row(memo, history, label)
    row.history, row.label, row.value = history, label, np.log(paid) - np.log(gain)
    row.next_history = EMPTY if label == END_LABEL else after


@in_line
def crossing(model: LookAhead, memo: np.ndarray, history: int, label: int) -> Any:
    """The row of MEMO for a label after a history. The next call may write over it."""
    row = _memo_row(memo, history, label)
    if row.history != history or row.label != label:
        _cross(model, memo, history, label)
    return row


@borrowing
def add_crossing_costs(
    model: LookAhead, memo: np.ndarray, histories: np.ndarray, labels: np.ndarray, costs: np.ndarray
) -> None:
    for link in range(len(labels)):
        if labels[link]:
            costs[link] += crossing(model, memo, int64(histories[link]), int64(labels[link])).value
