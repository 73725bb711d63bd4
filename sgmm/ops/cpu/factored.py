"""The compact model, by its factored terms."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.compute.parallel import thread_count, thread_map
from sgmm.ops.choices import Pairs
from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import (
    LANES,
    aligned_zeros,
    exp,
    fma,
    lane_sum,
    load,
    log,
    maximum,
    splat,
    store,
)
from sgmm.ops.cpu.tiles import (
    STEP,
    TILE,
    as_array,
    fill_tile,
    group_by,
    longest_row,
    score_tile,
)
from sgmm.ops.factored import FactoredTable, frame_terms, through_frame_terms
from sgmm.ops.ragged import owners_of
from sgmm.ops.tables import remember_by_table

BLOCK_STATES = 128  # whose weights' scores stay in the second cache
BACKWARD_FRAMES = 400


@remember_by_table
def _arrays(table: FactoredTable) -> tuple[np.ndarray, ...]:
    """What `_score` takes between the frames and `out`."""
    count, owners = len(table.maps), owners_of(table.offsets, len(table.gaussians))
    own = torch.cat([table.factors[owners], table.constants[:, None]], 1)
    labels = as_array(owners // BLOCK_STATES * count + table.gaussians)
    order, starts = group_by(labels, -(-len(table.factors) // BLOCK_STATES) * count)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    maps, shared, *structure = map(
        as_array, (table.maps.flatten(0, 1), table.shared, table.gaussians, table.offsets)
    )
    return maps, shared, as_array(own)[order], starts, places, *structure


def score_factored(frames: Tensor, table: FactoredTable) -> Tensor:
    arrays, out = _arrays(table), frames.new_empty(len(frames), len(table.factors))
    parts = zip(*(np.array_split(as_array(x), thread_count()) for x in (frames, out)), strict=True)
    list(thread_map(lambda part: _score(part[0], *arrays, part[1]), parts))
    return out


def factored_gradients(frames: Tensor, table: FactoredTable, pairs: Pairs) -> tuple[Tensor, ...]:
    (rows, states, weights), rank = map(as_array, pairs), table.factors.shape[1]
    factors = pad(table.factors, (0, -rank % LANES))
    structure = as_array(table.gaussians), as_array(table.offsets)

    def gradients(start: int) -> list[Tensor]:
        part = frames[start : start + BACKWARD_FRAMES]
        linear, shared = frame_terms(part, table)
        terms = pad(linear.flatten(), (0, LANES)), shared, factors, table.constants
        slopes = [each.new_zeros(each.shape) for each in terms]
        span = slice(*rows.searchsorted([start, start + BACKWARD_FRAMES]))
        own = rows[span] - start, states[span], weights[span]
        _add_gradients(
            *structure, rank, own, *(tuple(map(as_array, each)) for each in (terms, slopes))
        )
        to_linear = slopes[0][:-LANES].view(linear.shape)
        return [*through_frame_terms(part, table, to_linear, slopes[1]), *slopes[2:]]

    starts = range(0, max(1, len(frames)), BACKWARD_FRAMES)
    to_frames, *to_terms = zip(*thread_map(gradients, starts), strict=True)
    to_maps, to_shared, to_factors, to_constants = (torch.stack(each).sum(0) for each in to_terms)
    return torch.cat(to_frames), to_maps, to_shared, to_factors[:, :rank], to_constants


@kernel
def _score(
    frames: np.ndarray,
    maps: np.ndarray,
    shared: np.ndarray,
    own: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    gaussians: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """out [T, S] = log-likelihoods. `maps` [G R, D + 1] gives each Gaussian's linear terms.

    `own` [K, R + 1] multiplies them. Its rows go by block of states and then by Gaussian, in runs
    that begin at `starts`, and weight k's is row `places[k]`.
    """
    rank, count, num_states = own.shape[1] - 1, len(shared), len(offsets) - 1
    numbers, largest = np.arange(max(len(own), len(maps), count, len(frames))), longest_row(offsets)
    tile, terms = aligned_zeros(shared.shape[1] * TILE), aligned_zeros((len(maps) + STEP) * TILE)
    unmoved = aligned_zeros((count + STEP) * TILE)
    scores = aligned_zeros((min(BLOCK_STATES * largest, len(own)) + STEP) * TILE)
    members, totals = aligned_zeros(largest * TILE), aligned_zeros(BLOCK_STATES * TILE)
    for start in range(0, len(frames), TILE):
        rows = numbers[start : min(start + TILE, len(frames))]
        fill_tile(frames, rows, tile)
        score_tile(tile, maps, numbers[: len(maps)], terms)
        score_tile(tile, shared, numbers[:count], unmoved)
        for first in range(0, num_states, BLOCK_STATES):
            base, runs = offsets[first], starts[first // BLOCK_STATES * count :]
            for gaussian in range(count):
                run = numbers[runs[gaussian] : runs[gaussian + 1]]
                target = scores[(runs[gaussian] - base) * TILE :]
                score_tile(terms[gaussian * rank * TILE :], own, run, target)
            states = min(BLOCK_STATES, num_states - first)
            for state in range(states):
                low, high = offsets[first + state], offsets[first + state + 1]
                peak0 = peak1 = splat(-np.inf)
                for member in range(high - low):
                    source = (places[np.uint64(low + member)] - base) * TILE
                    common = gaussians[np.uint64(low + member)] * TILE
                    score0 = load(scores, source) + load(unmoved, common)
                    score1 = load(scores, source + LANES) + load(unmoved, common + LANES)
                    peak0, peak1 = maximum(peak0, score0), maximum(peak1, score1)
                    store(members, member * TILE, score0)
                    store(members, member * TILE + LANES, score1)
                total0 = total1 = splat(0.0)
                for offset in range(0, (high - low) * TILE, TILE):
                    total0 = total0 + exp(load(members, offset) - peak0)
                    total1 = total1 + exp(load(members, offset + LANES) - peak1)
                store(totals, state * TILE, peak0 + log(total0))
                store(totals, state * TILE + LANES, peak1 + log(total1))
            for lane in range(len(rows)):
                row = out[start + lane, first:]
                for state in range(states):
                    row[state] = totals[np.uint64(state * TILE + lane)]


@kernel
def _add_gradients(
    gaussians: np.ndarray,
    offsets: np.ndarray,
    rank: int,
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray],
    terms: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add to `out` the gradients of Σ weight × log p(frame | state) in each of the `terms`.

    They are [T G R], [T, G], the factors [S, R] and the constants [K]. Zeros fill up the factors'
    last vector, so it does no harm that the first term is read and written beyond a run of R.
    """
    (linear, shared, factors, constants), (rows, states, weights) = terms, pairs
    to_linear, to_shared, to_factors, to_constants = out
    width, shares = factors.shape[1], aligned_zeros(longest_row(offsets) + LANES)
    for pair in range(len(rows)):
        row, state, peak = np.uint64(rows[pair]), states[pair], np.float32(-np.inf)
        low, count = offsets[state], offsets[state + 1] - offsets[state]
        base = rows[pair] * shared.shape[1] * rank
        for member in range(count):
            gaussian, product = gaussians[np.uint64(low + member)], splat(0.0)
            for axis in range(0, width, LANES):
                term = load(linear, base + gaussian * rank + axis)
                product = fma(term, load(factors, state * width + axis), product)
            score = shared[row, np.uint64(gaussian)] + constants[np.uint64(low + member)]
            shares[member] = score + lane_sum(product)
            peak = max(peak, shares[member])
        for member in range(0, count, LANES):
            store(shares, member, exp(load(shares, member) - splat(peak)))
        total = np.float32(0)
        for member in range(count):
            total += shares[member]
        scale = weights[pair] / total
        for member in range(count):
            gaussian, share = gaussians[np.uint64(low + member)], scale * shares[member]
            to_shared[row, np.uint64(gaussian)] += share
            to_constants[np.uint64(low + member)] += share
            for axis in range(0, width, LANES):
                at, own = base + gaussian * rank + axis, state * width + axis
                store(to_linear, at, fma(splat(share), load(factors, own), load(to_linear, at)))
                store(to_factors, own, fma(splat(share), load(linear, at), load(to_factors, own)))
