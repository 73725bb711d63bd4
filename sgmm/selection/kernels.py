"""CPU kernels that score only what is selected. Each has a torch path beside its caller.

A group is a run of states: `groups` [M + 1] holds the first state of each, and `chosen` [T, M]
says which groups each frame wants. The rest of `out` [T, S] is left as it is.
"""

import numpy as np
from numba import njit

from sgmm.models.full_kernels import lane_sum, padded, score_substates
from sgmm.models.kernels import RUN, STEP, TILE, fill_tile, reduce_tile, score_tile
from sgmm.models.tied import chosen_rows, scatter_tile, sort_best
from sgmm.simd import LANES, aligned_zeros, exp, fma, load, load_one, log, splat, store


@njit(nogil=True, cache=True)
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


@njit(nogil=True, cache=True, error_model="numpy")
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
    largest = np.diff(offsets).max()
    tile = aligned_zeros((coefficients.shape[1] - 1) * TILE)
    scores, best = aligned_zeros((RUN + largest + STEP) * TILE), aligned_zeros(largest * TILE)
    totals, gaussians = aligned_zeros(np.diff(groups).max() * TILE), np.arange(len(coefficients))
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


@njit(nogil=True, cache=True, error_model="numpy")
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
    top, rank = selected.shape[1], vectors.shape[1]
    packed = np.empty((TILE * top, rank + 1), np.float32)
    gaussians = np.empty((TILE, top), np.int64)
    scores = aligned_zeros(np.diff(tile_offsets).max() * TILE * TILE)
    members = aligned_zeros(np.diff(offsets).max() * TILE)
    totals = aligned_zeros(np.diff(groups).max() * TILE)
    for group in range(len(groups) - 1):
        rows, low, high = chosen_rows(chosen, group), groups[group], groups[group + 1]
        tiles = slice(tile_offsets[group], tile_offsets[group + 1])
        for start in range(0, len(rows), TILE):
            block = rows[start : start + TILE]
            for lane, frame in enumerate(block):
                for slot in range(top):
                    gaussians[lane, slot] = selected[frame, slot]
                    source, target = terms[frame, slot], packed[lane * top + slot]
                    for term in range(rank + 1):
                        target[term] = source[term]
            own = gaussians[: len(block)]
            score_substates(packed, own, vectors[tiles], normalisers[tiles], scores)
            for state in range(low, high):
                first, stop = offsets[state], offsets[state + 1]
                for member in range(first, stop):
                    weight, row = load_one(log_weights, member), substates[member] * TILE
                    for lane in range(0, TILE, LANES):
                        value = weight + load(scores, row + lane)
                        store(members, (member - first) * TILE + lane, value)
                reduce_tile(members, 0, stop - first, totals, state - low)
            scatter_tile(totals, block, low, high - low, out)


@njit(nogil=True, cache=True, error_model="numpy")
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
    floor: float,
    out: np.ndarray,
) -> None:
    """For `Shortlists`, with `terms` and `coefficients` padded to whole vectors.

    Too few frames share a list to fill a tile, so the lanes hold the terms of one product.
    """
    top, width, count = labels.shape[1], coefficients.shape[1], len(groups) - 1
    values, states = aligned_zeros(padded(len(owners))), np.empty(len(owners), np.uint64)
    peaks, totals = aligned_zeros(padded(out.shape[1])), aligned_zeros(padded(out.shape[1]))
    for frame in order:
        wanted, done, best = np.flatnonzero(chosen[frame]), np.uint64(0), np.float32(-np.inf)
        for slot in range(top):
            source, lists = (frame * top + slot) * width, starts[labels[frame, slot] * count :]
            for group in wanted:
                for entry in range(lists[group], lists[group + 1]):
                    gaussian = members[np.uint64(entry)]
                    row, term, total = gaussian * width, 0, splat(0.0)
                    while term < width:
                        left, right = load(terms, source + term), load(coefficients, row + term)
                        term, total = term + LANES, fma(left, right, total)
                    values[done] = lane_sum(total) + constants[np.uint64(gaussian)]
                    states[done] = owners[np.uint64(gaussian)]
                    done += np.uint64(1)
        if done == 0:
            continue
        peaks[:], totals[:] = -np.inf, 0.0
        for index in range(done):
            peaks[states[index]] = max(peaks[states[index]], values[index])
        for index in range(done):
            best = max(best, values[index])
            values[index] -= peaks[states[index]]
        for offset in range(0, np.int64(done), LANES):
            store(values, offset, exp(load(values, offset)))
        for index in range(done):
            totals[states[index]] += values[index]
        for offset in range(0, len(peaks), LANES):
            store(totals, offset, load(peaks, offset) + log(load(totals, offset)))
        least = np.float32(best - floor)
        for group in wanted:
            found, target = totals[groups[group] :], out[frame, groups[group] : groups[group + 1]]
            for state in range(len(target)):
                target[state] = found[state] if found[state] > -np.inf else least
