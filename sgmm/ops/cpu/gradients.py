"""CPU kernels for gradient training. Each has a torch path beside its caller."""

import numpy as np

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, aligned_zeros, fma, load, load_one, splat, store
from sgmm.ops.cpu.tiles import (
    STEP,
    TILE,
    fill_tile,
    group_by,
    longest_row,
    tile_posteriors,
)


@kernel
def sample_places(gradient: np.ndarray, least: float, phases: np.ndarray) -> np.ndarray:
    """The flat places at which a row's running sum of min(|g|, least) passes a multiple of it."""
    places, count = np.empty(gradient.size, np.int64), 0
    for frame in range(len(gradient)):
        row, left = gradient[frame], (1.0 - phases[frame]) * least
        for state in range(len(row)):
            left -= min(np.float64(abs(row[state])), least)
            if left <= 0:
                places[count] = frame * len(row) + state
                count, left = count + 1, left + least
    return places[:count].copy()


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


@kernel
def _carry(
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    for arc in range(len(weights)):
        target, value = targets[arc] * LANES, load(values, sources[arc] * LANES)
        store(out, target, fma(load_one(weights, arc), value, load(out, target)))


@kernel
def forward_backward_lanes(
    states: np.ndarray,
    initial: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    leak: float,
    likelihoods: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's scale [T, LANES] and occupancies [T, S, LANES], for a sequence in each lane."""
    length, size = len(likelihoods), len(states) * LANES
    alphas = aligned_zeros((length + 1) * size)
    betas, weighed = aligned_zeros(size), aligned_zeros(size)
    scales = np.empty((length, LANES), np.float32)
    occupancies = aligned_zeros(likelihoods.size).reshape(likelihoods.shape)
    for node in range(len(states)):
        store(alphas, node * LANES, load_one(initial, node))
    for frame in range(length):
        alpha, following = alphas[frame * size :], alphas[(frame + 1) * size :]
        emitted, total = likelihoods[frame], splat(0.0)
        for node in range(len(states)):
            value = load(alpha, node * LANES) * load(emitted, states[node] * LANES)
            store(alpha, node * LANES, value)
            total = total + value
        store(scales, frame * LANES, total)
        inverse = splat(1.0) / total
        for node in range(len(states)):
            store(alpha, node * LANES, load(alpha, node * LANES) * inverse)
            store(following, node * LANES, load_one(initial, node) * splat(leak))
        _carry(sources, targets, weights, alpha, following)
    betas[:] = 1.0
    for frame in range(length - 1, -1, -1):
        alpha, emitted, occupied = alphas[frame * size :], likelihoods[frame], occupancies[frame]
        inverse, leaked = splat(1.0) / load(scales, frame * LANES), splat(0.0)
        for node in range(len(states)):
            beta, state = load(betas, node * LANES), states[node] * LANES
            store(occupied, state, fma(load(alpha, node * LANES), beta, load(occupied, state)))
            value = beta * inverse * load(emitted, state)
            store(weighed, node * LANES, value)
            leaked = fma(load_one(initial, node), value, leaked)
        for node in range(len(states)):
            store(betas, node * LANES, leaked * splat(leak))
        _carry(targets, sources, weights, weighed, betas)
    return scales, occupancies
