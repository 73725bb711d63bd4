"""CPU kernels for full covariances. Each has a torch path beside its caller.

A pair is a frame with one of its selected Gaussians. Its terms are z_i(t), then n_i(t) (Povey et
al., eq. 35 and 36), padded with zeros to whole vectors. The products all run in `score_tile`.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from sgmm.models.kernels import STEP, TILE, group_by, reduce_tile, score_tile
from sgmm.simd import LANES, aligned_zeros, fma, load, load_one, splat, store

ROWS = 8 * STEP  # Rows of one product, whose results stay in the nearest cache.


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = context.get_constant(types.float32, -0.0)
        kind = cgutils.ir.FunctionType(zero.type, [zero.type, arguments[0].type])
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [zero, arguments[0]], fastmath=("reassoc",))

    return types.float32(vector), emit


@njit(nogil=True, cache=True)
def padded(size: int, unit: int = LANES) -> int:
    return -(-size // unit) * unit


@njit(nogil=True, cache=True, error_model="numpy")
def fill_products(frames: np.ndarray, out: np.ndarray) -> None:
    """Each frame's lower triangle of x xᵀ, by rows. Both arrays need a vector to spare."""
    dim = frames.shape[1] - LANES
    for frame in range(len(frames)):
        source, target = frame * frames.shape[1], frame * out.shape[1]
        for axis in range(dim):
            factor = load_one(frames, source + axis)
            for column in range(0, axis + 1, LANES):
                store(out, target + column, factor * load(frames, source + column))
            target += axis + 1


@njit(nogil=True, cache=True, error_model="numpy")
def best_columns(scores: np.ndarray, top: int) -> np.ndarray:
    """The `top` largest columns [T, top] of each row, best first."""
    best = np.empty((len(scores), top), np.int64)
    columns, values = np.arange(scores.shape[1] + 1), np.empty(top + 1, np.float32)
    for frame in range(len(scores)):
        row = scores[frame]
        # The frame before chose much the same, so its choice gives a close lower bound.
        bound = row[columns[0]]
        for place in range(1, top):
            bound = min(bound, row[np.uint64(columns[place])])
        count = np.uint64(0)
        for column in range(len(row)):
            columns[count] = column
            count += np.uint64(not row[column] < bound)
        for candidate in range(np.int64(count)):
            column, place = columns[candidate], min(candidate, top)
            value = row[np.uint64(column)]
            while place > 0 and values[np.uint64(place - 1)] < value:
                values[np.uint64(place)] = values[np.uint64(place - 1)]
                columns[np.uint64(place)] = columns[np.uint64(place - 1)]
                place -= 1
            values[np.uint64(place)], columns[np.uint64(place)] = value, column
        for place in range(top):
            best[frame, place] = columns[place]
    return best


