"""Training a GMM from other models, with no audio. Equation numbers are Yoshizawa and Shikano's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sgmm.base.errors import InputError
from sgmm.base.settings import Settings, choice, number
from sgmm.compute.devices import scores_at_once
from sgmm.features.aligned import Batch
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import DiagonalModel, Mixtures
from sgmm.ops.integration import LEAST_WEIGHT, Pool, merged, rapid_update, reestimated
from sgmm.ops.mixtures import expand_frames
from sgmm.ops.ragged import offsets_of, row_log_softmax

UPDATES = ("rapid", "soft")
STARTS = ("merge", "heaviest", "random")


@dataclass
class IntegrationSettings(Settings):
    mixtures: int = number(16, least=1)  # Gaussians a state, or all that the sources have
    update: str = choice("rapid", UPDATES)
    start: str = choice("merge", STARTS)  # or the paper's: Gaussians picked from one source
    start_from: int = 0  # the source that they are picked from
    iterations: int = 5
    samples: int = number(256, least=1)  # soft: points for each new Gaussian, in each iteration
    weights: list[float] | None = None  # of the sources; by default, equal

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


def model_of(pool: Pool) -> GMM:
    real = pool.weights > 0
    offsets = offsets_of(real.sum(1))
    log_weights = row_log_softmax(pool.weights[real].log(), offsets)
    return GMM(log_weights, pool.means[real], pool.variances[real].log(), offsets)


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
            parts.append(reestimated(old, posteriors * weights[..., None], moments))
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
    return model_of(update(*prepare(models, settings, seed), settings, seed))


def integrate_transitions(stays: Sequence[np.ndarray], settings: IntegrationSettings) -> np.ndarray:
    """Eq. 9, for self-loop probabilities [S]: a state's two arcs sum to one in every source."""
    return np.average(stays, 0, settings.shares(len(stays))).astype(np.float32)


@torch.no_grad()
def closest_models(models: Sequence[AcousticModel], batch: Batch, count: int) -> list[int]:
    """The places of the `count` models that find the aligned frames most likely, best first."""
    if not 1 <= count <= len(models):
        raise InputError(f"the closest models must number from 1 to {len(models)}, not {count}")
    scores = [float(each.statistics(*batch).log_likelihood) for each in _mixtures_of(models)]
    return sorted(range(len(models)), key=lambda index: -scores[index])[:count]
