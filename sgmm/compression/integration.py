"""Training a GMM from other models, with no audio. Equation numbers are Yoshizawa and Shikano's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.errors import InputError, check_choice
from sgmm.models.base import AcousticModel, DiagonalModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import Mixtures, expand_frames, gaussian_coefficients
from sgmm.ops.cpu.integration import LEAST_WEIGHT, merge_greedily, update_rapidly
from sgmm.ops.ragged import offsets_of, row_log_softmax
from sgmm.training.data import Batch
from sgmm.training.statistics import accumulate

UPDATES = ("rapid", "soft")
STARTS = ("merge", "heaviest", "random")


@dataclass
class IntegrationSettings:
    mixtures: int = 16  # Gaussians a state, or as many as the sources have if that is fewer
    update: str = "rapid"
    start: str = "merge"  # or the paper's: Gaussians picked from one source
    start_from: int = 0  # the source that they are picked from
    iterations: int = 5
    samples: int = 256  # soft: points for each new Gaussian, in each iteration
    weights: list[float] | None = None  # of the sources; by default, equal

    def __post_init__(self) -> None:
        check_choice("update", self.update, UPDATES)
        check_choice("start", self.start, STARTS)
        for key, least in (("mixtures", 1), ("samples", 1), ("iterations", 0), ("start_from", 0)):
            if (value := getattr(self, key)) < least:
                raise InputError(f"{key} must be {least} or more, not {value}")

    def shares(self, sources: int) -> list[float]:
        if not sources:
            raise InputError("there is no model to integrate")
        weights = [1.0] * sources if self.weights is None else self.weights
        if len(weights) != sources:
            raise InputError(f"there are {len(weights)} weights for {sources} models")
        if not all(0 <= weight < math.inf for weight in weights) or not sum(weights):
            raise InputError("weights must be 0 or more, and not all 0")
        if self.start_from >= sources:
            raise InputError(f"start_from must be below {sources}, the number of models")
        return [weight / sum(weights) for weight in weights]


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

    def model(self) -> GMM:
        real = self.weights > 0
        offsets = offsets_of(real.sum(1))
        log_weights = row_log_softmax(self.weights[real].log(), offsets)
        return GMM(log_weights, self.means[real], self.variances[real].log(), offsets)


def _mixtures_of(models: Sequence[AcousticModel]) -> list[Mixtures]:
    found = []
    for model in models:
        if not isinstance(model, DiagonalModel):
            raise InputError(f"cannot integrate a {type(model).__name__}: it is not diagonal")
        if (model.num_states, model.dim) != (models[0].num_states, models[0].dim):
            raise InputError("cannot integrate models whose states or dimensions differ")
        found.append(model.mixtures())
    return found


@torch.no_grad()
def prepare(
    models: Sequence[AcousticModel], settings: IntegrationSettings, seed: int
) -> tuple[Pool, Pool]:
    """All the sources' Gaussians, and the model to start from (section 2.3)."""
    pairs = enumerate(zip(settings.shares(len(models)), _mixtures_of(models), strict=True))
    used = [(index, share, each) for index, (share, each) in pairs if share]
    sizes = torch.stack([each.offsets.diff() for *_, each in used])
    like, shape = used[0][2].means, (sizes.shape[1], int(sizes.sum(0).max()), models[0].dim)
    pool = Pool(like.new_zeros(shape[:2]), like.new_zeros(shape), like.new_ones(shape))
    is_preferred = torch.zeros_like(pool.weights)
    for (index, share, each), before in zip(used, sizes.cumsum(0) - sizes, strict=True):
        members = torch.arange(len(each.means), device=like.device)
        at = each.owners, members + (before - each.offsets[:-1])[each.owners]
        pool.weights[at] = (share * each.log_weights.exp()).clamp(min=LEAST_WEIGHT)
        pool.means[at], pool.variances[at] = each.means, each.variances
        is_preferred[at] = float(index == settings.start_from)
    if settings.start == "merge":
        return pool, merged(pool, settings.mixtures)
    priorities = pool.weights
    if settings.start == "random":
        generator = torch.Generator().manual_seed(seed)
        priorities = torch.rand(shape[:2], generator=generator, device="cpu").to(like)
    return pool, pool.best(priorities - 2 * (1 - is_preferred), settings.mixtures)


def merged(pool: Pool, size: int) -> Pool:
    """Merge the pair that loses the least likelihood, again and again, down to `size`."""
    if not fits_kernel(*pool):
        return merged_by_torch(pool, size)
    pool = Pool(*(part.clone() for part in pool))
    merge_greedily(*map(as_array, pool), size)
    return pool.best(pool.weights, size)


def merged_by_torch(pool: Pool, size: int) -> Pool:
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


