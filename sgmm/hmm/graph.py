"""Graphs of phones, and their expansion into graphs of tied states with cross-word context."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from sgmm.hmm.topology import POSITIONS, SILENCE
from sgmm.hmm.tree import Tree, find_state

TARGET, LABEL, WORD, COST = range(4)  # An arc's columns. The cost is a float32's bits.
NO_PHONE = -1
JUNCTION = -1
START, FINAL = 0, 1
_BITS = 20  # for each state of a sort key


class PhoneGraph(NamedTuple):
    """An arc's label is a phone or NO_PHONE, and its word is 0 where it has none."""

    offsets: np.ndarray  # [N + 1] int32: each node's arcs
    arcs: np.ndarray  # [A, 4] int32
    final_costs: np.ndarray  # [N] float32, infinite where the node is not final
    start: int


@dataclass(frozen=True)
class StateGraph:
    """An HCLG graph whose self-loops and transition costs are left to the search.

    An arc's label is the state that its target emits. A negative label marks a junction, which
    emits nothing: JUNCTION minus the most junctions that can lead straight up to it.
    """

    offsets: np.ndarray  # [N + 1] int32
    arcs: np.ndarray  # [A, 4] int32


def expand(graph: PhoneGraph, tree: Tree) -> StateGraph:
    """Apply context and topology (H∘C), sharing the common starts and ends of state sequences."""
    nodes, arcs = _expand(*graph, tree.nodes, tree.questions, tree.left_classes)
    return StateGraph(*_tidy(nodes, arcs))


@njit(nogil=True, cache=True)
def with_room(rows: np.ndarray, needed: int) -> np.ndarray:
    if needed <= len(rows):
        return rows
    larger = np.empty((needed + needed // 2, rows.shape[1]), rows.dtype)
    larger[: len(rows)] = rows
    return larger


@njit(nogil=True, cache=True)
def _expand(
    offsets: np.ndarray,
    phone_arcs: np.ndarray,
    final_costs: np.ndarray,
    start: int,
    tree: np.ndarray,
    questions: np.ndarray,
    left_classes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes [N, 3] as (state, first arc, end of arcs), and arcs without their labels.

    A junction stands for a phone node, with a phone still to be spoken and the one before it.
    The next arc's phone is the right context that it was waiting for.
    """
    nothing = len(left_classes)  # waits at the start
    base = nothing + 1
    nodes, arcs = np.zeros((256, 3), np.int32), np.empty((256, 4), np.int32)
    nodes[:2, 0] = JUNCTION
    num_nodes, num_arcs = 2, 0
    first_key = (start * base + SILENCE) * base + nothing
    junctions, shared = {first_key: START}, {0: 0}
    pending = [first_key]
    most = np.diff(offsets).max() + 1
    ways, keys = np.zeros((most, 4), np.int32), np.zeros(most, np.int64)
    way_costs, phone_costs = ways.view(np.float32), phone_arcs.view(np.float32)
    while pending:
        key = pending.pop()
        source, left, phone = key // base // base, key // base % base, key % base
        count = 0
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
                context = left * base + phone
                if right != NO_PHONE:
                    context = left_classes[right, SILENCE if phone == nothing else phone]
                    context = context * base + right
                reached = phone_arcs[arc, TARGET] * base * base + context
                target = junctions.setdefault(reached, num_nodes)
                if target == num_nodes:
                    nodes[target, 0] = JUNCTION
                    num_nodes += 1
                    pending.append(reached)
            keys[count] = -1  # speaks nothing
            if right != NO_PHONE and phone != nothing:
                keys[count] = 0
                for root in range(POSITIONS * phone, POSITIONS * (phone + 1)):
                    state = find_state(tree, questions, root, left, right)
                    keys[count] = keys[count] << _BITS | state
            ways[count, TARGET], ways[count, WORD], way_costs[count, COST] = target, word, cost
            count += 1
        if count > 1:
            order = np.argsort(keys[:count], kind="mergesort")
            ways[:count], keys[:count] = ways[order], keys[order]
        for _ in range(POSITIONS):
            count, num_nodes, num_arcs = _fold(
                ways, keys, count, nodes, num_nodes, arcs, num_arcs, shared
            )
        junction = junctions[key]
        nodes[junction, 1], nodes[junction, 2] = num_arcs, num_arcs + count
        arcs[num_arcs : num_arcs + count] = ways[:count]
        num_arcs += count
    return nodes[:num_nodes], arcs[:num_arcs]


@njit(nogil=True, cache=True)
def _fold(
    ways: np.ndarray,
    keys: np.ndarray,
    count: int,
    nodes: np.ndarray,
    num_nodes: int,
    arcs: np.ndarray,
    num_arcs: int,
    shared: dict[int, int],
) -> tuple[int, int, int]:
    """Replace each run of ways with equal states by one way, to a node for their last state.

    The cheapest cost moves onto the new way, so the search meets it early. Nodes with the same
    state and arcs are shared through a 64-bit hash.
    """
    costs = ways.view(np.float32)
    first = kept = np.sum(keys[:count] < 0)
    while first < count:
        stop, least = first, np.float32(np.inf)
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
                for column in range(4):
                    arcs[num_arcs, column] = ways[way, column]
                num_arcs += 1
            num_nodes += 1
        ways[kept, TARGET], ways[kept, WORD], costs[kept, COST] = node, 0, least
        keys[kept] = keys[first] >> _BITS
        first, kept = stop, kept + 1
    return kept, num_nodes, num_arcs


@njit(nogil=True, cache=True)
def _tidy(nodes: np.ndarray, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Skip junctions with one way out, number nodes so that neighbours are near, label arcs."""
    costs = arcs.view(np.float32)
    numbers, order = np.full(len(nodes), -1, np.int32), np.arange(len(nodes))
    numbers[:2], count = order[:2], 2
    pending = [START]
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
    labels, changed = nodes[:, 0].copy(), True
    junctions = order[:count][labels[order[:count]] < 0]
    while changed:
        changed = False
        for node in junctions:
            for arc in range(nodes[node, 1], nodes[node, 2]):
                if labels[node] <= labels[arcs[arc, TARGET]] < 0:
                    labels[arcs[arc, TARGET]], changed = labels[node] - 1, True
    offsets = np.zeros(count + 1, np.int32)
    offsets[1:] = np.cumsum((nodes[:, 2] - nodes[:, 1])[order[:count]])
    tidied = np.empty((offsets[-1], 4), np.int32)
    for number in range(count):
        for row in range(offsets[number], offsets[number + 1]):
            arc = nodes[order[number], 1] + row - offsets[number]
            target = arcs[arc, TARGET]
            tidied[row, TARGET], tidied[row, LABEL] = numbers[target], labels[target]
            tidied[row, WORD], tidied[row, COST] = arcs[arc, WORD], arcs[arc, COST]
    return offsets, tidied
