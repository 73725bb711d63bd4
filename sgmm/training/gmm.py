"""EM for GMMs, with mixtures that grow by splitting."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sgmm.models.gmm import GMM
from sgmm.models.mixtures import GaussianStatistics, Mixtures
from sgmm.models.ubm import UBM
from sgmm.ops.mixtures import expand_frames
from sgmm.ops.ragged import offsets_of, row_log_softmax, row_ranks, row_sums
from sgmm.training.data import Aligned, Batch, Observer, Realign, Step, iterate

VARIANCE_FLOOR = 0.005  # of the variance of all frames
LEAST_FRAMES = 3.0  # A Gaussian with fewer keeps its mean and variance.
FRAMES_TO_SPLIT = 20  # for each Gaussian of a state


@dataclass(frozen=True)
class Schedule:
    """Grow evenly to `gaussians` over the first three quarters of the iterations."""

    gaussians: int
    iterations: int
    realign_at: Container[int] = ()
    seed: int = 0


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
    noise = torch.randn(old.means.shape, generator=generator, device="cpu").to(old.means)
    shifts = 0.1 * signs[:, None] * (noise * old.variances.sqrt())[parents]
    offsets = offsets_of(torch.bincount(old.owners[parents], minlength=old.num_states))
    log_weights = old.log_weights[parents] - (1 + signs.abs()).log()
    return GMM(log_weights, old.means[parents] + shifts, model.log_variances[parents], offsets)


def single_gaussians(data: Aligned, num_states: int) -> GMM:
    """One Gaussian a state. A state with too few frames takes that of all frames."""

    def moments(batch: Batch) -> GaussianStatistics:
        sums = row_sums(expand_frames(batch.frames).double(), batch.states, num_states)
        return GaussianStatistics(sums, sums.new_zeros(()))

    stats = data.sum(moments)
    means = (stats.first.sum(0) / stats.counts.sum()).float().repeat(num_states, 1)
    log_variances = stats.pooled_variance().log().float().repeat(num_states, 1)
    offsets = torch.arange(num_states + 1, device=means.device)
    return update(GMM(means.new_zeros(num_states), means, log_variances, offsets), stats)


@torch.no_grad()
def grow(model: GMM, data: Aligned, schedule: Schedule, done: int) -> tuple[GMM, float]:
    """One EM update, then the splits due after `done` earlier iterations; the log-likelihood."""
    mixtures = model.mixtures()
    stats = data.sum(lambda batch: mixtures.statistics(*batch))
    model = update(model, stats)
    growing = schedule.iterations * 3 // 4
    if done < growing:
        total = model.num_gaussians + (schedule.gaussians - model.num_gaussians) // (growing - done)
        counts = row_sums(stats.counts, mixtures.owners, model.num_states)
        sizes = share_out(total, counts, counts // FRAMES_TO_SPLIT)
        model = split(model, sizes, torch.Generator().manual_seed(1000 * schedule.seed + done))
    return model, stats.mean_log_likelihood


def train_gmm(
    model: GMM,
    data: Aligned,
    schedule: Schedule,
    realign: Realign | None = None,
    observer: Observer | None = None,
) -> Step:
    """Viterbi training from `model`."""

    def advance(step: Step) -> tuple[GMM, Aligned, float]:
        assert isinstance(step.model, GMM)
        due = realign is not None and step.done in schedule.realign_at
        aligned = realign(step.model) if realign and due else step.data
        grown, log_likelihood = grow(step.model, aligned, schedule, step.done)
        return grown, aligned, log_likelihood

    return iterate(model, data, schedule.iterations, advance, observer)


def train_ubm(
    data: Aligned, gaussians: int, iterations: int, seed: int, observer: Observer | None = None
) -> UBM:
    """A diagonal UBM by EM: a GMM of one state that owns every frame."""
    zero = np.zeros(1, np.int32)
    pooled = Aligned(data.features, [np.broadcast_to(zero, len(part)) for part in data.states])
    schedule = Schedule(gaussians, iterations, seed=seed)
    ubm = train_gmm(single_gaussians(pooled, 1), pooled, schedule, observer=observer).model
    assert isinstance(ubm, GMM)
    return UBM.of(ubm.log_weights, ubm.means, ubm.log_variances)
