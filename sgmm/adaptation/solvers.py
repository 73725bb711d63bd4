"""Estimating SVA's maps. Equation numbers are those of Ghalehjegh and Rose.

Each cluster of each speaker is one of P problems, and they all take each step together.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.adaptation.chunks import chunks
from sgmm.features.aligned import Batch
from sgmm.models.covariances import inverse, solve_definite, with_ridge
from sgmm.models.full_update import HALVINGS, average_gram
from sgmm.models.full_vectors import VectorObjective, times
from sgmm.models.gaussian import SubspaceModel
from sgmm.models.sharing import detached_copy
from sgmm.ops.ragged import row_sums, rows_in_tiles
from sgmm.training.linear_maps import inner

SOLVERS = ("gradient", "preconditioned", "autograd")
LEAST_FRAMES = 0.01  # A vector with fewer says nothing of the speaker.
TOLERANCE = 1e-4  # Q has stopped rising when a step gains less than this a frame.
MOST_STEPS = 200
AUTOGRAD_STEPS = 5  # for each pass
TILE_VECTORS = 16


def map_vectors(vectors: Tensor, maps: Tensor, clusters: Tensor) -> Tensor:
    """Each vector [V, R] through its cluster's [A b], of `maps` [N, R, R + 1]."""
    return times(maps[clusters], pad(vectors.to(maps.dtype), (0, 1), value=1.0))


