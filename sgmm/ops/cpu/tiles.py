"""What the kernels for diagonal Gaussians are made of.

A tile holds `TILE` frames, one in each vector lane, so a sum over Gaussians is a sum of vectors
and the scores of single Gaussians never leave the cache. `coefficients` is [G, 2 D + 1], to be
multiplied by (x, x², 1).
"""

import numpy as np
from torch import Tensor

from sgmm.ops.cpu.compiling import inlined, kernel
from sgmm.ops.cpu.simd import (
    LANES,
    exp,
    fma,
    load,
    load_one,
    log,
    maximum,
    minimum,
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
def longest_row(offsets: np.ndarray) -> int:
    longest = 0
    for row in range(len(offsets) - 1):
        longest = max(longest, offsets[row + 1] - offsets[row])
    return longest


@kernel
def chosen_rows(chosen: np.ndarray, column: int) -> np.ndarray:
    """The rows where one column of a mask [T, M] is set."""
    rows, count = np.empty(len(chosen) + 1, np.int64), np.uint64(0)
    for row in range(len(chosen)):
        rows[count] = row
        count += np.uint64(chosen[row, column])
    return rows[: np.int64(count)]


@kernel
def sort_best(scores: np.ndarray, first: int, count: int, keep: int, best: np.ndarray) -> None:
    """best [keep, TILE] = each lane's largest among `count` rows of `scores`, largest first."""
    for lane in range(0, TILE, LANES):
        peak = splat(-np.inf)
        for place in range(1, keep):
            store(best, place * TILE + lane, peak)
        for row in range(first, first + count):
            value = load(scores, row * TILE + lane)
            peak, value = maximum(peak, value), minimum(peak, value)
            for place in range(1, keep):
                held = load(best, place * TILE + lane)
                store(best, place * TILE + lane, maximum(held, value))
                value = minimum(held, value)
        store(best, lane, peak)


@kernel
def scatter_tile(
    totals: np.ndarray, rows: np.ndarray, first: int, count: int, out: np.ndarray
) -> None:
    """out[rows, first : first + count] = the transpose of `totals` [count, TILE]."""
    for lane in range(len(rows)):
        row = np.uint64(rows[lane])
        for state in range(count):
            out[row, np.uint64(first + state)] = totals[np.uint64(state * TILE + lane)]


def as_array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor as a kernel takes it."""
    return tensor.detach().contiguous().numpy()
