"""MAP adaptation of a GMM's means."""

import torch

from sgmm.models.gmm import GMM
from sgmm.models.mixtures import GaussianStatistics


@torch.no_grad()
def map_update(gmm: GMM, stats: GaussianStatistics, relevance: float) -> GMM:
    """μ ← (τ μ + Σ γ x) / (τ + Σ γ), where τ is the `relevance`, in frames."""
    counts = stats.counts[:, None]
    shifts = (stats.first - counts * gmm.means) / (counts + max(relevance, 1e-3))
    return gmm.replace(means=gmm.means + shifts.to(gmm.means.dtype))
