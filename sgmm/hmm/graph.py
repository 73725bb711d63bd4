"""Graphs of phones, and their expansion into graphs of tied states with cross-word context."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sgmm.hmm.topology import PLACE_SHIFT, PLACES, POSITIONS, SILENCE
from sgmm.hmm.tree import Tree, find_state
from sgmm.hmm.trie_kernels import LookAhead
from sgmm.ops.cpu.compiling import kernel

TARGET, LABEL, WORD, COST = range(4)  # An arc's columns. The cost is a float32's bits.
NO_PHONE = -1
JUNCTION = -1
START, FINAL = 0, 1
_PHONE = (1 << PLACE_SHIFT) - 1  # a label's bits but for the place
_BITS = 20  # for each state of a sort key
_integer: Any = np.int64  # Given a bare literal, numba would compile each callee once more for it.


class PhoneGraph(NamedTuple):
    """An arc's label is a phone with its place, or NO_PHONE. Its word is 0 where it has none."""

    offsets: np.ndarray  # [N + 1] int32: each node's arcs
    arcs: np.ndarray  # [A, 4] int32
    final_costs: np.ndarray  # [N] float32, infinite where the node is not final
    start: int


@dataclass(frozen=True)
class StateGraph:
    """An HCLG graph whose self-loops and transition costs are left to the search.

    An arc's label is the state that its target emits. A negative label marks a junction, which
    emits nothing: JUNCTION minus the most junctions that can lead straight up to it.

    With `look_ahead`, an arc's word is one of its labels, and the search adds the n-grams' costs.
    """

    offsets: np.ndarray  # [N + 1] int32
    arcs: np.ndarray  # [A, 4] int32
    look_ahead: LookAhead | None = None


def expand(graph: PhoneGraph, tree: Tree, pushes: bool = True) -> StateGraph:
    """Apply context and topology (H∘C), sharing the common starts and ends of state sequences.

    If it `pushes`, a cost may come a few states before its label, for the search to meet it early.
    """
    most = int(np.diff(graph.offsets).max()) + 1
    if not tree.asks_places:  # Places would only keep equal junctions apart.
        graph = graph._replace(arcs=graph.arcs.copy())
        graph.arcs[graph.arcs[:, LABEL] != NO_PHONE, LABEL] &= _PHONE
    nodes, arcs = _expand(*graph, most, tree.nodes, tree.questions, tree.left_classes, pushes)
    numbers = np.full(len(nodes), -1, np.int32)
    order = _shortcut(nodes, arcs, numbers)
    labels = nodes[:, 0].copy()
    _deepen(nodes, arcs, order[labels[order] < 0], labels)
    first, sizes = nodes[order, 1], nodes[order, 2] - nodes[order, 1]
    offsets = np.append(np.int32(0), sizes.cumsum(dtype=np.int32))
    arcs = arcs.take(np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], sizes), 0)
    arcs[:, LABEL], arcs[:, TARGET] = labels[arcs[:, TARGET]], numbers[arcs[:, TARGET]]
    return StateGraph(offsets, arcs)


# Kernels copy element by element, because numba takes seconds to compile a slice assignment.
@kernel
def copy_row(source: np.ndarray, row: int, target: np.ndarray, to_row: int) -> None:
    for column in range(source.shape[1]):
        target[to_row, column] = source[row, column]


