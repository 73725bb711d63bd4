"""The simplified SGMM of Bouallegue et al., and the semi-continuous model that it extends."""

import torch
from einops import einsum
from torch import Tensor, nn

from sgmm.devices import fits_kernel
from sgmm.models.base import DiagonalModel, derived
from sgmm.models.factored import Factored
from sgmm.models.mixtures import Mixtures, expand_frames, gaussian_coefficients
from sgmm.ops.ragged import owners_of, row_log_softmax
from sgmm.parallel import thread_count, thread_map


class CompactSGMM(DiagonalModel, kind="compact"):
    """State s has the means m + U x_s (eq. 1), shared variances, and weights for its N best.

    With K weights in all, the parameters number (2 D + 1) G + G D R + S R + K (eq. 12).
    """

    gaussians: Tensor
    offsets: Tensor

    def __init__(
        self,
        ubm_log_weights: Tensor,  # [G]
        means: Tensor,  # [G, D]
        log_variances: Tensor,  # [G, D]
        subspace: Tensor,  # [G, D, R], the paper's U
        factors: Tensor,  # [S, R], the paper's x
        log_weights: Tensor,  # [K], normalised within each state when used
        gaussians: Tensor,  # [K], the shared Gaussian that each weight belongs to
        offsets: Tensor,  # [S + 1]
    ) -> None:
        super().__init__()
        # Part of eq. 12 and of the file, but no state's score depends on them.
        self.ubm_log_weights = nn.Parameter(ubm_log_weights, requires_grad=False)
        self.means = nn.Parameter(means)
        self.log_variances = nn.Parameter(log_variances)
        self.subspace = nn.Parameter(subspace)
        self.factors = nn.Parameter(factors)
        self.log_weights = nn.Parameter(log_weights)
        self.register_buffer("gaussians", gaussians)
        self.register_buffer("offsets", offsets)

    @property
    def num_states(self) -> int:
        return len(self.factors)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        return len(self.gaussians)

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @property
    def owners(self) -> Tensor:
        """The state [K] of each weight."""
        return owners_of(self.offsets, len(self.gaussians))

    @derived
    def factored(self) -> Factored:
        return Factored(self)

    def forward(self, frames: Tensor) -> Tensor:
        if frames.shape[1:] != (self.dim,) or not fits_kernel(frames, *self.parameters()):
            return super().forward(frames)
        return torch.cat(list(thread_map(self.factored().score, frames.chunk(thread_count()))))

    def expand(self) -> Mixtures:
        shifts = einsum(self.factors, self.subspace, "s r, g d r -> g s d")
        pairs = self.gaussians * self.num_states + self.owners
        means = self.means[self.gaussians] + shifts.flatten(0, 1).index_select(0, pairs)
        variances = self.log_variances.exp()[self.gaussians]
        log_weights = row_log_softmax(self.log_weights, self.offsets)
        return Mixtures(log_weights, means, variances, self.offsets)


class SemiContinuous(CompactSGMM, kind="semicontinuous"):
    """Rank zero: states differ only in their weights, so each Gaussian is scored once."""

    @property
    def num_gaussians(self) -> int:
        return len(self.means)

    @derived
    def weight_matrix(self) -> Tensor:
        """[G, S], in float64 because a state's best Gaussian may lie far below the frame's."""
        weights = row_log_softmax(self.log_weights, self.offsets).double().exp()
        matrix = weights.new_zeros(len(self.means), self.num_states)
        return matrix.index_put((self.gaussians, self.owners), weights)

    def forward(self, frames: Tensor) -> Tensor:
        return self._mix(frames, self.weight_matrix())

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        return self._mix(frames, self.weight_matrix()[:, states])

    def _mix(self, frames: Tensor, weights: Tensor) -> Tensor:
        densities, peaks = self.densities(frames)
        return (densities @ weights).log().to(peaks) + peaks

    def densities(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """[T, G] in float64, as shares of each frame's largest, and the log [T, 1] of that."""
        unweighted = self.means.new_zeros(len(self.means))
        coefficients = gaussian_coefficients(unweighted, self.means, self.log_variances.exp())
        scores = expand_frames(frames) @ coefficients.T
        peaks = scores.detach().amax(1, keepdim=True)
        return (scores - peaks).double().clamp(min=-600).exp(), peaks
