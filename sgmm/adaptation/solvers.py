"""Estimating SVA's maps. Equation numbers are those of Ghalehjegh and Rose."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.adaptation.spaces import Space
from sgmm.training.covariances import ridged, solve_definite
from sgmm.training.full.update import HALVINGS, average_gram
from sgmm.training.full.vectors import VectorObjective, times

SOLVERS = ("gradient", "preconditioned", "autograd")
LEAST_FRAMES = 0.01  # A vector with fewer says nothing of the speaker.
TOLERANCE = 1e-4  # Q has stopped rising when a step gains less than this a frame.
MOST_STEPS = 200
AUTOGRAD_STEPS = 5  # for each pass


def map_vectors(vectors: Tensor, maps: Tensor, clusters: Tensor) -> Tensor:
    """Each vector [V, R] through its cluster's [A b], of `maps` [N, R, R + 1]."""
    return times(maps[clusters], pad(vectors.to(maps.dtype), (0, 1), value=1.0))


@dataclass(frozen=True)
class Prior:
    """-½ tr(Δᵀ H Δ U) for Δ = W - [I 0]: the cost of moving a typical vector, over some frames."""

    gram: Tensor  # [R, R], H
    scatter: Tensor  # [R + 1, R + 1], U

    def curvature(self, change: Tensor) -> Tensor:
        return self.gram @ change @ self.scatter

    def change(self, maps: Tensor) -> Tensor:
        return maps - torch.eye(*maps.shape[-2:], dtype=maps.dtype, device=maps.device)

    def value(self, maps: Tensor) -> Tensor:
        return -0.5 * (self.change(maps) * self.curvature(self.change(maps))).sum()

    def gradient(self, maps: Tensor) -> Tensor:
        return -self.curvature(self.change(maps))


@dataclass(frozen=True)
class Auxiliary:
    """Q(W) = Σ fᵀ W u - ½ Σ uᵀ Wᵀ C W u (eq. 4) for one cluster, and the prior."""

    extended: Tensor  # [N, R + 1], u
    linear: Tensor  # [N, R], f
    quadratic: Tensor  # [N, R, R], C
    prior: Prior

    @classmethod
    def at(
        cls, matrix: Tensor, extended: Tensor, objective: VectorObjective, prior: Prior
    ) -> "Auxiliary":
        """Eq. 5 and 6 about the current map, with max(γ_jm w_jmi, γ_jmi) in the quadratic part."""
        current = extended @ matrix.T
        slope, bound = objective.weight_model(current)
        linear = objective.linear + slope + times(bound, current)
        return cls(extended, linear, bound.add_(objective.mean_curvature()), prior)

    def curvature(self, direction: Tensor) -> Tensor:
        moved = times(self.quadratic, self.extended @ direction.T)
        return moved.T @ self.extended + self.prior.curvature(direction)

    def gradient(self, matrix: Tensor) -> Tensor:
        """Eq. 9, with the derivative by b as its last column."""
        residuals = self.linear - times(self.quadratic, self.extended @ matrix.T)
        return residuals.T @ self.extended + self.prior.gradient(matrix)

    def with_best_bias(self, matrix: Tensor) -> Tensor:
        """Eq. 7."""
        total = self.quadratic.sum(0) + self.prior.gram * self.prior.scatter[-1, -1]
        bias = matrix[:, -1] + solve_definite(ridged(total, 1e-9), self.gradient(matrix)[:, -1])
        return torch.cat([matrix[:, :-1], bias[:, None]], 1)

    def ascend(self, matrix: Tensor, least_gain: float) -> Tensor:
        """Eq. 8 for A, with the exact step along each gradient, until Q stops rising."""
        gradient = self.gradient(matrix)
        for _ in range(MOST_STEPS):
            direction = pad(gradient[:, :-1], (0, 1))
            bent, slope = self.curvature(direction), direction.square().sum()
            size = slope / (direction * bent).sum()
            if not size * slope / 2 > least_gain:
                break
            matrix, gradient = matrix + size * direction, gradient - size * bent
        return matrix

    def factors(self) -> tuple[Tensor, Tensor]:
        """L [R, R] and U [R + 1, R + 1] such that `curvature(W)` is near L W U."""
        left = ridged(self.quadratic.sum(0) + self.prior.gram)
        inverse = torch.linalg.inv(left) / len(left)
        shares = self.quadratic.flatten(1) @ inverse.flatten()
        right = self.extended.T * shares @ self.extended
        return left, ridged(right + (self.prior.gram * inverse).sum() * self.prior.scatter)

    def solve(self, matrix: Tensor, least_gain: float) -> Tensor:
        """A and b together, by conjugate gradients with a Kronecker preconditioner."""
        left, right = map(torch.linalg.inv, self.factors())
        gradient, direction, last = self.gradient(matrix), torch.zeros_like(matrix), 1.0
        for _ in range(MOST_STEPS):
            steepest = left @ gradient @ right
            slope = (gradient * steepest).sum()
            direction = steepest + slope / last * direction
            bent = self.curvature(direction)
            size, last = slope / (direction * bent).sum(), slope
            if not size * slope / 2 > least_gain:
                break
            matrix, gradient = matrix + size * direction, gradient - size * bent
        return matrix


