"""CPU kernels for diagonal mixtures. `Mixtures` has the torch path that they are tested against.

A tile holds `TILE` frames, one in each vector lane, so a sum over Gaussians is a sum of vectors
and the scores of single Gaussians never leave the cache. `coefficients` is [G, 2 D + 1], to be
multiplied by (x, x², 1).
"""

import numpy as np

from sgmm.ops.cpu.compiling import inlined, kernel
from sgmm.ops.cpu.simd import (
    LANES,
    aligned_zeros,
    exp,
    fma,
    load,
    load_one,
    log,
    maximum,
    padded,
    splat,
    store,
)

TILE = 2 * LANES
STEP = 6  # Gaussians at a time: twelve sums, which fit the registers of AVX2 and up.
RUN = 96  # Gaussians that stay in the nearest cache while a block of tiles passes.
BLOCK = 16  # Tiles that stay in the second cache while all Gaussians pass.


@kernel
def fill_tile(frames: np.ndarray, rows: np.ndarray, tile: np.ndarray) -> None:
    """Write (x, x²) of up to `TILE` rows into `tile`, as [2 D, TILE]."""
    dim = frames.shape[1]
    for lane in range(len(rows)):
        frame = frames[rows[lane]]
        for axis in range(dim):
            tile[np.uint64(axis * TILE + lane)] = frame[axis]
    for offset in range(0, dim * TILE, LANES):
        value = load(tile, offset)
        store(tile, dim * TILE + offset, value * value)


@kernel
def score_tile(
    tile: np.ndarray, coefficients: np.ndarray, gaussians: np.ndarray, out: np.ndarray
) -> None:
    """Weighted log-densities [len(gaussians), TILE]; `out` needs `STEP` rows to spare."""
    width, last = coefficients.shape[1], len(gaussians) - 1
    terms = width - 1
    for first in range(0, len(gaussians), STEP):
        a = gaussians[first] * width
        b = gaussians[min(first + 1, last)] * width
        c = gaussians[min(first + 2, last)] * width
        d = gaussians[min(first + 3, last)] * width
        e = gaussians[min(first + 4, last)] * width
        f = gaussians[min(first + 5, last)] * width
        a0 = a1 = load_one(coefficients, a + terms)
        b0 = b1 = load_one(coefficients, b + terms)
        c0 = c1 = load_one(coefficients, c + terms)
        d0 = d1 = load_one(coefficients, d + terms)
        e0 = e1 = load_one(coefficients, e + terms)
        f0 = f1 = load_one(coefficients, f + terms)
        for term in range(terms):
            low, high = load(tile, term * TILE), load(tile, term * TILE + LANES)
            factor = load_one(coefficients, a + term)
            a0, a1 = fma(factor, low, a0), fma(factor, high, a1)
            factor = load_one(coefficients, b + term)
            b0, b1 = fma(factor, low, b0), fma(factor, high, b1)
            factor = load_one(coefficients, c + term)
            c0, c1 = fma(factor, low, c0), fma(factor, high, c1)
            factor = load_one(coefficients, d + term)
            d0, d1 = fma(factor, low, d0), fma(factor, high, d1)
            factor = load_one(coefficients, e + term)
            e0, e1 = fma(factor, low, e0), fma(factor, high, e1)
            factor = load_one(coefficients, f + term)
            f0, f1 = fma(factor, low, f0), fma(factor, high, f1)
        offset = first * TILE
        for total in (a0, a1, b0, b1, c0, c1, d0, d1, e0, e1, f0, f1):
            store(out, offset, total)
            offset += LANES


@inlined
def reduce_tile(scores: np.ndarray, first: int, count: int, out: np.ndarray, row: int) -> None:
    """The log-sum-exp of `count` rows of `scores` from `first`, into one row of `out`."""
    start, stop = first * TILE, (first + count) * TILE
    peak0, peak1 = load(scores, start), load(scores, start + LANES)
    for offset in range(start + TILE, stop, TILE):
        peak0 = maximum(peak0, load(scores, offset))
        peak1 = maximum(peak1, load(scores, offset + LANES))
    total0 = total1 = splat(0.0)
    for offset in range(start, stop, TILE):
        total0 = total0 + exp(load(scores, offset) - peak0)
        total1 = total1 + exp(load(scores, offset + LANES) - peak1)
    store(out, row * TILE, peak0 + log(total0))
    store(out, row * TILE + LANES, peak1 + log(total1))


