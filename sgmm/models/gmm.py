"""The conventional model: each state owns its diagonal Gaussians."""

import torch
from torch import Tensor, nn

from sgmm.models.mixtures import DiagonalModel, Mixtures
from sgmm.ops.ragged import row_log_softmax


class GMM(DiagonalModel, kind="gmm"):
    """Its parameters number (2 D + 1) G (Bouallegue et al., eq. 11)."""

    offsets: Tensor

    def __init__(
        self,
        log_weights: Tensor,  # [G], normalised within each state when used
        means: Tensor,  # [G, D]
        log_variances: Tensor,  # [G, D]
        offsets: Tensor,  # [S + 1]
    ) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(log_weights)
        self.means = nn.Parameter(means)
        self.log_variances = nn.Parameter(log_variances)
        self.register_buffer("offsets", offsets)

    @classmethod
    def from_mixtures(cls, mixtures: Mixtures, dtype: torch.dtype = torch.float32) -> "GMM":
        values = (mixtures.log_weights, mixtures.means, mixtures.variances.log())
        log_weights, means, log_variances = (value.detach().to(dtype) for value in values)
        return cls(log_weights, means, log_variances, mixtures.offsets)

    @classmethod
    def of_one_state(cls, log_weights: Tensor, means: Tensor, log_variances: Tensor) -> "GMM":
        offsets = len(means) * torch.arange(2, device=means.device)
        return cls(log_weights.detach(), means.detach(), log_variances.detach(), offsets)

    @property
    def num_states(self) -> int:
        return len(self.offsets) - 1

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        return len(self.means)

    @property
    def adaptations(self) -> tuple[str, ...]:
        return "cmllr", "map"

    def expand(self) -> Mixtures:
        log_weights = row_log_softmax(self.log_weights, self.offsets)
        return Mixtures(log_weights, self.means, self.log_variances.exp(), self.offsets)
