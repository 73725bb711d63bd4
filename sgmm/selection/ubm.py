"""Selecting among the shared Gaussians of a compact SGMM, as Bouallegue et al. suggest."""

import math

import numpy as np
import torch
from einops import einsum
from torch import Tensor
from torch.nn.functional import pad

from sgmm.models.base import derived
from sgmm.models.compact import CompactSGMM, SemiContinuous
from sgmm.models.full import pair_terms, projection_tiles
from sgmm.models.mixtures import expand_frames, gaussian_coefficients
from sgmm.ops.ragged import row_sums
from sgmm.ops.ranking import best_of
from sgmm.selection.base import Work
from sgmm.selection.blocks import kernel_terms
from sgmm.selection.shortlists import Products, Shortlists


class UBMSelection(Shortlists):
    """A frame's labels are its `top` shared Gaussians, and each lists the states that use it.

    With y = x - m_i, state s scores z · x_s - yᵀ Σ_i⁻¹ y / 2 + a constant, where z = U_iᵀ Σ_i⁻¹ y
    serves all states. That takes R + 1 products for each, where the dense model takes 2 D.
    """

    model: CompactSGMM

    def __init__(self, model: CompactSGMM, groups: Tensor, top: int, floor: float) -> None:
        shared = torch.arange(len(model.means), device=groups.device)
        super().__init__(model, groups, shared[:, None] == model.gaussians, floor)
        self.top = top

    @derived
    def ubm(self) -> Tensor:
        """Coefficients [G, 2 D + 1] of the Gaussians that best cover what the states make of them.

        Training moves spread from the shared variances into the subspace, so it is put back.
        """
        model, mixtures = self.model, self.model.mixtures()
        shifts = expand_frames(mixtures.means - model.means[model.gaussians])
        sums = row_sums(
            mixtures.log_weights.exp()[:, None] * shifts, model.gaussians, self.num_labels
        )
        first, second = (sums[:, :-1] / sums[:, -1:].clamp(min=1e-30)).chunk(2, 1)
        variances = model.log_variances.exp() + (second - first.square()).clamp(min=0)
        return gaussian_coefficients(model.ubm_log_weights, model.means + first, variances)

    @torch.no_grad()
    def labels(self, frames: Tensor) -> Tensor:
        return best_of(expand_frames(frames) @ self.ubm().T, self.top)

    @derived
    def projections(self) -> Tensor:
        """[G, R + D, D + 1]: maps (x, 1) to z and to the whitened y."""
        model = self.model
        whiten = (-0.5 * model.log_variances).exp().diag_embed()
        maps = torch.cat([model.subspace.mT @ whiten.square(), whiten], 1)
        return torch.cat([maps, -maps @ model.means[..., None]], 2)

    def products(self) -> Products:
        model, mixtures = self.model, self.model.mixtures()
        shifts = mixtures.means - model.means[model.gaussians]
        spreads = einsum(shifts, shifts / mixtures.variances, "k d, k d -> k")
        normalisers = (model.log_variances + math.log(2 * math.pi)).sum(1)[model.gaussians]
        factors = pad(model.factors, (0, 1), value=1.0)[self.owners]
        return Products(factors, mixtures.log_weights - 0.5 * (spreads + normalisers))

    def terms(self, frames: Tensor, labels: Tensor) -> Tensor:
        return pair_terms(frames, labels, self.projections(), self.model.rank)

    @derived
    def tiles(self) -> np.ndarray:
        return projection_tiles(self.projections(), self.model.rank)

    def terms_for_kernel(self, frames: Tensor, labels: Tensor) -> np.ndarray:
        return kernel_terms(frames, labels, self.tiles(), self.model.rank)

    def work_chosen(self, frames: Tensor, chosen: Tensor) -> Work:
        work = super().work_chosen(frames, chosen)
        if isinstance(self.model, SemiContinuous):  # Its states add weights, but no Gaussians.
            return work._replace(model=len(frames) * min(self.top, self.num_labels))
        return work
