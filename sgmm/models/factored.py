"""Scoring the compact model on the CPU, without expanding its means.

log w N(x; m + U v) = log N(x; m) + v · Uᵀ Σ⁻¹ (x - m) + log w - ½ vᵀ Uᵀ Σ⁻¹ U v, so each weight
costs R products where an expanded Gaussian costs 2 D. The torch path is that of the expanded model.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import as_array
from sgmm.models.mixtures import gaussian_coefficients
from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, aligned_zeros, load, store
from sgmm.ops.cpu.tiles import (
    STEP,
    TILE,
    fill_tile,
    group_by,
    longest_row,
    reduce_tile,
    score_tile,
)
from sgmm.ops.ragged import row_log_softmax

if TYPE_CHECKING:
    from sgmm.models.compact import CompactSGMM

BLOCK_STATES = 128  # whose weights' scores stay in the second cache


class Factored:
    """The three terms above, for the model's parameters as they are now."""

    def __init__(self, model: "CompactSGMM") -> None:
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


@kernel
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
    largest = longest_row(offsets)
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