@kernel
def with_room(rows: np.ndarray, needed: int) -> np.ndarray:
    if needed <= len(rows):
        return rows
    larger = np.empty((needed + needed // 2, rows.shape[1]), rows.dtype)
    for row in range(len(rows)):
        copy_row(rows, row, larger, row)
    return larger


@kernel
def _expand(
    offsets: np.ndarray,
    phone_arcs: np.ndarray,
    final_costs: np.ndarray,
    start: int,
    most: int,
    tree: np.ndarray,
    questions: np.ndarray,
    left_classes: np.ndarray,
    pushes: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes [N, 3] as (state, first arc, end of arcs), and arcs without their labels.

    A junction stands for a phone node, with a phone still to be spoken, its place, and the phone
    before it. The next arc's phone is the right context that it was waiting for.
    """
    nothing = len(left_classes)  # waits at the start
    base = nothing + 1
    nodes, arcs = np.zeros((256, 3), np.int32), np.empty((256, 4), np.int32)
    nodes[START, 0] = nodes[FINAL, 0] = JUNCTION
    num_nodes, num_arcs = _integer(2), _integer(0)
    first_key = ((start * base + SILENCE) * base + nothing) * PLACES
    junctions, shared = {first_key: _integer(START)}, {_integer(0): _integer(0)}
    pending = [first_key]
    ways, keys = np.zeros((most, 4), np.int32), np.zeros(most, np.int64)
    way_costs, phone_costs = ways.view(np.float32), phone_arcs.view(np.float32)
    while pending:
        key = pending.pop()
        own_place, own = key % PLACES, key // PLACES
        source, left, phone = own // base // base, own // base % base, own % base
        count = _integer(0)
        nodes = with_room(nodes, num_nodes + 4 * most)
        arcs = with_room(arcs, num_arcs + 4 * most)
        for arc in range(offsets[source], offsets[source + 1] + np.isfinite(final_costs[source])):
            if arc == offsets[source + 1]:
                right, target, word, cost = SILENCE, FINAL, 0, final_costs[source]
            else:
                right, word, cost = (
                    phone_arcs[arc, LABEL],
                    phone_arcs[arc, WORD],
                    phone_costs[arc, COST],
                )
                context = (left * base + phone) * PLACES + own_place
                if right != NO_PHONE:
                    right, next_place = right & _PHONE, right >> PLACE_SHIFT
                    context = left_classes[right, SILENCE if phone == nothing else phone]
                    context = (context * base + right) * PLACES + next_place
                reached = phone_arcs[arc, TARGET] * base * base * PLACES + context
                target = junctions.setdefault(reached, num_nodes)
                if target == num_nodes:
                    nodes[target, 0] = JUNCTION
                    num_nodes += 1
                    pending.append(reached)
            states = -1  # speaks nothing
            if right != NO_PHONE and phone != nothing:
                states = 0
                for root in range(POSITIONS * phone, POSITIONS * (phone + 1)):
                    states = states << _BITS | find_state(
                        tree, questions, root, left, right, own_place
                    )
            place, count = count, count + 1
            while place and keys[place - 1] > states:
                copy_row(ways, place - 1, ways, place)
                keys[place], place = keys[place - 1], place - 1
            ways[place, TARGET], ways[place, WORD], way_costs[place, COST] = target, word, cost
            keys[place] = states
        for _ in range(POSITIONS):
            count, num_nodes, num_arcs = _fold(
                ways, keys, count, nodes, num_nodes, arcs, num_arcs, shared, pushes
            )
        junction = junctions[key]
        nodes[junction, 1], nodes[junction, 2] = num_arcs, num_arcs + count
        for way in range(count):
            copy_row(ways, way, arcs, num_arcs + way)
        num_arcs += count
    return nodes[:num_nodes], arcs[:num_arcs]


@kernel
def _fold(
    ways: np.ndarray,
    keys: np.ndarray,
    count: int,
    nodes: np.ndarray,
    num_nodes: int,
    arcs: np.ndarray,
    num_arcs: int,
    shared: dict[int, int],
    pushes: bool,
) -> tuple[int, int, int]:
    """Replace each run of ways with equal states by one way, to a node for their last state.

    The cheapest cost is pushed onto the new way. Nodes with the same state and arcs are shared
    through a 64-bit hash.
    """
    costs = ways.view(np.float32)
    first = 0
    while first < count and keys[first] < 0:
        first += 1
    kept = first
    while first < count:
        stop, least = first, np.float32(np.inf if pushes else 0)
        while stop < count and keys[stop] == keys[first]:
            stop, least = stop + 1, min(least, costs[stop, COST])
        state = keys[first] & (1 << _BITS) - 1
        digest = state + 1
        for way in range(first, stop):
            costs[way, COST] -= least
            for part in (ways[way, TARGET], ways[way, WORD], np.int32(costs[way, COST] * 1024)):
                digest = digest * 0x2545F4914F6CDD1D
                digest = (digest ^ digest >> 29) + part
        node = shared.setdefault(digest, num_nodes)
        if node == num_nodes:
            nodes[node, 0], nodes[node, 1], nodes[node, 2] = (
                state,
                num_arcs,
                num_arcs + stop - first,
            )
            for way in range(first, stop):
                copy_row(ways, way, arcs, num_arcs)
                num_arcs += 1
            num_nodes += 1
        ways[kept, TARGET], ways[kept, WORD], costs[kept, COST] = node, 0, least
        keys[kept] = keys[first] >> _BITS
        first, kept = stop, kept + 1
    return kept, num_nodes, num_arcs


@kernel
def _shortcut(nodes: np.ndarray, arcs: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Skip junctions with one way out. Number the nodes left so that neighbours are near."""
    costs = arcs.view(np.float32)
    order, count = np.empty(len(nodes), np.int64), 2
    numbers[START], numbers[FINAL] = order[START], order[FINAL] = START, FINAL
    pending = [np.int64(START)]
    while pending:
        node = pending.pop()
        for arc in range(nodes[node, 1], nodes[node, 2]):
            while True:
                target = np.int64(arcs[arc, TARGET])
                onward = nodes[target, 1]
                is_bend = nodes[target, 0] == JUNCTION and nodes[target, 2] == onward + 1
                if not is_bend or (arcs[arc, WORD] and arcs[onward, WORD]):
                    break
                arcs[arc, TARGET] = arcs[onward, TARGET]
                arcs[arc, WORD] += arcs[onward, WORD]
                costs[arc, COST] += costs[onward, COST]
            if numbers[target] < 0:
                numbers[target], order[count] = count, target
                count += 1
                pending.append(target)
    return order[:count]


@kernel
def _deepen(nodes: np.ndarray, arcs: np.ndarray, junctions: np.ndarray, labels: np.ndarray) -> None:
    """Lower each junction's label below those of the junctions that lead to it."""
    changed = True
    while changed:
        changed = False
        for node in junctions:
            for arc in range(nodes[node, 1], nodes[node, 2]):
                if labels[node] <= labels[arcs[arc, TARGET]] < 0:
                    labels[arcs[arc, TARGET]], changed = labels[node] - 1, True