@inlined
def tile_posteriors(
    tile: np.ndarray,
    coefficients: np.ndarray,
    gaussians: np.ndarray,
    out: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Posteriors [len(gaussians), TILE] within one mixture, and its log-likelihoods [TILE]."""
    score_tile(tile, coefficients, gaussians, out)
    reduce_tile(out, 0, len(gaussians), totals, 0)
    for offset in range(0, len(gaussians) * TILE, LANES):
        store(out, offset, exp(load(out, offset) - load(totals, offset % TILE)))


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
def group_by(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions sorted by label, and where each label's run starts [count + 1]."""
    starts = np.zeros(count + 1, np.int64)
    for label in labels:
        starts[label + 1] += 1
    for label in range(count):
        starts[label + 1] += starts[label]
    order, cursor = np.empty(len(labels), np.int64), starts.copy()
    for position, label in enumerate(labels):
        order[cursor[label]] = position
        cursor[label] += 1
    return order, starts


@kernel
def accumulate_aligned(
    frames: np.ndarray, states: np.ndarray, coefficients: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, float]:
    """Sums [G, 2 D + 1] of posterior × (x, x², 1) in each frame's state; the log-likelihood."""
    dim, width = frames.shape[1], coefficients.shape[1]
    stride = padded(width, LANES)
    largest = longest_row(offsets)
    order, starts = group_by(states, len(offsets) - 1)
    tile, expanded = aligned_zeros(2 * dim * TILE), aligned_zeros(stride * TILE)
    scores, totals = aligned_zeros((largest + STEP) * TILE), aligned_zeros(np.int64(TILE))
    partial = aligned_zeros(largest * stride)
    sums, gaussians = np.zeros(coefficients.shape), np.arange(len(coefficients))
    log_likelihood = 0.0
    for state in range(len(offsets) - 1):
        members = gaussians[offsets[state] : offsets[state + 1]]
        for start in range(starts[state], starts[state + 1], TILE):
            rows = order[start : min(start + TILE, starts[state + 1])]
            fill_tile(frames, rows, tile)
            tile_posteriors(tile, coefficients, members, scores, totals)
            for lane in range(len(rows)):
                log_likelihood += totals[lane]
                frame, terms = frames[rows[lane]], expanded[lane * stride :]
                for axis in range(dim):
                    terms[axis] = frame[axis]
                    terms[np.uint64(dim + axis)] = frame[axis] * frame[axis]
                terms[2 * dim] = 1.0
            _add_outer(scores, len(members), expanded, len(rows), stride, partial)
            # Float32 holds only a short run of frames before it joins the float64 sum.
            if start + TILE >= starts[state + 1] or (start - starts[state]) % 1024 == 1024 - TILE:
                for member in range(len(members)):
                    source, target = partial[member * stride :], sums[members[member]]
                    for term in range(width):
                        target[term] += source[term]
                        source[term] = 0.0
    return sums, log_likelihood


@inlined
def _add_outer(
    posteriors: np.ndarray, count: int, terms: np.ndarray, lanes: int, width: int, out: np.ndarray
) -> None:
    """out [count, width] += posteriors [count, TILE] @ terms [lanes, width]."""
    for member in range(0, count, 4):
        weights = member * TILE
        for column in range(0, width, LANES):
            a = b = c = d = splat(0.0)
            for lane in range(lanes):
                value = load(terms, lane * width + column)
                a = fma(load_one(posteriors, weights + lane), value, a)
                b = fma(load_one(posteriors, weights + TILE + lane), value, b)
                c = fma(load_one(posteriors, weights + 2 * TILE + lane), value, c)
                d = fma(load_one(posteriors, weights + 3 * TILE + lane), value, d)
            offset = member * width + column
            for total in (a, b, c, d):
                if offset < count * width:
                    store(out, offset, load(out, offset) + total)
                offset += width


@kernel
def longest_row(offsets: np.ndarray) -> int:
    longest = 0
    for row in range(len(offsets) - 1):
        longest = max(longest, offsets[row + 1] - offsets[row])
    return longest
