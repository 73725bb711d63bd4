"""CPU kernels that score only what is selected. Each has a torch path beside its caller.

A group is a run of states: `groups` [M + 1] holds the first state of each, and `chosen` [T, M]
says which groups each frame wants. The rest of `out` [T, S] is left as it is.
"""

import numpy as np

from sgmm.ops.cpu.codebooks import chosen_rows, scatter_tile, sort_best
from sgmm.ops.cpu.compiling import inlined, kernel
from sgmm.ops.cpu.simd import (
    LANES,
    aligned_zeros,
    exp,
    fma,
    lane_sum,
    load,
    load_one,
    log,
    splat,
    store,
)
from sgmm.ops.cpu.substates import ROWS, WIDE, score_substates, weigh_substates
from sgmm.ops.cpu.tiles import RUN, STEP, TILE, fill_tile, longest_row, reduce_tile, score_tile


@kernel
def spread(scores: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
    """Give each state its group's score [T, M]. `out` is flat, with a vector to spare."""
    for frame in range(len(scores)):
        row = frame * groups[-1]
        for group in range(scores.shape[1]):
            value = load_one(scores, frame * scores.shape[1] + group)
            # A store may run past its group, into states that the next stores overwrite.
            state = groups[group]
            while state < groups[group + 1]:
                store(out, row + state, value)
                state += LANES


@kernel
def score_mixture_blocks(
    frames: np.ndarray,
    chosen: np.ndarray,
    groups: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    keep: int,
    out: np.ndarray,
) -> None:
    """For diagonal mixtures, summing all of a state's Gaussians or its `keep` best."""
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
def score_substate_blocks(
    terms: np.ndarray,
    selected: np.ndarray,
    chosen: np.ndarray,
    groups: np.ndarray,
    tile_offsets: np.ndarray,
    vectors: np.ndarray,
    normalisers: np.ndarray,
    log_weights: np.ndarray,
    substates: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """For the full SGMM. Each group has its own tiles, within which `substates` [K] count."""
    top, width = selected.shape[1], terms.shape[2]
    packed = aligned_zeros((TILE * top + ROWS) * width)
    gaussians = np.empty((TILE, top), np.int64)
    scores = aligned_zeros(longest_row(tile_offsets) * WIDE * TILE)
    members = aligned_zeros(longest_row(offsets) * TILE)
    totals = aligned_zeros(longest_row(groups) * TILE)
    for group in range(len(groups) - 1):
        rows, low, high = chosen_rows(chosen, group), groups[group], groups[group + 1]
        tiles = slice(tile_offsets[group], tile_offsets[group + 1])
        for start in range(0, len(rows), TILE):
            block = rows[start : start + TILE]
            for lane, frame in enumerate(block):
                for slot in range(top):
                    gaussians[lane, slot] = selected[frame, slot]
                for term in range(0, top * width, LANES):
                    store(
                        packed, lane * top * width + term, load(terms, frame * top * width + term)
                    )
            own = gaussians[: len(block)]
            score_substates(packed, own, vectors[tiles], normalisers[tiles], scores)
            for state in range(low, high):
                first, stop = offsets[state], offsets[state + 1]
                weigh_substates(scores, log_weights, substates, first, stop, members)
                reduce_tile(members, 0, stop - first, totals, state - low)
            scatter_tile(totals, block, low, high - low, out)


@kernel
def score_shortlists(
    terms: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    chosen: np.ndarray,
    groups: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    owners: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """For `Shortlists`, with `terms` and `coefficients` padded to whole vectors.

    A state with no listed Gaussian gets -inf. Returns the best Gaussian's score [T]. Too few
    frames share a list to fill a tile, so the lanes hold the terms of one product.
    """
    top, width, count = labels.shape[1], coefficients.shape[1], len(groups) - 1
    values, states = aligned_zeros(len(owners) + LANES), np.empty(len(owners), np.uint64)
    room, best = longest_row(groups) + LANES, np.full(len(labels), -np.inf, np.float32)
    peaks, totals = aligned_zeros(room), aligned_zeros(room)
    for group in range(count):
        first, size = groups[group], groups[group + 1] - groups[group]
        for frame in order:
            if not chosen[frame, group]:
                continue
            done = np.uint64(0)
            for slot in range(top):
                source = (frame * top + slot) * terms.shape[2]
                cell = labels[frame, slot] * count + group
                for entry in range(starts[cell], starts[cell + 1]):
                    gaussian = np.uint64(members[np.uint64(entry)])
                    product = _dot(terms, source, coefficients, np.int64(gaussian) * width, width)
                    values[done] = product + constants[gaussian]
                    states[done] = owners[gaussian] - first
                    done += np.uint64(1)
            best[frame] = max(best[frame], _reduce_list(values, states, done, size, peaks, totals))
            for state in range(size):
                out[frame, np.uint64(first + state)] = totals[state]
    return best


@inlined
def _dot(left: np.ndarray, first: int, right: np.ndarray, second: int, width: int) -> float:
    term, total = LANES, load(left, first) * load(right, second)
    while term < width:
        total = fma(load(left, first + term), load(right, second + term), total)
        term += LANES
    return lane_sum(total)


@inlined
def _reduce_list(
    values: np.ndarray,
    states: np.ndarray,
    count: np.uint64,
    size: int,
    peaks: np.ndarray,
    totals: np.ndarray,
) -> np.float32:
    """totals [size] = each state's log-sum-exp of `count` values. Returns the largest value."""
    best = np.float32(-np.inf)
    for offset in range(0, size, LANES):
        store(peaks, offset, splat(-np.inf))
        store(totals, offset, splat(0.0))
    for index in range(count):
        peaks[states[index]] = max(peaks[states[index]], values[index])
    for index in range(count):
        best = max(best, values[index])
        values[index] -= peaks[states[index]]
    for offset in range(0, np.int64(count), LANES):
        store(values, offset, exp(load(values, offset)))
    for index in range(count):
        totals[states[index]] += values[index]
    for offset in range(0, size, LANES):
        store(totals, offset, load(peaks, offset) + log(load(totals, offset)))
    return best


@kernel
def fill_empty(floors: np.ndarray, out: np.ndarray) -> None:
    """Replace each -inf in `out` [T, S] with its frame's floor [T]."""
    for frame in range(len(out)):
        row, floor = out[frame], floors[frame]
        for state in range(len(row)):
            row[state] = row[state] if row[state] > -np.inf else floor
