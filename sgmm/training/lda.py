"""LDA of spliced frames, and the MLLT rotation that suits diagonal Gaussians."""

from dataclasses import dataclass

import torch
from einops import einsum
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.parallel import Statistics
from sgmm.features.aligned import Aligned, thin_out
from sgmm.features.maps import Project
from sgmm.models.covariances import least_variances
from sgmm.models.gmm import GMM, Schedule, grow, single_gaussians
from sgmm.ops.ragged import row_sums
from sgmm.ops.triangles import discriminant_axes
from sgmm.training.linear_maps import best_maps

LDA_FRAMES, FRAMES_A_STATE = 1 << 20, 400  # It reads the greater of these, if there are more.
MLLT_FRAMES = 150_000
FRAMES_A_GAUSSIAN = 100
PRIOR_FRAMES = 10.0  # of white noise, for features that do not span their space


@dataclass
class ClassStatistics(Statistics):
    """What LDA is estimated from."""

    counts: Tensor  # [S]
    first: Tensor  # [S, D]
    second: Tensor  # [D, D]


@dataclass
class MlltStatistics(Statistics):
    gaussians: Tensor  # [G, 2 D + 1], as in `GaussianStatistics`
    scatters: Tensor  # [D, D + 1, D + 1]


def estimate_lda(data: Aligned, num_states: int, dim: int) -> Tensor:
    """[dim, D + 1]: the axes that best part the states, with zero mean and unit variance within."""

    def moments(frames: Tensor, states: Tensor) -> ClassStatistics:
        frames = frames.double()
        counts = row_sums(torch.ones_like(frames[:, 0]), states, num_states)
        return ClassStatistics(counts, row_sums(frames, states, num_states), frames.T @ frames)

    width = data.features.dim
    if not 1 <= dim <= width:
        raise InputError(f"the LDA dimension must be from 1 to {width}, not {dim}")
    stats = data.sum(moments, max(LDA_FRAMES, FRAMES_A_STATE * num_states))
    total, mean = stats.counts.sum(), stats.first.sum(0) / stats.counts.sum()
    explained = stats.first.T / stats.counts.clamp(min=1) @ stats.first / total
    second = stats.second / total
    within = second - explained + least_variances(second.diagonal())
    axes = discriminant_axes(within, explained - mean.outer(mean))[:dim]
    return torch.cat([axes, -axes @ mean[:, None]], 1).float()


@torch.no_grad()
def estimate_mllt(gmm: GMM, data: Aligned) -> Tensor:
    """[D, D]: the map of frames and means alike that the model's variances fit best."""
    mixtures, dim = gmm.mixtures(), gmm.dim
    stats = data.sum(
        lambda *batch: MlltStatistics(
            mixtures.statistics(*batch).sums, gmm.frame_statistics(*batch).scatters
        )
    )
    counts, first = stats.gaussians[:, -1:], stats.gaussians[:, :dim]
    means, precisions = mixtures.means.double(), 1 / mixtures.variances.double()
    # Σ γ / σ²_d (x - μ)(x - μ)ᵀ, from the sums about zero.
    halves = first - 0.5 * counts * means
    shift = torch.stack([(means.T * weights) @ halves for weights in precisions.T])
    identity = torch.eye(dim, dtype=means.dtype, device=means.device)
    frames = float(counts.sum())
    typical = einsum(counts[:, 0], precisions, "g, g d -> d") / frames
    noise = PRIOR_FRAMES * (typical[:, None] / typical).diag_embed()
    scatters = stats.scatters[:, :dim, :dim] - shift - shift.mT + noise
    problem = identity, counts.sum() + PRIOR_FRAMES, 0 * identity, gmm.precisions(), scatters
    start, total, linear, precisions, scatters = (part[None] for part in problem)
    return best_maps(start, total, linear, precisions, scatters, tolerance=1e-5)[0].float()


@torch.no_grad()
def rotate_means(gmm: GMM, rotation: Tensor) -> GMM:
    """The model for frames that `rotation` [D, D] has mapped."""
    return gmm.replace(means=gmm.means @ rotation.T)


def _projected(data: Aligned, transform: Tensor) -> Aligned:
    return Aligned(data.features.batch_mapped(Project(transform)), data.states)


@torch.no_grad()
def train_lda_mllt(
    spliced: Aligned, num_states: int, dim: int, rounds: int = 5, seed: int = 0
) -> Tensor:
    """[dim, D + 1]: LDA, then `rounds` of MLLT under a small GMM grown on the fixed alignments."""
    lda = estimate_lda(spliced, num_states, dim)
    sample = _projected(thin_out(spliced, MLLT_FRAMES), lda)
    gaussians = max(num_states, sample.num_frames // FRAMES_A_GAUSSIAN)
    schedule = Schedule(gaussians, 2 * rounds, seed=seed)
    data, model = sample, single_gaussians(sample, num_states)
    total = torch.eye(dim, dim + 1, device=lda.device)
    for done in range(schedule.iterations):
        model = grow(model, data, schedule, done)[0]
        if done % 2:
            rotation = estimate_mllt(model, data)
            model, total = rotate_means(model, rotation), rotation @ total
            data = _projected(sample, total)
    return total[:, :dim] @ lda
