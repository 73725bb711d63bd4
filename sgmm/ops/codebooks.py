"""Tied mixtures: every state of a codebook weighs the same Gaussians."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sgmm.ops.choices import Choice
from sgmm.ops.mixtures import expand_frames
from sgmm.ops.ragged import members_of, offsets_of, owners_of, padded_rows
from sgmm.ops.tables import Table, pieces, remember_by_table


@dataclass(frozen=True, eq=False)
class Codebooks(Table):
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

    @remember_by_table
    def most_states(self) -> int:
        return int(self.groups.diff().max())


def score_codebooks(frames: Tensor, table: Codebooks, choice: Choice | None, keep: int) -> Tensor:
    """Log-likelihoods [T, S], from all of each codebook's Gaussians or above 0 its `keep` best.

    The groups of a `choice` are the codebooks.
    """
    (count, width), most = table.weights.shape, table.most_states()
    weights, owners = (
        padded_rows(table.weights, table.groups, most, 0.0),
        owners_of(table.groups, count),
    )
    states = owners * most + torch.arange(count, device=owners.device) - table.groups[owners]
    parts = []
    for (terms,) in pieces(len(weights) * max(most, width), expand_frames(frames)):
        scores = padded_rows(table.coefficients @ terms.T, table.offsets, width, -torch.inf)
        if 0 < keep < width:
            scores = scores.masked_fill(scores < scores.topk(keep, 1).values[:, -1:], -torch.inf)
        peaks = scores.detach().amax(1, keepdim=True)
        sums = (weights @ (scores - peaks).exp()).flatten(0, 1)[states]
        parts.append((sums.log() + peaks[owners, 0]).T)
    return torch.cat(parts) if choice is None else choice.with_back_offs(torch.cat(parts))
