"""The rapid update of model integration, one state at a time.

The kernels work in place on weights [S, L], means [S, L, D] and variances [S, L, D], where each
state's Gaussians come first and its padding has no weight.
"""

import numpy as np
import torch

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import (
    LANES,
    aligned_zeros,
    fma,
    lane_sum,
    load,
    load_one,
    log,
    maximum,
    round_up,
    splat,
    store,
)
from sgmm.ops.cpu.tiles import STEP, TILE, as_array, group_by, score_tile
from sgmm.ops.integration import LEAST_WEIGHT, Pool


def rapid_update(sources: Pool, start: Pool, iterations: int) -> Pool:
    model = Pool(*(part.clone(memory_format=torch.contiguous_format) for part in start))
    update_rapidly(*map(as_array, (*sources, *model)), iterations)
    return model


@kernel
def _copy_rows(rows: np.ndarray, out: np.ndarray) -> None:
    """To rows of whole vectors, or back."""
    for row in range(len(rows)):
        for axis in range(min(rows.shape[1], out.shape[1])):
            out[row, axis] = rows[row, axis]


@kernel
def _fill_coefficients(
    weights: np.ndarray, gaussians: np.ndarray, chosen: np.ndarray, out: np.ndarray
) -> None:
    """Of the `chosen` among means and variances [2, M, W], less the term in π."""
    (_, size, width), dim = gaussians.shape, out.shape[1] // 2
    terms = np.empty(2 * width, np.float32)
    for target in chosen:
        total = splat(0.0)
        for axis in range(0, width, LANES):
            mean = load(gaussians, target * width + axis)
            variance = load(gaussians, (size + target) * width + axis)
            precision = splat(1.0) / variance
            store(terms, axis, mean * precision)
            store(terms, width + axis, splat(-0.5) * precision)
            total = fma(mean * mean, precision, total + log(variance))
        for axis in range(dim):
            out[target, axis] = terms[axis]
            out[target, np.uint64(dim + axis)] = terms[np.uint64(width + axis)]
        out[target, 2 * dim] = np.log(weights[target]) - 0.5 * lane_sum(total)


@kernel
def _best_rows(scores: np.ndarray, count: int) -> np.ndarray:
    best, peaks = np.zeros(count, np.int32), np.full(count, -np.inf, np.float32)
    for row in range(len(scores)):
        for column in range(count):
            score, peak, held = scores[row, column], peaks[column], best[column]
            best[column] = np.int32(row) if score > peak else held
            peaks[column] = score if score > peak else peak
    return best


@kernel
def _match_moments(
    source_weights: np.ndarray,
    sources: np.ndarray,
    nearest: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    gaussians: np.ndarray,
) -> None:
    """Eq. 11 to 13 for the `chosen`, about a member's mean so that float32 is enough."""
    (_, size, width), most = gaussians.shape, sources.shape[1]
    members, starts = group_by(nearest, size)
    for target in chosen:
        first, stop, total = starts[target], starts[target + 1], np.float32(0)
        for place in range(first, stop):
            total += source_weights[members[place]]
        weights[target] = max(total, LEAST_WEIGHT)
        for axis in range(0, width if total else 0, LANES):
            centre = load(sources, members[first] * width + axis)
            shift = square = splat(0.0)
            for place in range(first, stop):
                member = members[np.uint64(place)]
                weight = load_one(source_weights, member)
                gap = load(sources, member * width + axis) - centre
                shift = fma(weight, gap, shift)
                variance = load(sources, (most + member) * width + axis)
                square = fma(weight, fma(gap, gap, variance), square)
            shift, square = shift / splat(total), square / splat(total)
            store(gaussians, target * width + axis, centre + shift)
            variance = maximum(square - shift * shift, splat(1e-6) * square)
            store(gaussians, (size + target) * width + axis, variance)


@kernel
def update_rapidly(
    source_weights: np.ndarray,
    source_means: np.ndarray,
    source_variances: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    iterations: int,
) -> None:
    """A source Gaussian is scored as a frame whose (x, x²) are its first two moments.

    Only the Gaussians that gained or lost a source are estimated and scored again.
    """
    (_, most, dim), size = source_means.shape, weights.shape[1]
    width, columns = round_up(dim, LANES), round_up(most, TILE)
    sources, gaussians = np.zeros((2, most, width), "f4"), np.zeros((2, size, width), "f4")
    sources[1], gaussians[1] = 1, 1  # Spare lanes then add nothing to a score.
    tiles, fresh = aligned_zeros(columns * 2 * dim), aligned_zeros((size + STEP) * TILE)
    scores, coefficients = np.empty((size, columns), "f4"), np.empty((size, 2 * dim + 1), "f4")
    for state in range(len(weights)):
        count, targets = np.count_nonzero(source_weights[state]), np.count_nonzero(weights[state])
        _copy_rows(source_means[state], sources[0])
        _copy_rows(source_variances[state], sources[1])
        _copy_rows(means[state], gaussians[0])
        _copy_rows(variances[state], gaussians[1])
        for source in range(count):
            at = source // TILE * TILE * 2 * dim + source % TILE
            for axis in range(dim):
                mean, variance = sources[0, source, axis], sources[1, source, axis]
                tiles[np.uint64(at + axis * TILE)] = mean
                tiles[np.uint64(at + (dim + axis) * TILE)] = mean * mean + variance
        stale, before = np.arange(targets), np.empty(0, np.int32)
        for done in range(iterations):
            _fill_coefficients(weights[state], gaussians, stale, coefficients)
            for first in range(0, count, TILE):
                score_tile(tiles[first * 2 * dim :], coefficients, stale, fresh)
                for at in range(0, len(stale) * TILE, LANES):
                    store(scores, stale[at // TILE] * columns + first + at % TILE, load(fresh, at))
            nearest, has_changed = _best_rows(scores[:targets], count), np.full(targets, done == 0)
            for source in range(len(before)):
                if before[source] != nearest[source]:
                    has_changed[before[source]] = has_changed[nearest[source]] = True
            stale, before = np.nonzero(has_changed)[0], nearest
            if len(stale) == 0:
                break
            _match_moments(
                source_weights[state], sources, nearest, stale, weights[state], gaussians
            )
        _copy_rows(gaussians[0], means[state])
        _copy_rows(gaussians[1], variances[state])
