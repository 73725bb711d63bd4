"""k-means, for codebooks and for the start of a UBM."""

import math

import torch
from torch import Tensor

from sgmm.ops.ragged import row_sums

ITERATIONS = 10


def nearest(points: Tensor, codewords: Tensor, variance: Tensor) -> Tensor:
    """The codeword [N] of each point, with each axis weighted by 1 / `variance` [D]."""
    weighted = codewords / variance
    return torch.addmm(-0.5 * (weighted * codewords).sum(1), points, weighted.T).max(1).indices


def k_means(points: Tensor, codewords: Tensor, variance: Tensor) -> Tensor:
    """Better codewords [L, D] for points [N, D]."""
    for _ in range(ITERATIONS):
        labels = nearest(points, codewords, variance)
        counts = row_sums(torch.ones_like(points[:, :1]), labels, len(codewords))
        centres = row_sums(points, labels, len(codewords)) / counts.clamp(min=1)
        codewords = torch.where(counts > 0, centres, codewords)
    return codewords


def spread_out(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Greedy k-means++: each codeword [count, D] is the best of a few points far from the rest."""
    draws = torch.rand(count, 2 + 2 * int(math.log(count)), generator=generator, device="cpu")
    distances, chosen = torch.full_like(points[:, 0], 1e20), []
    for draw in draws.to(points):
        running = distances.cumsum(0)
        tried = torch.searchsorted(running, draw * running[-1]).clamp(max=len(points) - 1)
        left = torch.minimum(distances, torch.cdist(points[tried], points).square())
        best = left.sum(1).argmin()
        distances = left[best]
        chosen.append(tried[best])
    return points[torch.stack(chosen)]
