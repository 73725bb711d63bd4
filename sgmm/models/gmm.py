"""The conventional model, in which each state owns its diagonal Gaussians, and its EM."""

import math
from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from sgmm.features.aligned import Aligned
from sgmm.models.clustering import k_means, nearest, spread_out
from sgmm.models.inputs import SAMPLED_FRAMES, sample_of
from sgmm.models.mixtures import DiagonalModel, GaussianStatistics, Mixtures, statistics_of
from sgmm.ops.mixtures import MixtureTable
from sgmm.ops.ragged import offsets_of, row_log_softmax, row_ranks, row_sums

VARIANCE_FLOOR = 0.005  # of the variance of all frames
LEAST_FRAMES = 3.0  # A Gaussian with fewer keeps its mean and variance.
FRAMES_TO_SPLIT = 20  # for each Gaussian of a state
# A mixture that is still growing reads this many frames for each Gaussian, and at least so many.
GROWING_FRAMES, FEWEST_FRAMES = 100, 1 << 19


@dataclass(frozen=True)
class Schedule:
    """Grow evenly to `gaussians` over the first three quarters of the iterations."""

    gaussians: int
    iterations: int
    realign_at: Container[int] = ()
    seed: int = 0
    most_frames: float = math.inf  # that any iteration reads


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


@torch.no_grad()
def update(model: GMM, stats: GaussianStatistics) -> GMM:
    """The maximum-likelihood update, with floors."""
    counts = stats.counts[:, None]
    enough = counts >= LEAST_FRAMES
    means = torch.where(enough, stats.first / counts, model.means)
    variances = torch.where(enough, stats.second / counts - means**2, model.log_variances.exp())
    variances = torch.maximum(variances, VARIANCE_FLOOR * stats.pooled_variance())
    log_weights = row_log_softmax(stats.counts.clamp(min=1e-3).log(), model.offsets)
    mixtures = Mixtures(log_weights, means, variances, model.offsets)
    return GMM.from_mixtures(mixtures, model.means.dtype)


def share_out(total: int, counts: Tensor, most: Tensor, power: float = 0.25) -> Tensor:
    """Share `total` among states in proportion to counts ** power: 1 to `most` [S] for each."""
    shares = counts.double().pow(power).cpu().numpy()
    limit = most.clamp(min=1).long().cpu().numpy()
    low, high = 0.0, float(total) / max(shares[shares > 0].min(initial=1.0), 1e-9)
    for _ in range(50):
        middle = (low + high) / 2
        fits = np.clip(np.rint(shares * middle), 1, limit).sum() <= total
        low, high = (middle, high) if fits else (low, middle)
    return torch.from_numpy(np.clip(np.rint(shares * low), 1, limit)).long().to(counts.device)


def split_heaviest(log_weights: Tensor, offsets: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Choose the heaviest members of each row to split, toward `sizes` [S], at most doubling.

    Returns each new member's parent, and +1 or -1 for the two halves of a split (else 0).
    """
    wanted = torch.repeat_interleave(sizes - offsets.diff(), offsets.diff())
    splits = row_ranks(log_weights, offsets) < wanted
    parents = torch.repeat_interleave(1 + splits.long())
    is_second = torch.cat([splits.new_zeros(1), parents.diff() == 0])
    return parents, splits[parents] * (1 - 2 * is_second.long())


@torch.no_grad()
def split(model: GMM, sizes: Tensor, generator: torch.Generator) -> GMM:
    """Split toward `sizes` [S] Gaussians a state, moving the halves apart at random."""
    old = model.mixtures()
    parents, signs = split_heaviest(old.log_weights, old.offsets, sizes)
    pairs = (signs > 0).cumsum(0)  # Only a split needs a direction.
    noise = torch.randn(int(pairs[-1]) + 1, model.dim, generator=generator, device="cpu")
    shifts = 0.1 * signs[:, None] * noise.to(old.means)[pairs] * old.variances[parents].sqrt()
    offsets = offsets_of(torch.bincount(old.owners[parents], minlength=old.num_states))
    log_weights = old.log_weights[parents] - (1 + signs.abs()).log()
    return GMM(log_weights, old.means[parents] + shifts, model.log_variances[parents], offsets)


def state_moments(data: Aligned, num_states: int, most: float = math.inf) -> GaussianStatistics:
    """The sums of (x, x², 1) in each state."""
    flat = torch.zeros(num_states, 2 * data.features.dim + 1, device=data.features.device)
    return statistics_of(
        MixtureTable(flat, torch.arange(num_states + 1, device=flat.device)), data, most
    )


def single_gaussians(data: Aligned, num_states: int, most: float = math.inf) -> GMM:
    """One Gaussian a state. A state with too few frames takes that of all frames."""
    stats = state_moments(data, num_states, most)
    means = (stats.first.sum(0) / stats.counts.sum()).float().repeat(num_states, 1)
    log_variances = stats.pooled_variance().log().float().repeat(num_states, 1)
    offsets = torch.arange(num_states + 1, device=means.device)
    return update(GMM(means.new_zeros(num_states), means, log_variances, offsets), stats)


def k_means_start(data: Aligned, count: int, seed: int) -> GMM:
    """One state's Gaussians at the centres of k-means, with the average variance about those."""
    generator = torch.Generator().manual_seed(seed)
    points = sample_of(data, max(SAMPLED_FRAMES, 20 * count), generator)
    even = torch.ones_like(points[0])
    means = k_means(points, spread_out(points, count, generator), even)
    within = (points - means[nearest(points, means, even)]).square().mean(0)
    variances = torch.maximum(within, 0.01 * single_gaussians(data, 1).log_variances.exp())
    log_variances = variances.log().float().repeat(count, 1)
    return GMM.of_one_state(log_variances.new_zeros(count), means.float(), log_variances)


@torch.no_grad()
def grow(model: GMM, data: Aligned, schedule: Schedule, done: int) -> tuple[GMM, float]:
    """One EM update, then the splits due after `done` earlier iterations; the log-likelihood."""
    mixtures, left = model.mixtures(), schedule.iterations * 3 // 4 - done
    total = model.num_gaussians + (schedule.gaussians - model.num_gaussians) // max(1, left)
    is_growing = left > 0 and schedule.gaussians > model.num_gaussians
    most = max(FEWEST_FRAMES, GROWING_FRAMES * total) if is_growing else math.inf
    stats = statistics_of(mixtures.table(), data, min(most, schedule.most_frames))
    model = update(model, stats)
    if is_growing:
        counts = row_sums(stats.counts, mixtures.owners, model.num_states)
        sizes = share_out(total, counts, counts // FRAMES_TO_SPLIT)
        model = split(model, sizes, torch.Generator().manual_seed(1000 * schedule.seed + done))
    return model, stats.mean_log_likelihood
