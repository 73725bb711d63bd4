"""Making fewer Gaussians from many. Equation numbers are Yoshizawa and Shikano's."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from sgmm.ops.dispatch import op
from sgmm.ops.mixtures import expand_frames, gaussian_coefficients

LEAST_WEIGHT = 1e-8  # of a Gaussian that nothing is near


class Pool(NamedTuple):
    """The Gaussians of each state, then padding of no weight."""

    weights: Tensor  # [S, L]
    means: Tensor  # [S, L, D]
    variances: Tensor  # [S, L, D]

    def best(self, priorities: Tensor, size: int) -> "Pool":
        priorities = priorities.masked_fill(self.weights == 0, -torch.inf)
        order = priorities.argsort(dim=1, descending=True, stable=True)[:, :size]
        states = torch.arange(len(order), device=order.device)[:, None]
        weights, means, variances = (part[states, order] for part in self)
        return Pool(weights / weights.sum(1, keepdim=True), means, variances)

    def coefficients(self) -> Tensor:
        return gaussian_coefficients(self.weights.log(), self.means, self.variances)


def merged(pool: Pool, size: int) -> Pool:
    """Merge the pair that loses the least likelihood, again and again, down to `size`."""
    weights, means, variances = pool = Pool(*(part.clone() for part in pool))
    states, most = torch.arange(len(weights), device=weights.device), weights.shape[1]

    def entropies(each: Pool) -> Tensor:
        return each.weights.double() * each.variances.double().log().sum(2)

    def joined(a: Tensor) -> tuple[Pool, Tensor]:
        """Gaussian a [S] with each of the others, and what that would cost."""
        weight, mean, variance = (part[states, a][:, None] for part in pool)
        total, gaps = weight + weights, means - mean
        share, rest = (weight / total)[..., None], (weights / total)[..., None]
        spreads = share * (variance + rest * gaps.square()) + rest * variances
        both, alone = Pool(total, mean + rest * gaps, spreads), entropies(pool)
        costs = entropies(both) - alone - alone[states, a][:, None]
        is_void = (weights == 0) | (weight == 0) | one_hot(a, most).bool()
        return both, costs.masked_fill(is_void, torch.inf)

    costs = torch.stack([joined(torch.full_like(states, a))[1] for a in range(most)], 1)
    for _ in range(most - size):
        pair, due = costs.flatten(1).argmin(1), states[weights.count_nonzero(1) > size]
        a, b = pair // most, pair % most
        for part, both in zip(pool, joined(a)[0], strict=True):
            part[due, a[due]] = both[due, b[due]]
        weights[due, b[due]] = 0
        costs[states, b] = costs[states, :, b] = torch.inf
        costs[states, a] = costs[states, :, a] = joined(a)[1]
    return pool.best(weights, size)


def reestimated(old: Pool, shares: Tensor, moments: Tensor) -> Pool:
    """Eq. 2 to 4, from each point's weighted share [S, N, M] and its (x, x², 1) [S, N, 2 D + 1]."""
    sums, dim = shares.mT @ moments, old.means.shape[2]
    counts = sums[..., -1:]
    means = sums[..., :dim] / counts
    variances = sums[..., dim:-1] / counts - means.square()
    is_fed = counts > LEAST_WEIGHT / 2
    weights = counts[..., 0].clamp(min=LEAST_WEIGHT) * (old.weights > 0)
    return Pool(weights, means.where(is_fed, old.means), variances.where(is_fed, old.variances))


@op
def rapid_update(sources: Pool, start: Pool, iterations: int) -> Pool:
    """Eq. 10 to 13. A source is nearby the Gaussian that gives it the most expected likelihood."""
    moments, model = expand_frames(sources.means.double()), Pool(*(p.double() for p in start))
    moments[..., sources.means.shape[2] : -1] += sources.variances
    for _ in range(iterations):
        nearest = (moments @ model.coefficients().mT).argmax(2)
        shares = one_hot(nearest, model.weights.shape[1]) * sources.weights.double()[..., None]
        model = reestimated(model, shares, moments)
    return Pool(*(part.to(start.means.dtype) for part in model))
