"""The auxiliary function of substate vectors, which training and SVA both raise."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sgmm.ops.triangles import pack, packed_products, unpack_symmetric


def mix_symmetric(weights: Tensor, matrices: Tensor) -> Tensor:
    """Σ_i weights[n, i] matrices[i], as [N, R, R]."""
    return unpack_symmetric(weights @ pack(matrices))


@dataclass(frozen=True)
class VectorObjective:
    """Q(v) = y · v - ½ vᵀ (Σ_i γ_i H_i) v + Σ_i γ_i log w_i(v), for each of N vectors."""

    counts: Tensor  # [N, I], γ
    linear: Tensor  # [N, R], y
    grams: Tensor  # [I, R, R], H_i = M_iᵀ Σ_i⁻¹ M_i
    weight_subspace: Tensor  # [I, R]

    @classmethod
    def concatenate(cls, parts: Sequence["VectorObjective"]) -> "VectorObjective":
        """Of the vectors of several speakers, whose Gaussians are the same."""
        counts, linear = torch.cat([x.counts for x in parts]), torch.cat([x.linear for x in parts])
        return cls(counts, linear, parts[0].grams, parts[0].weight_subspace)

    def subset(self, rows: Tensor | slice) -> "VectorObjective":
        counts, linear = self.counts[rows], self.linear[rows]
        return VectorObjective(counts, linear, self.grams, self.weight_subspace)

    def weight_term(self, vectors: Tensor) -> Tensor:
        return (self.counts * (vectors @ self.weight_subspace.T).log_softmax(1)).sum(1)

    def mean_curvature(self) -> Tensor:
        """Σ_i γ_i H_i, as [N, R, R]."""
        return mix_symmetric(self.counts, self.grams)

    def weight_model(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The weight term's gradient [N, R], and a safe curvature [N, R, R] by max(γ, γ w)."""
        slopes, bounds = weight_slopes(self.counts, vectors @ self.weight_subspace.T)
        curvature = unpack_symmetric(bounds @ packed_products(self.weight_subspace))
        return slopes @ self.weight_subspace, curvature


def weight_slopes(counts: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """The first derivative of Σ γ log softmax(logits), and what stands in for minus the second."""
    expected = counts.sum(1, keepdim=True) * logits.softmax(1)
    return counts - expected, torch.maximum(counts, expected)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each matrix [N, R, Q] times its vector [N, Q]."""
    return (vectors[:, None] @ matrices.mT)[:, 0]
