"""Diagonal Gaussian mixtures, one a state: what every diagonal model expands to."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.ops.cpu.tiles import BLOCK, TILE, score_block
from sgmm.ops.ragged import members_of, owners_of, row_logsumexp
from sgmm.parallel import thread_count, thread_map


def check_frames(frames: Tensor, dim: int) -> None:
    if frames.ndim != 2 or frames.shape[1] != dim:
        raise ValueError(f"expected frames [T, {dim}], got {list(frames.shape)}")


def expand_frames(frames: Tensor) -> Tensor:
    """(x, x², 1), as [..., 2 D + 1]."""
    return torch.cat([frames, frames.square(), torch.ones_like(frames[..., :1])], -1)


def gaussian_coefficients(log_weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """[G, 2 D + 1] whose product with `expand_frames(x)` is log w + log N(x)."""
    linear = means / variances
    constant = log_weights - 0.5 * ((2 * math.pi * variances).log() + means * linear).sum(-1)
    return torch.cat([linear, -0.5 / variances, constant[..., None]], -1)


@dataclass(frozen=True)
class Mixtures:
    """G Gaussians in state order. Every state has at least one, and every weight is positive."""

    log_weights: Tensor  # [G]
    means: Tensor  # [G, D]
    variances: Tensor  # [G, D]
    offsets: Tensor  # [S + 1]

    @property
    def num_states(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def owners(self) -> Tensor:
        """The state [G] of each Gaussian."""
        return owners_of(self.offsets, len(self.means))

    @cached_property
    def largest(self) -> int:
        """The most Gaussians that a state has."""
        return int(self.offsets.diff().max())

    @cached_property
    def coefficients(self) -> Tensor:
        return gaussian_coefficients(self.log_weights, self.means, self.variances)

    def subset(self, states: Tensor) -> "Mixtures":
        members, offsets = members_of(self.offsets, states)
        return Mixtures(
            self.log_weights[members], self.means[members], self.variances[members], offsets
        )

    def score(self, frames: Tensor, states: Tensor | None = None) -> Tensor:
        """Log-likelihoods [T, S] of frames [T, D], or [T, K] for K chosen states."""
        check_frames(frames, self.means.shape[1])
        if fits_kernel(frames, self.coefficients):
            return self._score_by_kernel(frames, states)
        return (self if states is None else self.subset(states)).score_by_torch(frames)

    def score_by_torch(self, frames: Tensor) -> Tensor:
        step = max(1, scores_at_once(frames.device) // len(self.means))
        scores = [
            row_logsumexp(self.coefficients @ part.T, self.owners, self.num_states).T
            for part in expand_frames(frames).split(step)
        ]
        return torch.cat(scores)

    def _score_by_kernel(self, frames: Tensor, states: Tensor | None) -> Tensor:
        chosen = np.arange(self.num_states)
        if states is not None:
            chosen = chosen[states.numpy()]
        columns = np.arange(len(chosen))
        out = frames.new_empty(len(frames), len(chosen))
        values, coefficients, offsets = map(as_array, (frames, self.coefficients, self.offsets))

        def fill(rows: np.ndarray) -> None:
            score_block(values, rows, coefficients, offsets, chosen, columns, out.numpy())

        parts = min(thread_count(), 1 + 2 * len(frames) // (BLOCK * TILE))
        list(thread_map(fill, np.array_split(np.arange(len(frames)), parts)))
        return out
