"""Diagonal Gaussian mixtures, one a state: what every diagonal model expands to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.compute.devices import in_halves
from sgmm.compute.parallel import Statistics, over_ranks
from sgmm.features.aligned import Aligned, Batch
from sgmm.models.base import Passes, Work
from sgmm.models.derived import derived
from sgmm.models.gaussian import FrameStatistics, GaussianModel
from sgmm.ops.choices import Choice
from sgmm.ops.mixtures import (
    MixtureTable,
    add_mixture_statistics,
    aligned_gaussians,
    gaussian_coefficients,
    mixture_statistics,
    score_chosen_mixtures,
    score_mixtures,
)
from sgmm.ops.ragged import owners_of
from sgmm.ops.tables import pieces, remember_by_table
from sgmm.ops.triangles import packed_products, unpack_symmetric


@dataclass
class GaussianStatistics(Statistics):
    """What EM needs for G diagonal Gaussians: their frames' sums, to the second order."""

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
def statistics_of(table: MixtureTable, data: Aligned, most: float = math.inf) -> GaussianStatistics:
    """One pass over a corpus, or about `most` of its frames, which waits for nothing."""
    sums = torch.zeros_like(table.coefficients, dtype=torch.float64)
    total = GaussianStatistics(sums, sums.new_zeros(()))

    def add(batch: Batch, rows: Sequence[int]) -> None:
        frames, states = (part[rows[0] : rows[-1] + 1] for part in batch)
        add_mixture_statistics(frames, states, table, total)

    for batch in data.batches(most):
        in_halves(partial(add, batch), range(len(batch.states)))
    return over_ranks(total)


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

    @property
    @remember_by_table
    def owners(self) -> Tensor:
        """The state [G] of each Gaussian."""
        return owners_of(self.offsets, len(self.means))

    @remember_by_table
    def table(self) -> MixtureTable:
        coefficients = gaussian_coefficients(self.log_weights, self.means, self.variances)
        return MixtureTable(coefficients, self.offsets)

    @torch.no_grad()
    def statistics(self, frames: Tensor, states: Tensor) -> GaussianStatistics:
        """Of frames [T, D], each under the mixture of the state [T] that it is aligned to."""
        return GaussianStatistics(*mixture_statistics(frames, states, self.table()))


class DiagonalModel(GaussianModel):
    """A model whose states are mixtures of diagonal Gaussians, however it stores them."""

    def expand(self) -> Mixtures:
        raise NotImplementedError

    @derived
    def mixtures(self) -> Mixtures:
        return self.expand()

    @property
    def selections(self) -> tuple[str, ...]:
        return "gms", "vq", "pruning"

    @property
    def adaptations(self) -> tuple[str, ...]:
        return ("cmllr",)

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        return score_mixtures(frames, self.mixtures().table(), states)

    def passes(self) -> Passes:
        return self.mixtures().table()

    def score_chosen(self, frames: Tensor, choice: Choice, keep: int = 0) -> Tensor:
        return score_chosen_mixtures(frames, self.mixtures().table(), choice, keep)

    def work_chosen(self, choice: Choice) -> Work:
        return Work(choice.count(self.mixtures().offsets[choice.groups].diff()), 0)

    def aligned_total(self, frames: Tensor, states: Tensor) -> Tensor:
        return self.mixtures().statistics(frames, states).log_likelihood

    def precisions(self) -> Tensor:
        return torch.eye(self.dim, dtype=torch.float64, device=self.device).diag_embed()

    def frame_statistics(self, frames: Tensor, states: Tensor) -> FrameStatistics:
        """For u = (x, 1): Σ γ μ_d / σ²_d u, and Σ γ / σ²_d u uᵀ for each axis d."""
        expected, dim = aligned_gaussians(frames, states, self.mixtures().table())[1], self.dim
        extended, precisions = pad(frames, (0, 1), value=1.0), -2 * expected[:, dim:-1]
        scatters = extended.new_zeros(dim, (dim + 1) * (dim + 2) // 2, dtype=torch.float64)
        for part, weights in pieces(8 * dim * dim, extended, precisions):
            scatters += weights.T @ packed_products(part)
        linear = expected[:, :dim].T.double() @ extended.double()
        return FrameStatistics(linear, unpack_symmetric(scatters))
