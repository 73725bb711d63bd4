"""CPU kernels for codebooks, and for the frames and Gaussians that a selection keeps."""

import numpy as np

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import (
    LANES,
    aligned_zeros,
    exp,
    fma,
    load,
    log,
    maximum,
    minimum,
    splat,
    store,
)
from sgmm.ops.cpu.tiles import STEP, TILE, fill_tile, longest_row, score_tile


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


@kernel
def score_codebooks(
    frames: np.ndarray,
    chosen: np.ndarray,
    groups: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    keep: int,
    out: np.ndarray,
) -> None:
    """Fill `out` [T, S] for the states of each frame's `chosen` [T, M] codebooks."""
    room = (weights.shape[1] + STEP) * TILE
    tile = aligned_zeros((coefficients.shape[1] - 1) * TILE)
    scores, best = aligned_zeros(room), aligned_zeros(room)
    totals = aligned_zeros((longest_row(groups) + STEP) * TILE)
    for book in range(len(groups) - 1):
        rows, gaussians = chosen_rows(chosen, book), np.arange(offsets[book], offsets[book + 1])
        size, states = len(gaussians), np.arange(groups[book + 1] - groups[book])
        is_pruned = 0 < keep < size
        # Mixing is a product too. Its constant term is the zero after each state's weights.
        mixing = weights[groups[book] : groups[book + 1], : size + 1].copy()
        for start in range(0, len(rows), TILE):
            block = rows[start : start + TILE]
            fill_tile(frames, block, tile)
            score_tile(tile, coefficients, gaussians, scores)
            sort_best(scores, 0, size, keep if is_pruned else 1, best)
            for offset in range(0, size * TILE, LANES):
                value = load(scores, offset)
                if is_pruned:  # Any shortfall from the last one kept sinks a Gaussian.
                    shortfall = value - load(best, (keep - 1) * TILE + offset % TILE)
                    value = fma(minimum(shortfall, splat(0.0)), splat(1e12), value)
                store(scores, offset, exp(value - load(best, offset % TILE)))
            score_tile(scores, mixing, states, totals)
            for offset in range(0, len(states) * TILE, LANES):
                store(totals, offset, log(load(totals, offset)) + load(best, offset % TILE))
            scatter_tile(totals, block, groups[book], len(states), out)
