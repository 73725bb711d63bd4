"""Diagonal mixtures: each product is fused with its log-sum-exp."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.compute.parallel import Statistics, thread_count, thread_map
from sgmm.ops.choices import Choice, Pairs
from sgmm.ops.cpu.choices import backed_off
from sgmm.ops.cpu.compiling import inlined, kernel
from sgmm.ops.cpu.gradients import add_pair_gradients
from sgmm.ops.cpu.simd import (
    LANES,
    aligned_zeros,
    fma,
    lane_sum,
    load,
    load_one,
    round_up,
    splat,
    store,
)
from sgmm.ops.cpu.tiles import (
    BLOCK,
    RUN,
    STEP,
    TILE,
    as_array,
    chosen_rows,
    fill_tile,
    group_by,
    longest_row,
    reduce_tile,
    scatter_tile,
    score_tile,
    sort_best,
    tile_posteriors,
)
from sgmm.ops.mixtures import MixtureTable, expand_frames

RUN_FRAMES = 8192  # that one thread takes at a time
FLOAT_FRAMES = 1024  # that are summed in float32, before they join the sum in float64


def score_mixtures(frames: Tensor, table: MixtureTable, states: Tensor | None = None) -> Tensor:
    chosen = np.arange(table.num_states)
    if states is not None:
        chosen = chosen[states.numpy()]
    columns = np.arange(len(chosen))
    out = frames.new_empty(len(frames), len(chosen))
    values, coefficients, offsets = map(as_array, (frames, table.coefficients, table.offsets))

    def fill(rows: np.ndarray) -> None:
        score_block(values, rows, coefficients, offsets, chosen, columns, out.numpy())

    parts = min(thread_count(), 1 + 2 * len(frames) // (BLOCK * TILE))
    list(thread_map(fill, np.array_split(np.arange(len(frames)), parts)))
    return out


def score_chosen_mixtures(frames: Tensor, table: MixtureTable, choice: Choice, keep: int) -> Tensor:
    out = backed_off(choice, table.num_states)
    arrays = map(
        as_array, (frames, choice.chosen, choice.groups, table.coefficients, table.offsets)
    )
    score_groups(*arrays, keep, out.numpy())
    return out


def mixture_statistics(
    frames: Tensor, states: Tensor, table: MixtureTable
) -> tuple[Tensor, Tensor]:
    sums = torch.zeros_like(table.coefficients, dtype=torch.float64)
    return sums, sums.new_tensor(_add_statistics(frames, states, table, sums.numpy()))


def add_mixture_statistics(
    frames: Tensor, states: Tensor, table: MixtureTable, total: Statistics
) -> None:
    sums, log_likelihood = total.tensors()
    log_likelihood += _add_statistics(frames, states, table, sums.numpy())


def _add_statistics(frames: Tensor, states: Tensor, table: MixtureTable, sums: np.ndarray) -> float:
    """Threads take runs of the frames sorted by state, and so write to Gaussians of their own.

    Only a run's first state may be another's too, and it is added afterwards. The runs do not
    follow the number of threads, so neither do the sums.
    """
    values, labels, coefficients, offsets = map(as_array, (frames, states, *table.values()))
    order = group_by(labels, table.num_states)[0]

    def add(start: int) -> tuple[slice, np.ndarray, float]:
        rows = order[start : start + RUN_FRAMES]
        low, high = offsets[labels[rows[0]] :][:2]
        first = np.zeros((high - low, sums.shape[1]))
        total = accumulate_aligned(values, labels, rows, coefficients, offsets, first, sums)
        return slice(low, high), first, total

    runs = list(thread_map(add, range(0, len(order), RUN_FRAMES)))
    for gaussians, first, _ in runs:
        sums[gaussians] += first
    return sum(total for *_, total in runs)


def mixture_gradients(
    frames: Tensor, table: MixtureTable, pairs: Pairs, to_frames: bool
) -> tuple[Tensor, Tensor]:
    terms, (dim, width) = expand_frames(frames), (frames.shape[1], table.coefficients.shape[1])
    whole = tuple(as_array(pad(part, (0, -width % LANES))) for part in (terms, table.coefficients))
    arrays = tuple(map(as_array, (frames, table.coefficients, table.offsets)))
    to_coefficients, threads = np.zeros_like(whole[1]), thread_count()

    def add(share: int) -> Tensor:
        # Each thread has states of its own, so only the frames' gradients need a copy each.
        own = pairs.states % threads == share
        to_terms = np.zeros_like(whole[0][: len(terms) * to_frames])
        chosen = tuple(as_array(part[own]) for part in pairs)
        add_pair_gradients(*arrays, chosen, whole, (to_terms, to_coefficients))
        return torch.from_numpy(to_terms)

    to_terms = torch.stack(list(thread_map(add, range(threads)))).sum(0)
    slopes = torch.zeros_like(frames)
    if to_frames:
        slopes = to_terms[:, :dim] + 2 * frames * to_terms[:, dim : 2 * dim]
    return slopes, torch.from_numpy(to_coefficients)[:, :width]


@kernel
def score_block(
    frames: np.ndarray,
    rows: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    states: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[rows[i], columns[j]] = log-likelihood of frames[rows[i]] in states[j]."""
    if len(rows) == 0 or len(states) == 0:
        return
    sizes, largest = np.empty(len(states), np.int64), 0
    for place, state in enumerate(states):
        sizes[place] = offsets[state + 1] - offsets[state]
        largest = max(largest, sizes[place])
    room, tile_size = RUN + largest + STEP, (coefficients.shape[1] - 1) * TILE
    tiles = aligned_zeros(min(BLOCK, len(rows) // TILE + 1) * tile_size)
    scores, totals = aligned_zeros(room * TILE), aligned_zeros(np.int64(RUN * TILE))
    gaussians = np.empty(room, np.int64)
    for start in range(0, len(rows), BLOCK * TILE):
        block = rows[start : start + BLOCK * TILE]
        for lane in range(0, len(block), TILE):
            fill_tile(frames, block[lane : lane + TILE], tiles[lane // TILE * tile_size :])
        first = 0
        while first < len(states):
            stop, count = first, 0
            while stop < len(states) and count < RUN:
                for member in range(sizes[stop]):
                    gaussians[count + member] = offsets[states[stop]] + member
                stop, count = stop + 1, count + sizes[stop]
            for lane in range(0, len(block), TILE):
                tile = tiles[lane // TILE * tile_size :]
                score_tile(tile, coefficients, gaussians[:count], scores)
                done = 0
                for state in range(first, stop):
                    reduce_tile(scores, done, sizes[state], totals, state - first)
                    done += sizes[state]
                for frame in range(min(TILE, len(block) - lane)):
                    target = out[block[lane + frame]]
                    for state in range(stop - first):
                        column = np.uint64(columns[np.uint64(first + state)])
                        target[column] = totals[np.uint64(state * TILE + frame)]
            first = stop


@kernel
def score_groups(
    frames: np.ndarray,
    chosen: np.ndarray,
    groups: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    keep: int,
    out: np.ndarray,
) -> None:
    """Fill `out` for the chosen groups, summing all of a state's Gaussians or its `keep` best."""
    largest = longest_row(offsets)
    tile = aligned_zeros((coefficients.shape[1] - 1) * TILE)
    scores, best = aligned_zeros((RUN + largest + STEP) * TILE), aligned_zeros(largest * TILE)
    totals, gaussians = aligned_zeros(longest_row(groups) * TILE), np.arange(len(coefficients))
    for group in range(len(groups) - 1):
        rows, low, high = chosen_rows(chosen, group), groups[group], groups[group + 1]
        for start in range(0, len(rows), TILE):
            block = rows[start : start + TILE]
            fill_tile(frames, block, tile)
            first = stop = low
            while first < high:
                while stop < high and offsets[stop] - offsets[first] < RUN:
                    stop += 1
                score_tile(tile, coefficients, gaussians[offsets[first] : offsets[stop]], scores)
                for state in range(first, stop):
                    row, size = offsets[state] - offsets[first], offsets[state + 1] - offsets[state]
                    source = scores
                    if 0 < keep < size:
                        sort_best(scores, row, size, keep, best)
                        source, row, size = best, 0, keep
                    reduce_tile(source, row, size, totals, state - low)
                first = stop
            scatter_tile(totals, block, low, high - low, out)


@kernel
def accumulate_aligned(
    frames: np.ndarray,
    states: np.ndarray,
    order: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    first_sums: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Add posterior × (x, x², 1) to `sums` [G, 2 D + 1], for the frames `order`, sorted by state.

    The first state's go to `first_sums`. Returns the log-likelihood.
    """
    dim, largest = frames.shape[1], longest_row(offsets)
    stride = round_up(dim, LANES)
    tile, rows = aligned_zeros(2 * dim * TILE), aligned_zeros(stride * TILE)
    scores, totals = aligned_zeros((largest + STEP) * TILE), aligned_zeros(np.int64(TILE))
    partial, members = aligned_zeros((largest + 4) * 2 * stride), np.empty(largest, np.int64)
    log_likelihood, start, waiting = 0.0, 0, 0
    while start < len(order):
        state, lanes = states[order[start]], 1
        while lanes < min(TILE, len(order) - start) and states[order[start + lanes]] == state:
            lanes += 1
        count = offsets[state + 1] - offsets[state]
        out = first_sums if state == states[order[0]] else sums[offsets[state] :]
        for member in range(count):
            members[member] = offsets[state] + member
        for lane in range(lanes):
            frame, row = frames[order[start + lane]], rows[lane * stride :]
            for axis in range(dim):
                row[axis] = frame[axis]
        fill_tile(frames, order[start : start + lanes], tile)
        tile_posteriors(tile, coefficients, members[:count], scores, totals)
        for lane in range(lanes):
            log_likelihood += totals[lane]
        for member in range(count):
            out[member, 2 * dim] += _lanes_sum(scores, member * TILE, lanes)
        _add_outer(scores, count, rows, lanes, stride, partial)
        start, waiting = start + lanes, waiting + lanes
        if waiting >= FLOAT_FRAMES or start == len(order) or states[order[start]] != state:
            for half in range(2 * count):
                source, target = partial[half * stride :], out[half // 2, half % 2 * dim :]
                for axis in range(dim):
                    target[axis] += source[axis]
            partial[: round_up(count, 4) * 2 * stride], waiting = 0.0, 0
    return log_likelihood


@inlined
def _lanes_sum(values: np.ndarray, start: int, lanes: int) -> float:
    """Of the first `lanes` of a tile's row. The others are cleared."""
    values[start + lanes : start + TILE] = 0.0
    return lane_sum(load(values, start) + load(values, start + LANES))


@inlined
def _add_outer(
    posteriors: np.ndarray, count: int, rows: np.ndarray, lanes: int, width: int, out: np.ndarray
) -> None:
    """out [count, 2, width] += posteriors [count, TILE] @ (x, x²), for x `rows` [lanes, width].

    Both need spare rows, up to a multiple of four.
    """
    for member in range(0, count, 4):
        weights = member * TILE
        for column in range(0, width, LANES):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
            for lane in range(lanes):
                value = load(rows, lane * width + column)
                square, at = value * value, weights + lane
                a, b = load_one(posteriors, at), load_one(posteriors, at + TILE)
                c, d = load_one(posteriors, at + 2 * TILE), load_one(posteriors, at + 3 * TILE)
                a0, a1 = fma(a, value, a0), fma(a, square, a1)
                b0, b1 = fma(b, value, b0), fma(b, square, b1)
                c0, c1 = fma(c, value, c0), fma(c, square, c1)
                d0, d1 = fma(d, value, d0), fma(d, square, d1)
            offset = member * 2 * width + column
            for total in (a0, a1, b0, b1, c0, c1, d0, d1):
                store(out, offset, load(out, offset) + total)
                offset += width
