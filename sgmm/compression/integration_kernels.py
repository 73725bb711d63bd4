"""CPU kernels for model integration. `integration` has the torch path of each.

They work in place on weights [S, L], means [S, L, D] and variances [S, L, D], where each state's
Gaussians come first and its padding has no weight.
"""

import numpy as np
from numba import njit

from sgmm.models.kernels import STEP, TILE, fill_tile, score_tile
from sgmm.simd import aligned_zeros

LEAST_WEIGHT = 1e-8  # of a Gaussian that nothing is near
REORDER = {"reassoc", "contract", "arcp", "nsz"}


@njit(inline="always")
def _log_product(values: np.ndarray) -> float:
    """One logarithm for each run whose product float64 can hold."""
    total = 0.0
    for start in range(0, len(values), 20):
        product = 1.0
        for value in values[start : start + 20]:
            product *= value
        total += np.log(product)
    return total


@njit(nogil=True, cache=True, error_model="numpy", fastmath=REORDER)
def _fill_coefficients(
    weight: float, mean: np.ndarray, variance: np.ndarray, out: np.ndarray
) -> None:
    dim, distance = len(mean), np.float32(0)
    squares = out[dim:]
    for axis in range(dim):
        precision = np.float32(1) / variance[axis]
        out[axis], squares[axis] = mean[axis] * precision, np.float32(-0.5) * precision
        distance += mean[axis] * mean[axis] * precision
    out[2 * dim] = np.log(weight) - 0.5 * (distance + _log_product(variance))


@njit(nogil=True, cache=True, error_model="numpy", fastmath=REORDER)
def _match_moments(
    weights: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    members: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> float:
    """Eq. 11 to 13 for one Gaussian, whose weight is returned."""
    total = np.float32(0)
    for member in members:
        total += weights[member]
    mean[:], variance[:] = 0, 0
    for member in members:
        share = weights[member] / total
        for axis in range(len(mean)):
            mean[axis] += share * means[member, axis]
    for member in members:
        share = weights[member] / total
        for axis in range(len(mean)):
            gap = means[member, axis] - mean[axis]
            variance[axis] += share * (variances[member, axis] + gap * gap)
    return total


@njit(nogil=True, cache=True, error_model="numpy")
def update_rapidly(
    source_weights: np.ndarray,
    source_means: np.ndarray,
    source_variances: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    iterations: int,
) -> None:
    """A source Gaussian is scored as a frame whose (x, x²) are its first two moments."""
    (_, most, dim), size = source_means.shape, weights.shape[1]
    tiles = aligned_zeros((most + TILE) * 2 * dim)
    scores = aligned_zeros((size + STEP) * TILE)
    coefficients, places = np.empty((size, 2 * dim + 1), np.float32), np.arange(max(most, size))
    nearest, members = np.empty(most, np.int32), np.empty(most + 1, np.int64)
    best, peaks, is_stale = (
        np.empty(TILE, np.int32),
        np.empty(TILE, np.float32),
        np.empty(size, "?"),
    )
    for state in range(len(weights)):
        sources = source_weights[state], source_means[state], source_variances[state]
        count, targets = np.count_nonzero(sources[0]), np.count_nonzero(weights[state])
        for first in range(0, count, TILE):
            tile = tiles[first * 2 * dim :]
            fill_tile(sources[1], places[first : min(first + TILE, count)], tile)
            for lane in range(min(TILE, count - first)):
                for axis in range(dim):
                    tile[np.uint64((dim + axis) * TILE + lane)] += sources[2][first + lane, axis]
        nearest[:], is_stale[:] = -1, True
        for done in range(iterations):
            for target in range(targets):
                if is_stale[target]:
                    gaussian = (
                        weights[state, target],
                        means[state, target],
                        variances[state, target],
                    )
                    _fill_coefficients(*gaussian, coefficients[target])
            is_stale[:] = done == 0
            for first in range(0, count, TILE):
                score_tile(tiles[first * 2 * dim :], coefficients, places[:targets], scores)
                best[:], peaks[:] = 0, -np.inf
                for target in range(targets):
                    row = scores[target * TILE :]
                    for lane in range(len(peaks)):
                        best[lane] = np.int32(target) if row[lane] > peaks[lane] else best[lane]
                        peaks[lane] = max(peaks[lane], row[lane])
                for lane in range(min(TILE, count - first)):
                    if nearest[first + lane] != best[lane]:
                        is_stale[nearest[first + lane]] = is_stale[best[lane]] = True
                        nearest[first + lane] = best[lane]
            if not is_stale.any():
                break
            for target in range(targets):
                if is_stale[target]:
                    found, total = 0, 0.0
                    for source in range(count):
                        members[np.uint64(found)] = source
                        found += nearest[source] == target
                    if found:
                        mean, variance = means[state, target], variances[state, target]
                        total = _match_moments(*sources, members[:found], mean, variance)
                    weights[state, target] = max(total, LEAST_WEIGHT)


@njit(nogil=True, cache=True, error_model="numpy", fastmath=REORDER)
def _merged_entropy(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, a: int, b: int, out: np.ndarray
) -> float:
    """Weight times log-determinant of two Gaussians as one, whose variances go in `out`."""
    share, rest = weights[a] / (weights[a] + weights[b]), weights[b] / (weights[a] + weights[b])
    for axis in range(len(out)):
        gap = means[a, axis] - means[b, axis]
        out[axis] = share * (variances[a, axis] + rest * gap * gap) + rest * variances[b, axis]
    return (np.float64(weights[a]) + weights[b]) * _log_product(out)


@njit(nogil=True, cache=True, error_model="numpy")
def merge_greedily(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, size: int
) -> None:
    """A Gaussian that is merged into another is left with no weight."""
    merged = np.empty(means.shape[2], np.float32)
    for state in range(len(weights)):
        weight, mean, variance = weights[state], means[state], variances[state]
        count = np.count_nonzero(weight)
        entropies = np.array([weight[a] * _log_product(variance[a]) for a in range(count)])
        costs = np.full((count, count), np.inf)
        for a in range(count):
            for b in range(a):
                joined = _merged_entropy(weight, mean, variance, a, b, merged)
                costs[a, b] = costs[b, a] = joined - entropies[a] - entropies[b]
        partners = np.array([costs[a].argmin() for a in range(count)])
        for _ in range(count - size):
            a = 0
            for other in range(count):
                if costs[other, partners[other]] < costs[a, partners[a]]:
                    a = other
            b = partners[a]
            entropies[a] = _merged_entropy(weight, mean, variance, a, b, merged)
            mean[a] += weight[b] / (weight[a] + weight[b]) * (mean[b] - mean[a])
            variance[a], weight[a], weight[b] = merged, weight[a] + weight[b], 0
            costs[b], costs[:, b] = np.inf, np.inf
            for other in range(count):
                if weight[other] > 0 and other != a:
                    joined = _merged_entropy(weight, mean, variance, a, other, merged)
                    costs[a, other] = costs[other, a] = joined - entropies[a] - entropies[other]
            # Row a is searched afresh, so another row need not learn that a has come nearer.
            for other in range(count):
                if weight[other] > 0 and (other == a or partners[other] in (a, b)):
                    partners[other] = costs[other].argmin()