@njit(nogil=True, cache=True, error_model="numpy")
def fill_terms(
    frames: np.ndarray, selected: np.ndarray, tiles: np.ndarray, rank: int, out: np.ndarray
) -> None:
    """The terms of each pair, as [T × top, padded(rank + 1)], a Gaussian at a time.

    `tiles` [I, N, D + 1, TILE] maps (x, 1) to the padded z and, after it, the whitened frame.
    """
    (count, dim), top, width = frames.shape, selected.shape[1], padded(rank + 1)
    extended = np.zeros((count, dim + 2), np.float32)
    for frame in range(count):
        for axis in range(dim):
            extended[frame, axis] = frames[frame, axis]
        extended[frame, dim] = 1.0
    pairs, starts = group_by(selected.ravel(), len(tiles))
    rows = (pairs.astype(np.float64) * (1 / top) + 0.5 / top).astype(np.int64)  # pairs // top
    stride = (ROWS + STEP) * TILE
    products = aligned_zeros(tiles.shape[1] * stride)
    for gaussian in range(len(tiles)):
        for start in range(starts[gaussian], starts[gaussian + 1], ROWS):
            block = rows[start : min(start + ROWS, starts[gaussian + 1])]
            for tile in range(tiles.shape[1]):
                score_tile(tiles[gaussian, tile], extended, block, products[tile * stride :])
            for row in range(len(block)):
                target, squares = pairs[start + row] * width, splat(0.0)
                for column in range(0, tiles.shape[1] * TILE, LANES):
                    value = load(products, column // TILE * stride + row * TILE + column % TILE)
                    if column < width:
                        store(out, target + column, value)
                    else:
                        squares = fma(value, value, squares)
                out[np.uint64(target + rank)] = -0.5 * lane_sum(squares)


@njit(nogil=True, cache=True, error_model="numpy")
def score_substates(
    terms: np.ndarray,
    selected: np.ndarray,
    vectors: np.ndarray,
    normalisers: np.ndarray,
    out: np.ndarray,
) -> None:
    """out [N × TILE, TILE] = the log-likelihood of up to `TILE` frames in each substate.

    Substates lie in the lanes of `vectors` [N, R, TILE] and `normalisers` [N, I, TILE].
    """
    count, top = selected.shape
    together = max(1, min(STEP, 16 * STEP // top))  # frames whose pairs fill whole steps
    pairs, chosen = np.arange(count * top), selected.ravel()
    scores, totals = aligned_zeros((together * top + STEP) * TILE), aligned_zeros(TILE * TILE)
    for tile in range(len(vectors)):
        constants = normalisers[tile]
        for first in range(0, count, together):
            block = pairs[first * top : (first + together) * top]
            score_tile(vectors[tile], terms, block, scores)
            for row in range(len(block)):
                source = chosen[np.uint64(first * top + row)] * TILE
                for lane in range(0, TILE, LANES):
                    value = load(scores, row * TILE + lane) + load(constants, source + lane)
                    store(scores, row * TILE + lane, value)
            for frame in range(min(together, count - first)):
                reduce_tile(scores, frame * top, top, totals, first + frame)
        for lane in range(TILE):
            target = (tile * TILE + lane) * TILE
            for frame in range(count):
                out[np.uint64(target + frame)] = totals[np.uint64(frame * TILE + lane)]


@njit(nogil=True, cache=True, error_model="numpy")
def score_frames(
    frames: np.ndarray,
    selected: np.ndarray,
    tiles: np.ndarray,
    vectors: np.ndarray,
    normalisers: np.ndarray,
    log_weights: np.ndarray,
    substates: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """out [T, S] = the log-likelihood of each frame in each state (eq. 37 and 38)."""
    top, rank = selected.shape[1], vectors.shape[1]
    width = padded(rank + 1)
    terms = aligned_zeros(len(frames) * top * width)
    fill_terms(frames, selected, tiles, rank, terms)
    packed = np.empty((TILE * top, rank + 1), np.float32)
    scores, totals = aligned_zeros(len(vectors) * TILE * TILE), aligned_zeros(TILE * TILE)
    members = aligned_zeros(np.diff(offsets).max() * TILE)
    for start in range(0, len(frames), TILE):
        block = selected[start : start + TILE]
        for pair in range(block.size):
            source = (start * top + pair) * width
            for term in range(rank + 1):
                packed[pair, term] = terms[np.uint64(source + term)]
        score_substates(packed, block, vectors, normalisers, scores)
        for first in range(0, len(offsets) - 1, TILE):
            states = min(TILE, len(offsets) - 1 - first)
            for state in range(states):
                low, high = offsets[first + state], offsets[first + state + 1]
                for member in range(low, high):
                    weight, source = load_one(log_weights, member), substates[member] * TILE
                    for lane in range(0, TILE, LANES):
                        value = weight + load(scores, source + lane)
                        store(members, (member - low) * TILE + lane, value)
                reduce_tile(members, 0, high - low, totals, state)
            for frame in range(len(block)):
                row = out[start + frame, first:]
                for state in range(states):
                    row[state] = totals[np.uint64(state * TILE + frame)]