class Space:
    """One speaker's aligned frames, as a function of a model's state vectors."""

    def __init__(self, model: SubspaceModel, batch: Batch) -> None:
        self.model, self.vectors = detached_copy(model), model.state_vectors.detach()
        # The vectors leave the selection alone, so one serves every pass.
        self.parts = [(*part, model.select(part.frames)) for part in chunks(batch)]

    @torch.no_grad()
    def objective(self, vectors: Tensor) -> VectorObjective:
        """One row a vector, with posteriors from the model as `vectors` [V, R] would make it."""
        moved = self.model.with_vectors(vectors)
        stats = reduce(operator.add, (moved.vector_statistics(*part) for part in self.parts))
        return VectorObjective(stats.counts, stats.linear, *self.model.vector_forms())

    @torch.enable_grad()
    def likelihood(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The exact log-likelihood, and by autograd its gradient [V, R], one part at a time."""
        leaf = vectors.detach().to(self.vectors.dtype).requires_grad_()
        total, slopes = leaf.new_zeros((), dtype=torch.float64), torch.zeros_like(leaf)
        for part in self.parts:
            value = self.model.with_vectors(leaf).aligned_scores(*part).double().sum()
            total, slopes = total + value.detach(), slopes + torch.autograd.grad(value, leaf)[0]
        return total, slopes


@dataclass(frozen=True)
class Members:
    """The N vectors of all problems, in tiles that each hold one problem's, padded with zeros."""

    extended: Tensor  # [N / TILE_VECTORS, TILE_VECTORS, R + 1], u
    owners: Tensor  # [N / TILE_VECTORS]
    count: int  # P

    @classmethod
    def of(
        cls, vectors: Tensor, problems: Tensor, count: int, objective: VectorObjective
    ) -> tuple["Members", VectorObjective]:
        """Those of vectors [V, R] that have frames, and their objective in the same order."""
        seen = (objective.counts.sum(1) > LEAST_FRAMES).nonzero()[:, 0]
        parts = pad(vectors.double(), (0, 1), value=1.0), objective.counts, objective.linear
        tiles, _, owners = rows_in_tiles(
            torch.cat(parts, 1)[seen], problems[seen], count, TILE_VECTORS
        )
        extended, counts, linear = (
            x.contiguous() for x in tiles.split([x.shape[1] for x in parts], 2)
        )
        forms = objective.grams, objective.weight_subspace
        return cls(extended, owners, count), VectorObjective(
            counts.flatten(0, 1), linear.flatten(0, 1), *forms
        )

    def moved_vectors(self, maps: Tensor) -> Tensor:
        """W u [N, R], for maps [P, R, R + 1]."""
        return (self.extended @ maps[self.owners].mT).flatten(0, 1)

    def outer(self, values: Tensor) -> Tensor:
        """Σ value uᵀ [P, C, R + 1], for values [N, C]."""
        products = values.unflatten(0, (-1, TILE_VECTORS)).mT @ self.extended
        return row_sums(products, self.owners, self.count)

    def sums(self, values: Tensor) -> Tensor:
        """[N, ...] to [P, ...]."""
        return row_sums(values.unflatten(0, (-1, TILE_VECTORS)).sum(1), self.owners, self.count)


@dataclass(frozen=True)
class Prior:
    """-½ tr(Δᵀ H Δ U) for Δ = W - W₀: the cost of moving a typical vector, over some frames."""

    gram: Tensor  # [P, R, R], H
    scatter: Tensor  # [P, R + 1, R + 1], U
    centre: Tensor  # [P, R, R + 1], W₀

    def curvature(self, change: Tensor) -> Tensor:
        return self.gram @ change @ self.scatter

    def change(self, maps: Tensor) -> Tensor:
        return maps - self.centre

    def value(self, maps: Tensor) -> Tensor:
        return -0.5 * inner(self.change(maps), self.curvature(self.change(maps)))

    def gradient(self, maps: Tensor) -> Tensor:
        return -self.curvature(self.change(maps))


@dataclass(frozen=True)
class Auxiliary:
    """Q(W) = Σ fᵀ W u - ½ Σ uᵀ Wᵀ C W u (eq. 4) for each problem, and the prior."""

    members: Members
    linear: Tensor  # [N, R], f
    quadratic: Tensor  # [N, R, R], C
    prior: Prior

    @classmethod
    def at(
        cls, maps: Tensor, members: Members, objective: VectorObjective, prior: Prior
    ) -> "Auxiliary":
        """Eq. 5 and 6 about the current maps, with max(γ_jm w_jmi, γ_jmi) in the quadratic part."""
        current = members.moved_vectors(maps)
        slope, bound = objective.weight_model(current)
        linear = objective.linear + slope + times(bound, current)
        return cls(members, linear, bound.add_(objective.mean_curvature()), prior)

    def curvature(self, direction: Tensor) -> Tensor:
        moved = times(self.quadratic, self.members.moved_vectors(direction))
        return self.members.outer(moved) + self.prior.curvature(direction)

    def gradient(self, maps: Tensor) -> Tensor:
        """Eq. 9, with the derivative by b as its last column."""
        residuals = self.linear - times(self.quadratic, self.members.moved_vectors(maps))
        return self.members.outer(residuals) + self.prior.gradient(maps)

    def with_best_bias(self, maps: Tensor) -> Tensor:
        """Eq. 7."""
        total = (
            self.members.sums(self.quadratic) + self.prior.gram * self.prior.scatter[:, -1:, -1:]
        )
        bias = maps[..., -1] + solve_definite(with_ridge(total, 1e-9), self.gradient(maps)[..., -1])
        return torch.cat([maps[..., :-1], bias[..., None]], 2)

    def ascend(self, maps: Tensor, least_gains: Tensor) -> Tensor:
        """Eq. 8 for A, along the gradient."""
        return self._climb(maps, least_gains, lambda slope: pad(slope[..., :-1], (0, 1)), False)

    def solve(self, maps: Tensor, least_gains: Tensor) -> Tensor:
        """A and b together, by conjugate gradients with a Kronecker preconditioner."""
        left, right = map(inverse, self.factors())
        return self._climb(maps, least_gains, lambda slope: left @ slope @ right, True)

    def factors(self) -> tuple[Tensor, Tensor]:
        """L [P, R, R] and U [P, R + 1, R + 1] such that `curvature(W)` is near L W U."""
        members = self.members
        left = with_ridge(members.sums(self.quadratic) + self.prior.gram)
        undone = inverse(left) / left.shape[1]
        tiles = self.quadratic.flatten(1).unflatten(0, (-1, TILE_VECTORS))
        shares = tiles @ undone.flatten(1)[members.owners, :, None]
        right = members.outer((shares * members.extended).flatten(0, 1))
        return left, with_ridge(right + inner(self.prior.gram, undone) * self.prior.scatter)

    def _climb(
        self, maps: Tensor, least_gains: Tensor, turn: Callable[[Tensor], Tensor], conjugate: bool
    ) -> Tensor:
        """The exact step along each direction, until Q stops rising."""
        gradient, direction = self.gradient(maps), torch.zeros_like(maps)
        last, is_rising = torch.ones_like(least_gains), least_gains > 0
        for _ in range(MOST_STEPS):
            steepest = turn(gradient)
            slope = inner(gradient, steepest)
            direction = steepest + slope / last * direction if conjugate else steepest
            bent = self.curvature(direction)
            size, last = slope / inner(direction, bent), slope
            is_rising = is_rising & (size * slope / 2 > least_gains)
            if not is_rising.any():
                break
            maps = torch.where(is_rising, maps + size * direction, maps)
            gradient = torch.where(is_rising, gradient - size * bent, gradient)
        return maps


def improve_maps(
    maps: Tensor, members: Members, objective: VectorObjective, prior: Prior, solver: str
) -> Tensor:
    """The next maps. A step is halved if the weights' approximation misled it."""

    def exact(tried: Tensor) -> Tensor:
        vectors = members.moved_vectors(tried)
        means = (vectors * (objective.linear - 0.5 * times(curvature, vectors))).sum(1)
        return members.sums(means + objective.weight_term(vectors))[:, None, None] + prior.value(
            tried
        )

    least_gains = TOLERANCE * members.sums(objective.counts.sum(1))[:, None, None]
    auxiliary, curvature = Auxiliary.at(maps, members, objective, prior), objective.mean_curvature()
    if solver == "gradient":
        biased = auxiliary.with_best_bias(maps)
        tried = Auxiliary.at(biased, members, objective, prior).ascend(biased, least_gains)
    else:
        tried = auxiliary.solve(maps, least_gains)
    before = exact(maps)
    for _ in range(HALVINGS):
        is_better = exact(tried) >= before
        if is_better.all():
            break
        tried = torch.where(is_better, tried, (maps + tried) / 2)
    return torch.where(is_better, tried, maps)


def _by_autograd(
    steps: int, space: Space, clusters: Tensor, prior: Prior, *factors: Tensor
) -> Tensor:
    """One speaker's L-BFGS on the exact likelihood, in coordinates with a curvature near one."""
    left, right = (inverse(torch.linalg.cholesky(side)) for side in factors)
    change = torch.zeros_like(prior.centre, requires_grad=True)

    def loss() -> Tensor:
        maps = prior.centre + left.mT @ change @ right
        vectors = map_vectors(space.vectors, maps, clusters)
        value, slopes = space.likelihood(vectors)
        penalty = -prior.value(maps).sum()
        (slope,) = torch.autograd.grad(penalty - (slopes * vectors).sum(), change)
        change.grad = slope.contiguous()
        return penalty.detach() - value

    torch.optim.LBFGS([change], max_iter=steps, line_search_fn="strong_wolfe").step(loss)
    return prior.centre + left.mT @ change @ right


@torch.no_grad()
def estimate_sva(
    spaces: Sequence[Space],
    clusters: Sequence[Tensor],
    count: int,
    solver: str,
    passes: int,
    prior_frames: float,
    start: Tensor | None = None,
) -> Tensor:
    """[A b] of each speaker's `count` clusters, as [B, count, R, R + 1].

    The speakers' models differ at most in their vectors. `prior_frames` hold each map toward its
    speaker's `start` [B, 1, R, R + 1], or with none toward the identity.
    """
    vectors = torch.stack([space.vectors for space in spaces]).double()
    problems = torch.cat([labels + place * count for place, labels in enumerate(clusters)])
    if start is None:
        rank = vectors.shape[2]
        start = torch.eye(rank, rank + 1, dtype=vectors.dtype, device=vectors.device)
    maps = start.expand(len(spaces), count, -1, -1).flatten(0, 1)

    def objectives_at(maps: Tensor) -> list[VectorObjective]:
        speakers = zip(spaces, maps.split(count), clusters, strict=True)
        return [each.objective(map_vectors(each.vectors, *own)) for each, *own in speakers]

    objectives, extended = objectives_at(maps), pad(vectors, (0, 1), value=1.0)
    scatters = with_ridge(extended.mT @ extended / extended.shape[1], 1e-3)
    grams = max(prior_frames, 1e-3) * torch.stack(list(map(average_gram, objectives)))
    prior = Prior(grams.repeat_interleave(count, 0), scatters.repeat_interleave(count, 0), maps)
    for done in range(passes):
        objective = VectorObjective.concatenate(objectives_at(maps) if done else objectives)
        members = Members.of(vectors.flatten(0, 1), problems, len(maps), objective)
        if solver == "autograd":
            sides = (side.split(count) for side in Auxiliary.at(maps, *members, prior).factors())
            priors = map(Prior, grams, scatters, maps.split(count))
            solve = partial(_by_autograd, AUTOGRAD_STEPS * passes)
            return torch.stack(list(map(solve, spaces, clusters, priors, *sides)))
        maps = improve_maps(maps, *members, prior, solver)
    return maps.unflatten(0, (-1, count))
