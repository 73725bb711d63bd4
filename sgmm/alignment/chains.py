"""The graphs of a batch of transcripts, in flat arrays, with no loop over phones or states.

A graph of phones comes first. Each phone then has a unit for each pair of neighbours that it can
have, and a unit is three nodes. So a path says which word each of its phones belongs to.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch

from sgmm.alignment.forced import FIRST_WORD, PAUSE
from sgmm.features.maps import on_device
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import FIRST, LAST, POSITIONS, SILENCE, Vocabulary
from sgmm.language.choices import word_arcs
from sgmm.ops.paths import IMPOSSIBLE, Chains

EDGE = 0  # the label of the silence that stands for a transcript's start and its end


class PhoneGraphs(NamedTuple):
    """P phones, and L links that each lead to a later one."""

    owners: np.ndarray  # [P]: the transcript
    phones: np.ndarray  # [P]
    places: np.ndarray  # [P], in its word
    labels: np.ndarray  # [P]: EDGE, PAUSE, or FIRST_WORD + the word's place among `word_arcs`
    sources: np.ndarray  # [L]
    targets: np.ndarray  # [L]
    costs: np.ndarray  # [L]


class StateGraphs(NamedTuple):
    """The fields of `Chains`, with states for columns; and the label of each unit's phone."""

    sizes: list[int]
    states: np.ndarray
    stays: np.ndarray
    initial: np.ndarray
    final: np.ndarray
    offsets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    labels: np.ndarray  # [N / POSITIONS]

    def chains(self, device: torch.device, columns: np.ndarray | None = None) -> Chains:
        columns = self.states if columns is None else columns
        return Chains(self.sizes, *(on_device(part, device) for part in (columns, *self[2:-1])))


def phone_graphs(
    transcripts: Sequence[Sequence[str]], vocabulary: Vocabulary, pause: float
) -> PhoneGraphs:
    """The words by any of their pronunciations, with a pause of this probability around each."""
    pieces = [list(_pieces(words, vocabulary)) for words in transcripts]
    *columns, spellings = zip(*chain(*pieces), strict=True)
    starts, ends, labels, costs = map(np.array, columns)
    owners = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    before, after = _matches(owners << 32 | ends, owners << 32 | starts)
    before, after = before[before != after], after[before != after]  # A pause comes only once.
    unpaused = np.where(labels[before] == PAUSE, 0, -math.log(1 - pause))
    between = np.where(labels[after] == PAUSE, -math.log(pause), unpaused + costs[after])

    lengths = np.fromiter(map(len, spellings), np.int64)
    lasts = lengths.cumsum() - 1
    firsts, places = lasts + 1 - lengths, np.zeros(lasts[-1] + 1, np.int64)
    places[firsts[labels >= FIRST_WORD]] |= FIRST
    places[lasts[labels >= FIRST_WORD]] |= LAST
    inner = np.delete(np.arange(len(places)), lasts)
    return PhoneGraphs(
        owners.repeat(lengths),
        np.fromiter(chain(*spellings), np.int64),
        places,
        labels.repeat(lengths),
        np.concatenate([inner, lasts[before]]),
        np.concatenate([inner + 1, firsts[after]]),
        np.concatenate([np.zeros(len(inner)), between]),
    )


def _pieces(
    words: Sequence[str], vocabulary: Vocabulary
) -> Iterator[tuple[int, int, int, float, tuple[int, ...]]]:
    """The start, end, label, cost and phones of each way along an arc, and of each node's pause."""
    (arcs, nodes), silence, paused = word_arcs(words), (SILENCE,), set()
    yield nodes, 0, EDGE, 0.0, silence
    for label, (source, target, word, _) in enumerate(arcs, FIRST_WORD):
        if source not in paused:
            paused.add(source)
            yield source, source, PAUSE, 0.0, silence
        for phones, cost in vocabulary.spellings(word):
            yield source, target, label, cost, phones
    yield len(words), len(words), PAUSE, 0.0, silence
    yield len(words), nodes + 1, EDGE, 0.0, silence


def state_graphs(graphs: PhoneGraphs, hmm: HMM, weight: float = 1.0) -> StateGraphs:
    """Apply context and topology, with pronunciations and pauses `weight` times as costly."""
    tree, (owners, phones, places, labels, sources, targets, costs) = hmm.tree, graphs
    into, onward = _matches(targets, sources)
    middles, base = targets[into], tree.num_phones
    neighbours = phones[sources[into]] * base + phones[targets[onward]]
    keys = middles * base**2 + neighbours * tree.asks_neighbours[phones[middles]]
    keys, units = np.unique(keys, return_inverse=True)
    own, left, right = np.unravel_index(keys, (len(phones), base, base))
    roots = POSITIONS * phones[own, None] + np.arange(POSITIONS)
    contexts = np.broadcast_arrays(roots, left[:, None], right[:, None], places[own, None])
    states = tree.find(np.stack(contexts, 2).reshape(-1, 4))

    # The units that each link can leave and enter, as their last and their first nodes.
    count, (stay, enter), bonuses = len(states), hmm.transitions, -weight * costs
    exits, lasts = np.divmod(np.unique(onward * count + POSITIONS * (units + 1) - 1), count)
    entries, firsts = np.divmod(np.unique(into * count + POSITIONS * units), count)
    initial, final = np.full((2, count), IMPOSSIBLE)
    begins, ends = labels[sources[entries]] == EDGE, labels[targets[exits]] == EDGE
    initial[firsts[begins]] = bonuses[entries[begins]] - enter[states[firsts[begins]]]
    final[lasts[ends]] = bonuses[exits[ends]]
    leaving, entering = _matches(exits, entries)
    inner = np.flatnonzero(np.arange(count) % POSITIONS)
    arc_targets = np.concatenate([inner, firsts[entering]])
    order = arc_targets.argsort(kind="stable")
    weights = np.concatenate([np.zeros(len(inner)), bonuses[exits[leaving]]])
    return StateGraphs(
        (POSITIONS * np.bincount(owners[own])).tolist(),
        states,
        -stay[states],
        initial.astype(np.float32),
        final.astype(np.float32),
        np.append(0, np.bincount(arc_targets, minlength=count).cumsum()).astype(np.int32),
        np.concatenate([inner - 1, lasts[leaving]])[order].astype(np.int32),
        (weights - enter[states[arc_targets]])[order].astype(np.float32),
        labels[own].astype(np.int32),
    )


def _matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of places at which the two arrays hold the same key."""
    order = right.argsort(kind="stable")
    low, high = (right[order].searchsorted(left, side) for side in ("left", "right"))
    rows = np.repeat(np.arange(len(left)), high - low)
    return rows, order[np.arange(len(rows)) + (high - (high - low).cumsum())[rows]]
