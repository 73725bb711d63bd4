"""The gradients of a few of the scores of diagonal mixtures."""

import numpy as np

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, aligned_zeros, fma, load, load_one, splat, store
from sgmm.ops.cpu.tiles import STEP, TILE, fill_tile, group_by, longest_row, tile_posteriors


@kernel
def _add_mixed(
    shares: np.ndarray,
    strides: tuple[int, int],
    source: np.ndarray,
    picked: np.ndarray,
    out: np.ndarray,
    targets: np.ndarray,
) -> None:
    """out[targets[i]] += Σ_j shares[(i, j) · strides] source[picked[j]], four i at a time."""
    width, (down, across) = source.shape[1], strides
    for first in range(0, len(targets), 4):
        for column in range(0, width, LANES):
            a = b = c = d = splat(0.0)
            share = first * down
            for row in picked:
                value = load(source, row * width + column)
                a = fma(load_one(shares, share), value, a)
                b = fma(load_one(shares, share + down), value, b)
                c = fma(load_one(shares, share + 2 * down), value, c)
                d = fma(load_one(shares, share + 3 * down), value, d)
                share += across
            place = first
            for total in (a, b, c, d):
                if place < len(targets):
                    offset = targets[np.uint64(place)] * width + column
                    store(out, offset, load(out, offset) + total)
                place += 1


@kernel
def add_pair_gradients(
    frames: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray],
    padded: tuple[np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add the gradients of Σ weight × log p(frame | state) to `out`.

    `padded` holds (x, x², 1) and the coefficients, in rows of whole vectors, and `out` their
    gradients. The first of `out` may have no rows, and is then skipped.
    """
    pair_rows, states, weights = pairs
    order, starts = group_by(states, len(offsets) - 1)
    sorted_rows, gaussians = np.empty_like(order), np.arange(len(coefficients))
    sorted_weights = aligned_zeros(len(order) + TILE)
    for place, pair in enumerate(order):
        sorted_rows[place], sorted_weights[place] = pair_rows[pair], weights[pair]
    tile, totals = aligned_zeros(2 * frames.shape[1] * TILE), aligned_zeros(TILE)
    shares = aligned_zeros((longest_row(offsets) + STEP) * TILE)
    for state in range(len(offsets) - 1):
        members = gaussians[offsets[state] : offsets[state + 1]]
        for start in range(starts[state], starts[state + 1], TILE):
            rows = sorted_rows[start : min(start + TILE, starts[state + 1])]
            fill_tile(frames, rows, tile)
            tile_posteriors(tile, coefficients, members, shares, totals)
            for offset in range(0, len(members) * TILE, LANES):
                weight = load(sorted_weights, start + offset % TILE)
                store(shares, offset, load(shares, offset) * weight)
            _add_mixed(shares, (TILE, 1), padded[0], rows, out[1], members)
            if len(out[0]):
                _add_mixed(shares, (1, TILE), padded[1], members, out[0], rows)
