"""Both passes of the compact model on the CPU, without expanding its means.

log w N(x; m + U v) = log N(x; m) + v · Uᵀ Σ⁻¹ (x - m) + log w - ½ vᵀ Uᵀ Σ⁻¹ U v, so each weight
costs R products where an expanded Gaussian costs 2 D. The torch path is that of the expanded model.
"""

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from sgmm.models.compact import CompactSGMM
from sgmm.models.full_kernels import lane_sum
from sgmm.models.kernels import STEP, TILE, fill_tile, group_by, reduce_tile, score_tile
from sgmm.models.mixtures import as_array, expand_frames, gaussian_coefficients
from sgmm.models.ragged import row_log_softmax
from sgmm.parallel import thread_map
from sgmm.simd import LANES, aligned_zeros, exp, fma, load, splat, store

BLOCK_STATES = 128  # whose weights' scores stay in the second cache
BACKWARD_FRAMES = 400


class Factored:
    """The three terms above, for the model's parameters as they are now."""

    def __init__(self, model: CompactSGMM) -> None:
        variances, rank, owners = model.log_variances.exp(), model.rank, model.owners
        maps = (model.subspace / variances[..., None]).mT
        products = (model.factors[:, :, None] * model.factors[:, None]).flatten(1)
        squares = products @ (maps @ model.subspace).flatten(1).T
        count, self.structure = len(maps), (as_array(model.gaussians), as_array(model.offsets))
        squares = squares.flatten().gather(0, owners * count + model.gaussians)
        constants = row_log_softmax(model.log_weights, model.offsets) - 0.5 * squares
        shared = gaussian_coefficients(maps.new_zeros(count), model.means, variances)
        maps = torch.cat([maps, -maps @ model.means[..., None]], 2)  # [G, R, D + 1]
        spare = -rank % LANES
        self.terms = pad(maps, (0, 0, 0, spare)), shared, pad(model.factors, (0, spare)), constants
        with torch.no_grad():
            linear = torch.cat([pad(maps[..., :-1], (0, model.dim)), maps[..., -1:]], 2)
            own = torch.cat([pad(model.factors, (0, 1), value=1.0)[owners], constants[:, None]], 1)
            labels = as_array(owners // BLOCK_STATES * count + model.gaussians)
            order, starts = group_by(labels, -(-model.num_states // BLOCK_STATES) * count)
            places = np.empty_like(order)
            places[order] = np.arange(len(order))
            rows = as_array(torch.cat([linear, shared[:, None]], 1).flatten(0, 1))
            self.arrays = rows, as_array(own)[order], starts, places, self.structure[1]

    def score(self, frames: Tensor) -> Tensor:
        out = frames.new_empty(len(frames), len(self.structure[1]) - 1)
        score_factored(as_array(frames), *self.arrays, out.numpy())
        return out

    def backward(self, frames: Tensor, pairs: tuple[Tensor, Tensor, Tensor]) -> None:
        rows, states, weights = map(as_array, pairs)

        def gradients(start: int) -> list[Tensor]:
            part = frames[start : start + BACKWARD_FRAMES]
            leaves = [each.detach().requires_grad_() for each in (part, *self.terms[:2])]
            with torch.enable_grad():
                linear = pad(leaves[0], (0, 1), value=1.0) @ leaves[1].flatten(0, 1).T
                terms = linear, expand_frames(leaves[0]) @ leaves[2].T, *self.terms[2:]
            slopes = [each.new_zeros(each.shape) for each in terms]
            span = slice(*rows.searchsorted([start, start + BACKWARD_FRAMES]))
            own = rows[span] - start, states[span], weights[span]
            arrays = (tuple(map(as_array, each)) for each in (terms, slopes))
            add_factored_gradients(*self.structure, own, *arrays)
            return [*torch.autograd.grad(terms[:2], leaves, slopes[:2]), *slopes[2:]]

        parts = thread_map(gradients, range(0, len(frames), BACKWARD_FRAMES))
        to_frames, *to_terms = zip(*parts, strict=True)
        if frames.requires_grad:
            frames.backward(torch.cat(to_frames))
        torch.autograd.backward(self.terms, [torch.stack(each).sum(0) for each in to_terms])


@njit(nogil=True, cache=True, error_model="numpy")
def score_factored(
    frames: np.ndarray,
    shared: np.ndarray,
    own: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """out [T, S] = log-likelihoods. `shared` [G (R + 1), 2 D + 1] gives each Gaussian's terms.

    `own` [K, R + 2] multiplies them. Its rows go by block of states and then by Gaussian, in runs
    that begin at `starts`, and weight k's is row `places[k]`.
    """
    width, num_states = own.shape[1] - 1, len(offsets) - 1
    count, numbers = len(shared) // width, np.arange(max(len(own), len(shared), len(frames)))
    largest = np.diff(offsets).max()
    tile, terms = aligned_zeros(shared.shape[1] * TILE), aligned_zeros((len(shared) + STEP) * TILE)
    scores = aligned_zeros((min(BLOCK_STATES * largest, len(own)) + STEP) * TILE)
    members, totals = aligned_zeros(largest * TILE), aligned_zeros(BLOCK_STATES * TILE)
    for start in range(0, len(frames), TILE):
        rows = numbers[start : min(start + TILE, len(frames))]
        fill_tile(frames, rows, tile)
        score_tile(tile, shared, numbers[: len(shared)], terms)
        for first in range(0, num_states, BLOCK_STATES):
            base, runs = offsets[first], starts[first // BLOCK_STATES * count :]
            for gaussian in range(count):
                run = numbers[runs[gaussian] : runs[gaussian + 1]]
                target = scores[(runs[gaussian] - base) * TILE :]
                score_tile(terms[gaussian * width * TILE :], own, run, target)
            states = min(BLOCK_STATES, num_states - first)
            for state in range(states):
                low, high = offsets[first + state], offsets[first + state + 1]
                for member in range(high - low):
                    source = (places[np.uint64(low + member)] - base) * TILE
                    store(members, member * TILE, load(scores, source))
                    store(members, member * TILE + LANES, load(scores, source + LANES))
                reduce_tile(members, 0, high - low, totals, state)
            for lane in range(len(rows)):
                row = out[start + lane, first:]
                for state in range(states):
                    row[state] = totals[np.uint64(state * TILE + lane)]


@njit(nogil=True, cache=True, error_model="numpy")
def add_factored_gradients(
    gaussians: np.ndarray,
    offsets: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray],
    terms: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add to `out` the gradients of Σ weight × log p(frame | state) in each of the `terms`.

    They are [T, G R], [T, G], the factors [S, R] and the constants [K], with R whole vectors.
    """
    (linear, shared, factors, constants), (rows, states, weights) = terms, pairs
    to_linear, to_shared, to_factors, to_constants = out
    width, shares = factors.shape[1], aligned_zeros(np.diff(offsets).max() + LANES)
    for pair in range(len(rows)):
        row, state, peak = np.uint64(rows[pair]), states[pair], np.float32(-np.inf)
        low, count = offsets[state], offsets[state + 1] - offsets[state]
        base = rows[pair] * linear.shape[1]
        for member in range(count):
            gaussian, product = gaussians[np.uint64(low + member)], splat(0.0)
            for axis in range(0, width, LANES):
                term = load(linear, base + gaussian * width + axis)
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
                at, own = base + gaussian * width + axis, state * width + axis
                store(to_linear, at, fma(splat(share), load(factors, own), load(to_linear, at)))
                store(to_factors, own, fma(splat(share), load(linear, at), load(to_factors, own)))
