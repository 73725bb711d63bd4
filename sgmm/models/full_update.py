"""A full SGMM's statistics, and its updates from them (Povey et al.)."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.parallel import Statistics
from sgmm.compute.resident import Shelf
from sgmm.features.aligned import Aligned
from sgmm.models.covariances import floored_covariances, solve_definite, with_ridge
from sgmm.models.full_vectors import VectorObjective, times, weight_slopes
from sgmm.models.gmm import share_out, split_heaviest
from sgmm.ops.ragged import offsets_of, row_log_softmax, row_sums
from sgmm.ops.triangles import discriminant_axes, pack_precisions, packed_products, unpack_symmetric

if TYPE_CHECKING:
    from sgmm.models.full import FullSGMM

INITS = ("ubm", "alignments")
DAMPING_FRAMES = 1.0  # Holds a parameter where it is along directions that have no data.
SUBSPACE_FRAMES = 300.0  # the weight of the prior on each M_i
SUBSTATE_FRAMES = 2.0  # added to each substate's count for its weight
FRAMES_TO_SPLIT = 40  # for each substate of a state
SPLIT_DISTANCE = 0.1  # standard deviations along each axis
WEIGHT_STEPS = 3
JOINT_ROUNDS = 4
HALVINGS = 8
VECTORS_AT_ONCE = 512


@dataclass
class FullSettings:
    gaussians: int = 256
    rank: int = 40
    substates: int = 4990
    top: int = 15
    iterations: int = 25
    realign_at: list[int] = field(default_factory=lambda: [5, 10, 15])
    realign_top: int = 5  # An alignment needs fewer Gaussians than a search does.
    init: str = "alignments"
    ubm_iterations: int = 4
    prior_weight: float = 1.0  # of the priors on M_i and v_jm; 0 is maximum likelihood

    def __post_init__(self) -> None:
        if self.init not in INITS:
            raise InputError(f"the model's init must be {' or '.join(INITS)}, not {self.init}")
        positive = ("gaussians", "rank", "substates", "top", "iterations", "realign_top")
        for key in (*positive, "ubm_iterations", "prior_weight"):
            value, least = getattr(self, key), int(key in positive)
            if not value >= least:
                raise InputError(f"the model's {key} must be at least {least}, not {value}")


@dataclass
class FullStatistics(Statistics):
    """u is a frame and then 1: C values."""

    counts: Tensor  # [K, I], γ_jmi
    linear: Tensor  # [K, R], y_jm
    moments: Tensor  # [I, C, C + R], the sum of γ u (u, v)ᵀ
    log_likelihood: Tensor  # []

    @property
    def second(self) -> Tensor:
        """[I, C, C], the sum of γ u uᵀ."""
        return self.moments[..., : self.moments.shape[1]]

    @property
    def cross(self) -> Tensor:
        """[I, C, R], the sum of γ u vᵀ. Its first rows are Y_i."""
        return self.moments[..., self.moments.shape[1] :]

    @property
    def mean_log_likelihood(self) -> float:
        return float(self.log_likelihood / self.counts.sum())


def collect(model: "FullSGMM", data: Aligned, selections: Shelf) -> FullStatistics:
    """One pass. The UBM never changes, so `selections` keeps each shard's Gaussians."""
    dtype = torch.uint8 if model.num_shared <= 256 else torch.int32

    def selected(number: int) -> Tensor:
        return selections.get(number, lambda: model.select(data.features.shard(number)).to(dtype))

    def accumulate(frames: Tensor, states: Tensor, chosen: Tensor) -> FullStatistics:
        return model.statistics(frames, states, chosen.long())

    model.substates()  # Once, rather than in each thread.
    return data.sum(accumulate, beside=selected)


