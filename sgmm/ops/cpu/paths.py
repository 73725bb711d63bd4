"""Viterbi within a beam, one sequence at a time, scoring a state only when a path comes to it."""

import math

import numpy as np
import torch
from torch import Tensor

from sgmm.compute.parallel import thread_count, thread_map
from sgmm.ops.cpu.compiling import inlined, kernel
from sgmm.ops.cpu.simd import aligned_zeros
from sgmm.ops.cpu.tiles import STEP, TILE, as_array, fill_tile, reduce_tile, score_tile
from sgmm.ops.mixtures import MixtureTable
from sgmm.ops.paths import IMPOSSIBLE, Chains

NEVER = np.float32(IMPOSSIBLE)
# The fields of `Chains` from `columns` on.
Graph = tuple[np.ndarray, ...]
# Coefficients [G, 2 D + 1], each state's first Gaussian [S + 1], and each column's state [B, K].
# With no Gaussians, the frames are the scores themselves.
Scorer = tuple[np.ndarray, np.ndarray, np.ndarray]


def best_paths(
    scores: Tensor, lengths: list[int], chains: Chains, beam: float = math.inf
) -> tuple[Tensor, Tensor]:
    states = np.empty((len(lengths), scores.shape[1]), np.int64)
    scorer = np.empty((0, 1), np.float32), np.zeros(2, np.int64), states
    return _in_threads(scores, lengths, chains, scorer, beam)


def align_mixtures(
    frames: Tensor,
    lengths: list[int],
    table: MixtureTable,
    states: Tensor,
    chains: Chains,
    beam: float,
) -> tuple[Tensor, Tensor]:
    scorer = as_array(table.coefficients), as_array(table.offsets), as_array(states)
    return _in_threads(frames, lengths, chains, scorer, beam)


def _in_threads(
    frames: Tensor, lengths: list[int], chains: Chains, scorer: Scorer, beam: float
) -> tuple[Tensor, Tensor]:
    values, graph = as_array(frames), tuple(map(as_array, chains.values()[1:]))
    bounds = np.cumsum([0, *lengths]), np.cumsum([0, *chains.sizes])
    nodes, totals = np.empty(len(values), np.int64), np.empty(len(lengths), np.float32)

    def fill(sequences: np.ndarray) -> None:
        _best_paths(sequences, values, *bounds, graph, scorer, beam, nodes, totals)

    list(thread_map(fill, np.array_split(np.arange(len(lengths)), 4 * thread_count())))
    return torch.from_numpy(nodes), torch.from_numpy(totals)


@kernel
def _best_paths(
    sequences: np.ndarray,
    frames: np.ndarray,
    rows: np.ndarray,
    bounds: np.ndarray,
    graph: Graph,
    scorer: Scorer,
    beam: float,
    nodes: np.ndarray,
    totals: np.ndarray,
) -> None:
    """A sequence whose beam loses the end is searched again with none."""
    for sequence in sequences:
        span, ends = slice(rows[sequence], rows[sequence + 1]), bounds[sequence : sequence + 2]
        for width in (beam, np.inf):
            total = _best_path(frames[span], ends, graph, scorer, sequence, width, nodes[span])
            if width == np.inf or not total < NEVER / 2:
                break
        totals[sequence] = total


@kernel
def _best_path(
    frames: np.ndarray,
    ends: np.ndarray,
    graph: Graph,
    scorer: Scorer,
    sequence: int,
    beam: float,
    out: np.ndarray,
) -> float:
    """Each frame visits the nodes from the first that is alive to the last that one leads to.

    It goes backward, so one row of totals serves. `origins` keeps where each visit came from.
    """
    columns, stays, initial, final, offsets, sources, weights = graph
    first, size, states = ends[0], ends[1] - ends[0], scorer[2][sequence]
    reaches, low, high = _reaches(first, size, offsets, sources), 0, 0
    for node in range(size):
        high = node + 1 if initial[first + node] > NEVER / 2 else high
    totals, floor = np.full(size, NEVER), NEVER / np.float32(2)
    origins, bases, filled = np.empty(size, np.int32), np.empty(len(frames), np.int64), 0
    tile, emitted = aligned_zeros(2 * frames.shape[1] * TILE), aligned_zeros(len(states) * TILE)
    room, scored = _room(scorer, states), np.full(len(states), -1)
    for frame in range(len(frames)):
        start = frame - frame % TILE
        if frame == start and len(scorer[0]):
            fill_tile(frames, np.arange(start, min(start + TILE, len(frames))), tile)
        if filled + high - low > len(origins):
            origins = np.concatenate((origins, origins))
        bases[frame], filled = filled - low, filled + high - low
        peak, lowest, highest, before = NEVER, high, 0, origins[bases[frame] + low :]
        for node in range(high - 1, low - 1, -1):
            own, origin = np.uint64(first + node), node
            best = totals[np.uint64(node)] + stays[own] if frame else initial[own]
            for arc in range(offsets[own], offsets[first + node + 1]):
                source = sources[np.uint64(arc)] - first
                through = totals[np.uint64(source)] + weights[np.uint64(arc)]
                best, origin = max(best, through), source if through > best else origin
            before[np.uint64(node - low)] = origin
            if best < floor:
                totals[np.uint64(node)] = NEVER
                continue
            column = columns[own]
            if scored[np.uint64(column)] != start:
                scored[np.uint64(column)] = start
                _score(frames, start, tile, scorer, states[column], room, emitted, column)
            best += emitted[np.uint64(column * TILE + frame - start)]
            if best != best:
                return best
            totals[np.uint64(node)], peak = best, max(peak, best)
            lowest, highest = node, max(highest, reaches[np.uint64(node)])
        if lowest == high:
            return IMPOSSIBLE
        low, high, floor = lowest, highest, max(np.float32(peak - beam), NEVER / np.float32(2))
    at = 0
    for node in range(size):
        if totals[node] + final[first + node] > totals[at] + final[first + at]:
            at = node
    total = totals[at] + final[first + at]
    for frame in range(len(frames) - 1, -1, -1):
        out[frame] = first + at
        at = origins[bases[frame] + at] if total > NEVER / 2 else at
    return total


@inlined
def _reaches(first: int, size: int, offsets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """One past the last node that each of a graph's nodes leads to."""
    reaches = np.arange(1, size + 1)
    for node in range(size):
        for arc in range(offsets[first + node], offsets[first + node + 1]):
            reaches[sources[arc] - first] = node + 1
    return reaches


@inlined
def _room(scorer: Scorer, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the numbers and the scores of the Gaussians of the largest of these states."""
    (coefficients, offsets, _), largest = scorer, 0
    for column in range(len(states) if len(coefficients) else 0):
        largest = max(largest, offsets[states[column] + 1] - offsets[states[column]])
    return np.empty(largest, np.int64), aligned_zeros((largest + STEP) * TILE)


@kernel
def _score(
    frames: np.ndarray,
    start: int,
    tile: np.ndarray,
    scorer: Scorer,
    state: int,
    room: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
    column: int,
) -> None:
    """One column's scores, for the tile of frames from `start`, into that row of `out`."""
    (coefficients, offsets, _), (members, scores) = scorer, room
    if len(coefficients) == 0:
        for lane in range(min(TILE, len(frames) - start)):
            out[column * TILE + lane] = frames[start + lane, column]
        return
    count = offsets[state + 1] - offsets[state]
    for member in range(count):
        members[member] = offsets[state] + member
    score_tile(tile, coefficients, members[:count], scores)
    reduce_tile(scores, 0, count, out, column)
