"""The full-covariance UBM, which selects the Gaussians that an SGMM scores."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import scores_at_once
from sgmm.models.base import AcousticModel, derived
from sgmm.ops.ranking import best_of
from sgmm.ops.triangles import log_normalisers, pack, packed_products, unpack_lower


class FullUBM(AcousticModel, kind="full_ubm"):
    """One state. It holds buffers: no gradient passes a selection, and no size counts it."""

    log_weights: Tensor
    means: Tensor
    precision_factors: Tensor

    def __init__(
        self,
        log_weights: Tensor,  # [I]
        means: Tensor,  # [I, D]
        precision_factors: Tensor,  # [I, D (D + 1) / 2], the packed L with L Lᵀ = Σ⁻¹
    ) -> None:
        super().__init__()
        self.register_buffer("log_weights", log_weights)
        self.register_buffer("means", means)
        self.register_buffer("precision_factors", precision_factors)

    @property
    def num_states(self) -> int:
        return 1

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        return len(self.means)

    def covariances(self) -> Tensor:
        """[I, D, D], in float64."""
        return torch.cholesky_inverse(unpack_lower(self.precision_factors.double()))

    @derived
    def _expansion(self) -> tuple[Tensor, Tensor]:
        """A centre [D], and what multiplies the packed products of (x - centre, 1)."""
        factors, log_weights = unpack_lower(self.precision_factors.double()), self.log_weights
        centre = log_weights.softmax(0) @ self.means
        whiten = torch.cat([factors, (centre - self.means).double()[:, None] @ factors], 1)
        forms = -whiten @ whiten.mT
        forms.diagonal(dim1=1, dim2=2).mul_(0.5)
        forms[:, -1, -1] += log_weights.log_softmax(0) + log_normalisers(factors)
        return centre, pack(forms).T.contiguous().to(self.means.dtype)

    def gaussian_scores(self, frames: Tensor) -> Tensor:
        """log w_i + log N_i(x), as [T, I]."""
        centre, coefficients = self._expansion()
        extended = pad(frames - centre, (0, 1), value=1.0)
        parts = extended.split(max(1, scores_at_once(frames.device) // (8 * len(coefficients))))
        return torch.cat([packed_products(part) @ coefficients for part in parts])

    def forward(self, frames: Tensor) -> Tensor:
        return self.gaussian_scores(frames).logsumexp(1, keepdim=True)

    @torch.no_grad()
    def best(self, frames: Tensor, top: int) -> tuple[Tensor, Tensor]:
        """The scores and the indices [T, top] of each frame's best Gaussians, best first."""
        values, indices = [], []
        for part in frames.split(max(1, scores_at_once(frames.device) // (4 * len(self.means)))):
            scores = self.gaussian_scores(part)
            indices.append(best_of(scores, top))
            values.append(scores.gather(1, indices[-1]))
        return torch.cat(values), torch.cat(indices)
