"""The statistics and the update of a mixture with full covariances."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sgmm.compute.parallel import Statistics
from sgmm.models.covariances import floored_covariances
from sgmm.models.gaussian import UBMStatistics
from sgmm.models.mixtures import Mixtures
from sgmm.ops.mixtures import gaussian_coefficients
from sgmm.ops.ragged import row_sums
from sgmm.ops.substates import pair_moments, pruned_posteriors
from sgmm.ops.triangles import pack_precisions, packed_products, unpack_symmetric

CLUSTERING_ROUNDS = 20


@dataclass
class Moments(Statistics):
    moments: Tensor  # [I, D + 1, D + 1]: posterior × (x, 1) (x, 1)ᵀ
    log_likelihood: Tensor  # []


def pruned_moments(frames: Tensor, scores: Tensor, selected: Tensor, gaussians: int) -> Moments:
    """Of frames [T, D], over the Gaussians `selected` [T, top] that have these `scores`."""
    shares = pruned_posteriors(scores.softmax(1)[:, None])[:, 0]
    moments = pair_moments(frames, selected, shares, shares.new_zeros(*shares.shape, 0), gaussians)
    return Moments(moments, scores.logsumexp(1).double().sum())


def full_gaussians(moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log-weights, means and precision factors. A Gaussian with under a frame is removed."""
    counts = moments[:, -1, -1]
    return most_likely(UBMStatistics.of_moments(moments[counts >= counts.max().clamp(max=1)]))


def most_likely(stats: UBMStatistics) -> tuple[Tensor, Tensor, Tensor]:
    """The same for one row of statistics, of every Gaussian. Covariances are floored."""
    counts, first, second = stats.tensors()
    means = first / counts[:, None]
    squares = second.sum(0).diagonal() / counts.sum()
    covariances = floored_covariances(second - first[..., None] * means[:, None], counts, squares)
    return (counts / counts.sum()).log().float(), means.float(), pack_precisions(covariances)


def merge_gaussians(source: Mixtures, counts: Tensor, gaussians: int, seed: int) -> Tensor:
    """The moments of clusters of Gaussians with `counts` [G] frames, by expected likelihood."""
    means, variances = source.means.double(), source.variances.double()
    ones, dim = torch.ones_like(means[:, :1]), means.shape[1]
    expected = torch.cat([means, means.square() + variances, ones], 1)
    generator = torch.Generator().manual_seed(seed)
    seeds = torch.multinomial(counts.cpu(), min(gaussians, len(counts)), generator=generator)
    centres = means[seeds]
    spreads = variances[seeds] if len(seeds) == len(means) else variances.mean(0).expand_as(centres)
    for _ in range(CLUSTERING_ROUNDS):
        coefficients = gaussian_coefficients(centres.new_zeros(len(centres)), centres, spreads)
        used, clusters = (expected @ coefficients.T).argmax(1).unique(return_inverse=True)
        sums = row_sums(counts[:, None] * expected, clusters, len(used))
        centres = sums[:, :dim] / sums[:, -1:]
        spreads = sums[:, dim:-1] / sums[:, -1:] - centres.square()
    products = counts[:, None] * packed_products(torch.cat([means, ones], 1))
    moments = unpack_symmetric(row_sums(products, clusters, len(used)))
    moments[:, :-1, :-1] += row_sums(counts[:, None] * variances, clusters, len(used)).diag_embed()
    return moments
