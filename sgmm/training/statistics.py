"""Zeroth, first and second order statistics of diagonal mixtures."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import torch
from torch import Tensor

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.models.mixtures import Mixtures, expand_frames
from sgmm.ops.cpu.tiles import accumulate_aligned
from sgmm.ops.ragged import row_sums, tile_by_label
from sgmm.parallel import Statistics
from sgmm.training.data import Batch

TILE_FRAMES = 64


@dataclass
class GaussianStatistics(Statistics):
    sums: Tensor  # [G, 2 D + 1]: posterior × (x, x², 1)
    log_likelihood: Tensor  # []

    @property
    def counts(self) -> Tensor:
        return self.sums[:, -1]

    @property
    def first(self) -> Tensor:
        return self.sums[:, : self.sums.shape[1] // 2]

    @property
    def second(self) -> Tensor:
        return self.sums[:, self.sums.shape[1] // 2 : -1]

    @property
    def mean_log_likelihood(self) -> float:
        return float(self.log_likelihood / self.counts.sum())

    def pooled_variance(self) -> Tensor:
        """The variance [D] of all frames, kept positive for a constant feature."""
        frames = self.counts.sum()
        square = self.second.sum(0) / frames
        variance = square - (self.first.sum(0) / frames).square()
        # Scoring expands (x - μ)² in float32, which cannot resolve less than this.
        return torch.maximum(variance, 1e-2 * square).clamp(min=1e-4)


@torch.no_grad()
def accumulate(mixtures: Mixtures, batch: Batch) -> GaussianStatistics:
    """Statistics of each frame under the mixture of the state that it is aligned to."""
    if not fits_kernel(batch.frames, mixtures.coefficients):
        # Tiles are partly empty, so a piece should give each state several frames.
        step = max(
            scores_at_once(batch.frames.device) // mixtures.largest, 16 * mixtures.num_states
        )
        pieces = map(Batch, batch.frames.split(step), batch.states.split(step))
        return reduce(add, (accumulate_by_torch(mixtures, piece) for piece in pieces))
    arrays = map(as_array, (batch.frames, batch.states, mixtures.coefficients, mixtures.offsets))
    sums, log_likelihood = accumulate_aligned(*arrays)
    total = torch.from_numpy(sums)
    return GaussianStatistics(total, total.new_tensor(log_likelihood))


def accumulate_by_torch(mixtures: Mixtures, batch: Batch) -> GaussianStatistics:
    slots, states = tile_by_label(batch.states, mixtures.num_states, TILE_FRAMES)
    terms = expand_frames(batch.frames)
    tiles = terms.new_zeros(len(states) * TILE_FRAMES, terms.shape[1]).index_copy(0, slots, terms)
    tiles = tiles.view(len(states), TILE_FRAMES, -1)
    members = torch.arange(mixtures.largest, device=states.device)
    gaussians = mixtures.offsets[states, None] + members
    absent = gaussians >= mixtures.offsets[states + 1, None]
    gaussians = gaussians.masked_fill(absent, 0)
    scores = (tiles @ mixtures.coefficients[gaussians].mT).masked_fill(absent[:, None], -torch.inf)
    # An empty slot is all zeros, so it adds nothing to the sums.
    sums = (scores.softmax(2).mT @ tiles).flatten(0, 1).double()
    log_likelihood = scores.logsumexp(2).flatten()[slots].double().sum()
    return GaussianStatistics(
        row_sums(sums, gaussians.flatten(), len(mixtures.means)), log_likelihood
    )