def improve(
    model: "FullSGMM",
    stats: FullStatistics,
    settings: FullSettings,
    done: int,
    seed: int,
    is_held: bool = False,
) -> "FullSGMM":
    """The update, and the splits due after `done` earlier iterations.

    A model that `is_held` keeps its shared parameters.
    """
    # The vectors and weights settle before the subspace follows them.
    settled = done >= max(1, settings.iterations // 8)
    if is_held:
        model = update_states(model, stats, settings.prior_weight if done else 0.0)
    elif done == 0 and settings.init == "alignments":
        model = fit_joint_posteriors(model, stats)
    else:
        model = update_full(model, stats, settled, settings.prior_weight if done else 0.0)
    growing = settings.iterations * 3 // 5
    if 0 < done <= growing and done + 1 < settings.iterations:
        total = model.num_states + (settings.substates - model.num_states) * done // growing
        generator = torch.Generator().manual_seed(1000 * seed + done)
        model = split_substates(model, stats, total, generator)
    return renormalise(model, stats)


def objective_of(model: "FullSGMM", stats: FullStatistics) -> VectorObjective:
    return VectorObjective(stats.counts, stats.linear, *model.vector_forms())


def average_gram(objective: VectorObjective) -> Tensor:
    """H_sm [R, R]: how one average frame pins a vector down."""
    counts = objective.counts.sum(0)
    return with_ridge(torch.tensordot(counts / counts.sum(), objective.grams, 1), 1e-5)


def update_gaussians(
    model: "FullSGMM",
    stats: FullStatistics,
    products: Tensor,
    move_subspace: bool,
    prior_weight: float,
) -> "FullSGMM":
    """M_i, as a regression of x on v; then Σ_i about the new means."""
    dim, second, maps = model.dim, stats.second, model.subspace.double()
    gram, target = unpack_symmetric(stats.counts.T @ products), stats.cross[:, :dim]
    counts = second[:, -1, -1]
    if move_subspace:
        # The prior draws each M_i to their average, but leaves it its own place among the frames.
        centred = (model.vectors - model.vectors.mean(0)).double()
        prior = prior_weight * SUBSPACE_FRAMES * centred.T @ centred / len(centred)
        average = torch.tensordot(counts / counts.sum(), maps, 1)
        slope = target - maps @ gram + (average - maps) @ prior
        damping = DAMPING_FRAMES * torch.ones_like(gram[0, 0]).diag()
        root = torch.linalg.cholesky(with_ridge(gram) + prior + damping)
        maps = maps + torch.cholesky_solve(slope.mT, root).mT
    explained = maps @ (target - 0.5 * maps @ gram).mT
    scatters = second[:, :dim, :dim] - explained - explained.mT
    squares = second.sum(0).diagonal()[:dim] / counts.sum()
    factors = pack_precisions(floored_covariances(scatters, counts, squares))
    return model.replace(subspace=maps.float().contiguous(), precision_factors=factors)


def update_weight_subspace(
    weights: Tensor, vectors: Tensor, products: Tensor, counts: Tensor
) -> Tensor:
    """Newton steps for all w_i [I, R] at once, each halved until the objective rises."""
    damping = DAMPING_FRAMES * torch.ones_like(weights[0]).diag()
    log_weights = (vectors @ weights.T).log_softmax(1)
    for _ in range(WEIGHT_STEPS):
        slopes, bounds = weight_slopes(counts, log_weights)
        curvature = with_ridge(unpack_symmetric(bounds.T @ products)) + damping
        step, before = solve_definite(curvature, slopes.T @ vectors), (counts * log_weights).sum()
        for _ in range(HALVINGS):
            tried = (vectors @ (weights + step).T).log_softmax(1)
            if (counts * tried).sum() >= before:
                weights, log_weights = weights + step, tried
                break
            step = step / 2
    return weights


def vector_prior(objective: VectorObjective, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and precision of the vectors, with a typical one's uncertainty added."""
    frames = objective.counts.sum() / len(vectors)
    centred = vectors - vectors.mean(0)
    spread = centred.T @ centred / len(vectors) + torch.linalg.inv(frames * average_gram(objective))
    return vectors.mean(0), torch.linalg.inv(spread)


def update_vectors(objective: VectorObjective, vectors: Tensor, prior_weight: float) -> Tensor:
    """A Newton step for each vector [K, R], halved until its own objective rises."""
    centre, precision = vector_prior(objective, vectors)
    precision, damping = prior_weight * precision, DAMPING_FRAMES * average_gram(objective)
    updated = []
    for first in range(0, len(vectors), VECTORS_AT_ONCE):
        span = slice(first, first + VECTORS_AT_ONCE)
        part, old = objective.subset(span), vectors[span]
        curvature = part.mean_curvature().add_(precision)
        slope = part.linear + precision @ centre - times(curvature, old)
        weight_slope, bound = part.weight_model(old)
        step = solve_definite(bound.add_(curvature).add_(damping), slope + weight_slope)
        rise, fall = (slope * step).sum(1), 0.5 * (step * times(curvature, step)).sum(1)
        before, size = part.weight_term(old), torch.ones_like(rise)
        for _ in range(HALVINGS):
            after = size * (rise - size * fall) + part.weight_term(old + size[:, None] * step)
            worse = after < before - 1e-6
            if not worse.any():
                break
            size = torch.where(worse, size / 2, size)
        updated.append(old + (size * ~worse)[:, None] * step)
    return torch.cat(updated)


@torch.no_grad()
def update_full(
    model: "FullSGMM", stats: FullStatistics, move_subspace: bool = True, prior_weight: float = 0.0
) -> "FullSGMM":
    """Every parameter in turn, each given the new values of those before it."""
    vectors, (whiten, old_subspace) = model.vectors.double(), model.whitened()
    products = packed_products(vectors)
    moved = update_gaussians(model, stats, products, move_subspace, prior_weight)
    weights = update_weight_subspace(
        model.weight_subspace.double(), vectors, products, stats.counts
    )
    linear = stats.linear
    if move_subspace:
        # What the new M_i explains is taken out of y, or M and v would both correct one error.
        change = (old_subspace.mT @ whiten @ (moved.subspace - model.subspace).double()).flatten(1)
        parts = zip(
            stats.counts.split(VECTORS_AT_ONCE), vectors.split(VECTORS_AT_ONCE), strict=True
        )
        shape = (-1, model.rank, model.rank)
        linear = linear - torch.cat([times((part @ change).view(shape), v) for part, v in parts])
    objective = VectorObjective(stats.counts, linear, old_subspace.mT @ old_subspace, weights)
    return update_states(
        moved.replace(weight_subspace=weights.float()), stats, prior_weight, objective
    )


@torch.no_grad()
def update_states(
    model: "FullSGMM",
    stats: FullStatistics,
    prior_weight: float,
    objective: VectorObjective | None = None,
) -> "FullSGMM":
    """v_jm and c_jm alone."""
    objective = objective or objective_of(model, stats)
    vectors = update_vectors(objective, model.vectors.double(), prior_weight)
    log_weights = row_log_softmax((stats.counts.sum(1) + SUBSTATE_FRAMES).log(), model.offsets)
    return model.replace(vectors=vectors.float(), log_weights=log_weights.float())


@torch.no_grad()
def fit_joint_posteriors(model: "FullSGMM", stats: FullStatistics) -> "FullSGMM":
    """Fit vectors and weights in turn to the joint posteriors of the alignments and the UBM."""
    objective, vectors = objective_of(model, stats), model.vectors.double()
    for _ in range(JOINT_ROUNDS):
        vectors = update_vectors(objective, vectors, 0.0)
        weights = update_weight_subspace(
            objective.weight_subspace, vectors, packed_products(vectors), stats.counts
        )
        objective = replace(objective, weight_subspace=weights)
    return model.replace(vectors=vectors.float(), weight_subspace=weights.float())


@torch.no_grad()
def renormalise(model: "FullSGMM", stats: FullStatistics) -> "FullSGMM":
    """The same model, with vectors of unit scatter whose first axes matter most."""
    vectors = model.vectors.double()
    values, axes = torch.linalg.eigh(vectors.T @ vectors / len(vectors))
    # An axis that no vector uses yet keeps its scale, so that a later substate can use it.
    precision = axes / torch.where(values > 1e-6 * values[-1], values, 1.0) @ axes.T
    basis = discriminant_axes(precision, average_gram(objective_of(model, stats))).T
    return model.replace(
        subspace=(model.subspace.double() @ basis).float(),
        weight_subspace=(model.weight_subspace.double() @ basis).float(),
        vectors=torch.linalg.solve(basis, vectors.T).T.float().contiguous(),
    )


@torch.no_grad()
def split_substates(
    model: "FullSGMM", stats: FullStatistics, total: int, generator: torch.Generator
) -> "FullSGMM":
    """Split the heaviest substates, toward `total` and never past it."""
    counts = row_sums(stats.counts.sum(1), model.owners, model.num_states)
    sizes = model.offsets.diff()
    wanted = (share_out(total, counts, counts // FRAMES_TO_SPLIT) - sizes).clamp(min=0)
    granted = offsets_of(wanted).clamp(max=max(0, total - len(model.vectors))).diff()
    parents, signs = split_heaviest(model.log_weights, model.offsets, sizes + granted)
    root = torch.linalg.cholesky(torch.linalg.inv(average_gram(objective_of(model, stats))))
    noise = torch.randn(model.vectors.shape, generator=generator, device="cpu").to(root) @ root.T
    return model.replace(
        vectors=model.vectors[parents] + SPLIT_DISTANCE * signs[:, None] * noise.float()[parents],
        log_weights=model.log_weights[parents] - (1 + signs.abs()).log(),
        offsets=offsets_of(row_sums(torch.ones_like(parents), model.owners[parents], len(sizes))),
    )
