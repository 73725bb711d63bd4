"""The phonetic tied-mixture model of Lee et al.: a codebook for each phone and state position."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.models.base import DiagonalModel, derived
from sgmm.models.mixtures import Mixtures, check_frames, expand_frames, gaussian_coefficients
from sgmm.ops.cpu.codebooks import score_codebooks
from sgmm.ops.ragged import (
    members_of,
    offsets_of,
    owners_of,
    padded_rows,
    row_log_softmax,
    row_sums,
)

LEAST_WEIGHT = 1e-10  # So that a codebook's best Gaussian keeps each state's sum within float32.


@dataclass(frozen=True)
class Codebooks:
    """M codebooks of at most C Gaussians. The states of a codebook are contiguous."""

    coefficients: Tensor  # [G, 2 D + 1], without weights
    offsets: Tensor  # [M + 1], each codebook's first Gaussian
    groups: Tensor  # [M + 1], each codebook's first state
    weights: Tensor  # [S, C + 1], ending in zeros

    def subset(self, states: Tensor) -> "Codebooks":
        """For states in rising order."""
        owners = owners_of(self.groups, len(self.weights))[states]
        used, sizes = owners.unique_consecutive(return_counts=True)
        members, offsets = members_of(self.offsets, used)
        weights = self.weights[states]
        return Codebooks(self.coefficients[members], offsets, offsets_of(sizes), weights)

    def score(self, frames: Tensor, keep: int = 0) -> Tensor:
        """Log-likelihoods [T, S], from all of each codebook's Gaussians or its `keep` best."""
        check_frames(frames, self.coefficients.shape[1] // 2)
        out = frames.new_empty(len(frames), len(self.weights))
        if out.numel() == 0:
            return out
        if not fits_kernel(frames, self.coefficients, self.weights):
            return self.score_by_torch(frames, keep)
        self.fill(frames, np.ones((len(frames), len(self.groups) - 1), bool), keep, out)
        return out

    def fill(self, frames: Tensor, chosen: np.ndarray, keep: int, out: Tensor) -> None:
        arrays = map(as_array, (self.groups, self.coefficients, self.offsets, self.weights))
        score_codebooks(as_array(frames), chosen, *arrays, keep, out.numpy())

    def score_by_torch(self, frames: Tensor, keep: int = 0) -> Tensor:
        width, sizes = self.weights.shape[1], self.groups.diff()
        weights = padded_rows(self.weights, self.groups, int(sizes.max()), 0.0)
        is_state = torch.arange(weights.shape[1], device=sizes.device) < sizes[:, None]
        states, parts = is_state.flatten().nonzero()[:, 0], []
        step = max(1, scores_at_once(frames.device) // (len(sizes) * max(weights.shape[1:])))
        for terms in expand_frames(frames).split(step):
            scores = padded_rows(self.coefficients @ terms.T, self.offsets, width, -torch.inf)
            if 0 < keep < width:
                last = scores.topk(keep, 1).values[:, -1:]
                scores = scores.masked_fill(scores < last, -torch.inf)
            peaks = scores.detach().amax(1, keepdim=True)
            sums = (weights @ (scores - peaks).exp()).flatten(0, 1)[states]
            parts.append((sums.log() + peaks[states // weights.shape[1], 0]).T)
        return torch.cat(parts)


class TiedGMM(DiagonalModel, kind="tied"):
    """Each state weighs all the Gaussians of one codebook, so each Gaussian is scored once.

    With K weights in all, the parameters number 2 D G + K.
    """

    offsets: Tensor
    codebooks: Tensor

    def __init__(
        self,
        log_weights: Tensor,  # [K], state by state, normalised within each state when used
        means: Tensor,  # [G, D]
        log_variances: Tensor,  # [G, D]
        offsets: Tensor,  # [M + 1], each codebook's first Gaussian
        codebooks: Tensor,  # [S], the codebook of each state, in rising order
    ) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(log_weights)
        self.means = nn.Parameter(means)
        self.log_variances = nn.Parameter(log_variances)
        self.register_buffer("offsets", offsets)
        self.register_buffer("codebooks", codebooks)

    @property
    def num_states(self) -> int:
        return len(self.codebooks)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        return len(self.means)

    @property
    def gaussians(self) -> Tensor:
        """The shared Gaussian [K] that each weight belongs to."""
        return members_of(self.offsets, self.codebooks)[0]

    def expand(self) -> Mixtures:
        gaussians, offsets = members_of(self.offsets, self.codebooks)
        log_weights = row_log_softmax(self.log_weights, offsets)
        variances = self.log_variances.exp()[gaussians]
        return Mixtures(log_weights, self.means[gaussians], variances, offsets)

    @derived
    def tables(self) -> Codebooks:
        sizes, unweighted = self.offsets.diff(), self.means.new_zeros(len(self.means))
        rows = offsets_of(sizes[self.codebooks])
        weights = row_log_softmax(self.log_weights, rows).exp().clamp(min=LEAST_WEIGHT)
        return Codebooks(
            gaussian_coefficients(unweighted, self.means, self.log_variances.exp()),
            self.offsets,
            offsets_of(row_sums(torch.ones_like(self.codebooks), self.codebooks, len(sizes))),
            padded_rows(weights, rows, int(sizes.max()) + 1, 0.0),
        )

    def forward(self, frames: Tensor) -> Tensor:
        return self.tables().score(frames)

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        rising, places = states.unique(return_inverse=True)
        return self.tables().subset(rising).score(frames)[:, places]