def improve_map(
    matrix: Tensor, extended: Tensor, objective: VectorObjective, prior: Prior, solver: str
) -> Tensor:
    """One cluster's next map. The step is halved if the weights' approximation misled it."""

    def exact(tried: Tensor) -> Tensor:
        vectors = extended @ tried.T
        means = (vectors * (objective.linear - 0.5 * times(curvature, vectors))).sum()
        return means + objective.weight_term(vectors).sum() + prior.value(tried)

    least_gain, curvature = TOLERANCE * float(objective.counts.sum()), objective.mean_curvature()
    auxiliary = Auxiliary.at(matrix, extended, objective, prior)
    if solver == "gradient":
        biased = auxiliary.with_best_bias(matrix)
        tried = Auxiliary.at(biased, extended, objective, prior).ascend(biased, least_gain)
    else:
        tried = auxiliary.solve(matrix, least_gain)
    before = exact(matrix)
    for _ in range(HALVINGS):
        if exact(tried) >= before:
            return tried
        tried = (matrix + tried) / 2
    return matrix


def _by_autograd(
    space: Space,
    clusters: Tensor,
    identity: Tensor,
    factors: list[tuple[Tensor, Tensor]],
    prior: Prior,
    steps: int,
) -> Tensor:
    """L-BFGS on the exact likelihood, in coordinates that make its curvature near one."""
    left, right = (
        torch.linalg.inv(torch.linalg.cholesky(torch.stack(side)))
        for side in zip(*factors, strict=True)
    )
    change = torch.zeros_like(identity, requires_grad=True)

    def loss() -> Tensor:
        maps = identity + left.mT @ change @ right
        vectors = map_vectors(space.vectors, maps, clusters)
        value, slopes = space.likelihood(vectors)
        penalty = -prior.value(maps)
        change.grad = torch.autograd.grad(penalty - (slopes * vectors).sum(), change)[
            0
        ].contiguous()
        return penalty.detach() - value

    torch.optim.LBFGS([change], max_iter=steps, line_search_fn="strong_wolfe").step(loss)
    return identity + left.mT @ change @ right


@torch.no_grad()
def estimate_sva(
    space: Space, clusters: Tensor, count: int, solver: str, passes: int, prior_frames: float
) -> Tensor:
    """[A b] of each cluster, as [N, R, R + 1], held toward the identity by `prior_frames`."""
    extended = pad(space.vectors.double(), (0, 1), value=1.0)
    rank = space.vectors.shape[1]
    maps = torch.eye(rank, rank + 1, dtype=extended.dtype, device=extended.device)
    maps = maps.repeat(count, 1, 1)
    objective = space.objective(space.vectors)
    scatter = ridged(extended.T @ extended / len(extended), 1e-3)
    prior = Prior(max(prior_frames, 1e-3) * average_gram(objective), scatter)
    for done in range(passes):
        if done:
            objective = space.objective(map_vectors(space.vectors, maps, clusters))
        seen = objective.counts.sum(1) > LEAST_FRAMES
        members = [seen & (clusters == cluster) for cluster in range(count)]
        problems = [
            (matrix, extended[rows], objective.subset(rows), prior)
            for matrix, rows in zip(maps, members, strict=True)
        ]
        if solver == "autograd":
            factors = [Auxiliary.at(*problem).factors() for problem in problems]
            steps = AUTOGRAD_STEPS * passes
            return _by_autograd(space, clusters, maps, factors, prior, steps).float()
        maps = torch.stack([improve_map(*problem, solver) for problem in problems])
    return maps.float()
