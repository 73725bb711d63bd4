"""Tied mixtures, one codebook at a time."""

import numpy as np
from torch import Tensor

from sgmm.ops.choices import Choice
from sgmm.ops.codebooks import Codebooks
from sgmm.ops.cpu.choices import backed_off
from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, aligned_zeros, exp, fma, load, log, minimum, splat, store
from sgmm.ops.cpu.tiles import (
    STEP,
    TILE,
    as_array,
    chosen_rows,
    fill_tile,
    longest_row,
    scatter_tile,
    score_tile,
    sort_best,
)


def score_codebooks(frames: Tensor, table: Codebooks, choice: Choice | None, keep: int) -> Tensor:
    if choice is None:
        chosen = np.ones((len(frames), len(table.groups) - 1), bool)
        out = frames.new_empty(len(frames), len(table.weights))
    else:
        chosen, out = as_array(choice.chosen), backed_off(choice, len(table.weights))
    arrays = map(as_array, (table.groups, table.coefficients, table.offsets, table.weights))
    _score(as_array(frames), chosen, *arrays, keep, out.numpy())
    return out


@kernel
def _score(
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