def _reestimated(old: Pool, shares: Tensor, moments: Tensor) -> Pool:
    """Eq. 2 to 4, from each point's weighted share [S, N, M] and its (x, x², 1) [S, N, 2 D + 1]."""
    sums, dim = shares.mT @ moments, old.means.shape[2]
    counts = sums[..., -1:]
    means = sums[..., :dim] / counts
    variances = sums[..., dim:-1] / counts - means.square()
    is_fed = counts > LEAST_WEIGHT / 2
    weights = counts[..., 0].clamp(min=LEAST_WEIGHT) * (old.weights > 0)
    return Pool(weights, means.where(is_fed, old.means), variances.where(is_fed, old.variances))


def rapid_update(sources: Pool, start: Pool, iterations: int) -> Pool:
    """Eq. 10 to 13. A source is nearby the Gaussian that gives it the most expected likelihood."""
    if not fits_kernel(*sources):
        return rapid_update_by_torch(sources, start, iterations)
    model = Pool(*(part.clone(memory_format=torch.contiguous_format) for part in start))
    update_rapidly(*map(as_array, (*sources, *model)), iterations)
    return model


def rapid_update_by_torch(sources: Pool, start: Pool, iterations: int) -> Pool:
    moments, model = expand_frames(sources.means.double()), Pool(*(p.double() for p in start))
    moments[..., sources.means.shape[2] : -1] += sources.variances
    for _ in range(iterations):
        nearest = (moments @ model.coefficients().mT).argmax(2)
        shares = one_hot(nearest, model.weights.shape[1]) * sources.weights.double()[..., None]
        model = _reestimated(model, shares, moments)
    return Pool(*(part.to(start.means.dtype) for part in model))


def soft_update(sources: Pool, start: Pool, iterations: int, samples: int, seed: int) -> Pool:
    """Eq. 2 to 8. The integrals are sums over points that have each source's exact moments."""
    (_, most, dim), size = sources.means.shape, start.weights.shape[1]
    pairs = math.ceil(samples * size / (2 * most))
    step = max(1, scores_at_once(start.means.device) // (2 * pairs * most * (2 * dim + size)))
    generator, model = torch.Generator().manual_seed(seed), start
    # About each state's own centre, float32 can hold the second moments.
    centres = (sources.weights[..., None] * sources.means).sum(1, keepdim=True)
    floors = sources.variances.masked_fill(sources.weights[..., None] == 0, torch.inf)
    floors = floors.amin(1, keepdim=True)
    sources = sources._replace(means=sources.means - centres)
    model = start._replace(means=start.means - centres)
    for _ in range(iterations):
        noise = torch.randn(most, pairs, dim, generator=generator, device="cpu").to(centres)
        noise = torch.cat([noise, -noise], 1) / noise.square().mean(1, keepdim=True).sqrt()
        parts = []
        for at in range(0, len(centres), step):
            source, old = (Pool(*(p[at : at + step] for p in each)) for each in (sources, model))
            points = source.means[:, :, None].addcmul(source.variances.sqrt()[:, :, None], noise)
            moments = expand_frames(points.flatten(1, 2))
            scores = moments @ old.coefficients().mT
            # A floor on the posteriors keeps them from the slow denormal numbers.
            posteriors = (scores - scores.amax(2, keepdim=True)).clamp(min=-40).softmax(2)
            weights = source.weights.repeat_interleave(2 * pairs, 1) / (2 * pairs)
            parts.append(_reestimated(old, posteriors * weights[..., None], moments))
        weights, means, variances = map(torch.cat, zip(*parts, strict=True))
        model = Pool(weights, means, torch.maximum(variances, floors / 2))
    return model._replace(means=model.means + centres)


@torch.no_grad()
def update(sources: Pool, start: Pool, settings: IntegrationSettings, seed: int) -> Pool:
    if settings.update == "rapid":
        return rapid_update(sources, start, settings.iterations)
    return soft_update(sources, start, settings.iterations, settings.samples, seed)


def integrate(models: Sequence[AcousticModel], settings: IntegrationSettings, seed: int = 0) -> GMM:
    """One GMM from diagonal models of the same states, whatever their sizes."""
    return update(*prepare(models, settings, seed), settings, seed).model()


def integrate_transitions(stays: Sequence[np.ndarray], settings: IntegrationSettings) -> np.ndarray:
    """Eq. 9, for self-loop probabilities [S]: a state's two arcs sum to one in every source."""
    return np.average(stays, 0, settings.shares(len(stays))).astype(np.float32)


@torch.no_grad()
def closest_models(models: Sequence[AcousticModel], batch: Batch, count: int) -> list[int]:
    """The places of the `count` models that find the aligned frames most likely, best first."""
    if not 1 <= count <= len(models):
        raise InputError(f"the closest models must number from 1 to {len(models)}, not {count}")
    scores = [float(accumulate(each, batch).log_likelihood) for each in _mixtures_of(models)]
    return sorted(range(len(models)), key=lambda index: -scores[index])[:count]
