"""The compact SGMM's statistics and updates. Equation numbers are those of Bouallegue et al."""

import copy
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from sgmm.compute.parallel import Statistics
from sgmm.features.aligned import Aligned
from sgmm.models.factor_analysis import FactorAnalysis
from sgmm.models.factors import (
    FactorPosterior,
    Subspace,
    both_kept,
    normal_equations,
    solve_rows,
    state_factors,
)
from sgmm.models.gmm import LEAST_FRAMES, VARIANCE_FLOOR
from sgmm.models.mixtures import GaussianStatistics, statistics_of
from sgmm.models.nesting import chances_kept
from sgmm.models.ubm import UBM
from sgmm.ops.ragged import offsets_of, row_sums

if TYPE_CHECKING:
    from sgmm.models.compact import CompactSGMM


@dataclass
class CompactSettings:
    gaussians: int = 64
    rank: int = 16
    best: int = 12  # weights that a state keeps
    mass: float | None = None  # keep this share of each state's weight, in place of `best`
    pooled: bool = True  # `best` is an average, and states with more frames keep more
    procedure: str = "refined"  # or "paper": Algorithm 1 and equation 3, and nothing after
    subspace_iterations: int = 10  # of Algorithm 1
    iterations: int = 20  # of the refined procedure's EM
    realign_at: list[int] = field(default_factory=list)
    ubm_iterations: int = 20
    nested: bool = False  # train every lower rank too, as the subspace's first axes

    @property
    def refinements(self) -> int:
        return 0 if self.procedure == "paper" else self.iterations


@dataclass
class StateStatistics(Statistics):
    """Eq. 5, for each state and shared Gaussian, and the second order for each Gaussian."""

    counts: Tensor  # [S, G]
    first: Tensor  # [S, G, D]
    second: Tensor  # [G, D]
    log_likelihood: Tensor  # []

    @property
    def mean_log_likelihood(self) -> float:
        return float(self.log_likelihood / self.counts.sum())


class Anchor(NamedTuple):
    """Another model's shared parameters, and the frames by which each Gaussian is held to them."""

    subspace: Subspace
    moments: Tensor  # [R + 1, R + 1], the mean of (x, 1) (x, 1)ᵀ over that model's states
    frames: float

    @classmethod
    def of(cls, model: "CompactSGMM", frames: float) -> "Anchor":
        extended = torch.nn.functional.pad(model.factors.detach().double(), (0, 1), value=1.0)
        return cls(subspace_of(model), extended.T @ extended / len(extended), frames)


def subspace_of(model: "CompactSGMM") -> Subspace:
    """The model's shared parameters, in float64."""
    shared = model.means, model.log_variances.exp(), model.subspace
    return Subspace(*(value.detach().double() for value in shared))


@torch.no_grad()
def state_statistics(
    model: "CompactSGMM", data: Aligned, most: float = math.inf
) -> StateStatistics:
    """One pass of about `most` frames, with posteriors from each state's own mixture."""
    mixtures = model.mixtures()
    stats = statistics_of(mixtures.table(), data, most)
    shape, pairs = (model.num_states, model.num_shared), (mixtures.owners, model.gaussians)
    counts, first = stats.sums.new_zeros(shape), stats.sums.new_zeros(*shape, model.dim)
    counts[pairs], first[pairs] = stats.counts, stats.first
    second = row_sums(stats.second, model.gaussians, model.num_shared)
    return StateStatistics(counts, first, second, stats.log_likelihood)


def update_shared(
    subspace: Subspace,
    stats: StateStatistics,
    factors: FactorPosterior,
    anchor: Anchor | None = None,
    kept: Tensor | None = None,
) -> Subspace:
    """U, the means and the variances together: eq. 10 with a constant 1 among the factors."""
    extended = FactorPosterior(
        torch.nn.functional.pad(factors.means, (0, 1), value=1.0),
        torch.nn.functional.pad(factors.covariances, (0, 1, 0, 1)),
        factors.log_evidence,
    )
    left, targets = normal_equations(stats.counts, stats.first, extended)
    if kept is not None:  # The constant is always in use.
        kept = torch.nn.functional.pad(kept, (0, 1), value=1.0)
        left, targets = left * both_kept(kept), targets * kept
    old = torch.cat([subspace.matrix, subspace.means[..., None]], 2)
    counts, second = stats.counts.sum(0)[:, None], stats.second
    if anchor is not None:
        # As if each Gaussian had these frames too, from the other model's states.
        held, (means, spreads, matrix) = anchor.frames * anchor.moments, anchor.subspace
        other = torch.cat([matrix, means[..., None]], 2)
        left, targets, counts = left + held, targets + other @ held, counts + anchor.frames
        second = second + (other @ held * other).sum(2) + anchor.frames * spreads
    joint = solve_rows(left, targets, old)
    variances = (second - (joint * targets).sum(2)) / counts
    pooled = GaussianStatistics(torch.cat([targets[..., -1], second, counts], 1), counts)
    variances = torch.maximum(variances, VARIANCE_FLOOR * pooled.pooled_variance())
    variances = torch.where(counts >= LEAST_FRAMES, variances, subspace.variances)
    return Subspace(joint[..., -1], variances, joint[..., :-1])


def best_weights(counts: Tensor, best: float, mass: float | None, pooled: bool) -> Tensor:
    """Which weights [S, G] to keep. Every state keeps its largest."""
    ordered, order = counts.sort(dim=1, descending=True, stable=True)
    places = torch.arange(counts.shape[1], device=counts.device).expand_as(counts)
    if mass is not None:
        keep = ordered.cumsum(1) - ordered < mass * ordered.sum(1, keepdim=True)
    elif pooled:
        # Between equal shares and equal counts, which would starve the rare states.
        worth = (ordered / ordered.sum(1, keepdim=True).sqrt()).masked_fill(places == 0, torch.inf)
        ranks = worth.flatten().argsort(descending=True, stable=True).argsort()
        keep = ranks.view_as(counts) < round(best * len(counts))
    else:
        keep = places < round(best)
    return torch.zeros_like(keep).scatter(1, order, keep | (places == 0))


def assemble(
    like: "CompactSGMM", subspace: Subspace, factors: Tensor, counts: Tensor, keep: Tensor
) -> "CompactSGMM":
    """The model whose weights are the kept counts, renormalised (eq. 3)."""
    kept = counts * keep
    log_weights = (kept / kept.sum(1, keepdim=True))[keep].log()
    values: tuple[Tensor, ...]
    values = (counts.sum(0) / counts.sum()).log(), subspace.means, subspace.variances.log()
    values += subspace.matrix, factors, log_weights
    parts: list[Any] = [value.to(like.means.dtype).contiguous() for value in values]
    parts += keep.nonzero()[:, 1], offsets_of(keep.sum(1)), like.nested
    return type(like)(*parts)


def _smoothed_counts(stats: StateStatistics) -> Tensor:
    """A state with no frames falls back on the UBM's weights."""
    return stats.counts + 1e-3 * stats.counts.sum(0) / stats.counts.sum() + 1e-12


@torch.no_grad()
def initial_model(
    flat: "CompactSGMM", stats: StateStatistics, settings: CompactSettings, seed: int
) -> "CompactSGMM":
    """The paper's model, from one whose states are all its UBM, and that one's statistics.

    The refined procedure keeps spare weights, and cuts them later.
    """
    ubm = UBM.of(flat.ubm_log_weights, flat.means, flat.log_variances)
    analysis = FactorAnalysis(copy.deepcopy(ubm).double(), flat.rank, seed=seed)
    analysis.fit(stats, iterations=settings.subspace_iterations, rescale=False)
    subspace = Subspace(analysis.ubm.means, analysis.ubm.log_variances.exp(), analysis.matrix)
    model = with_states(flat, subspace, stats, settings)
    if settings.nested and model.rank:
        return model.with_ordered_axes(stats.counts.sum(1)).replace(nested=True)
    return model


@torch.no_grad()
def with_states(
    like: "CompactSGMM", subspace: Subspace, stats: StateStatistics, settings: CompactSettings
) -> "CompactSGMM":
    """The states that have these statistics, in a given subspace."""
    counts = _smoothed_counts(stats)
    factors = state_factors(subspace, stats.counts, stats.first).means
    return assemble(like, subspace, factors, counts, _weights_to_keep(counts, settings, 0))


def _weights_to_keep(counts: Tensor, settings: CompactSettings, done: int) -> Tensor:
    """The weights to keep after `done` iterations: ever fewer over the first half."""
    if settings.procedure == "paper":
        return best_weights(counts, settings.best, settings.mass, pooled=False)
    cut_by = settings.iterations // 2
    if settings.mass is not None:  # Cutting a share again and again would leave nothing.
        is_due = done == cut_by
        return best_weights(counts, 0, settings.mass if is_due else 1.0, pooled=False)
    spare = 3 ** max(0.0, 1 - done / cut_by) if cut_by else 1.0
    return best_weights(counts, settings.best * spare, None, settings.pooled)


@torch.no_grad()
def refine(
    model: "CompactSGMM",
    stats: StateStatistics,
    settings: CompactSettings,
    done: int,
    anchor: Anchor | None = None,
) -> "CompactSGMM":
    """One EM update of everything, given statistics from the model's own mixtures."""
    subspace = subspace_of(model)
    kept = chances_kept(model.rank, stats.counts) if settings.nested else None
    for _ in range(2):  # A pass over the data costs more than a second round here.
        factors = state_factors(subspace, stats.counts, stats.first, kept)
        subspace = update_shared(subspace, stats, factors, anchor, kept)
    present = torch.zeros_like(stats.counts, dtype=torch.bool)
    present[model.owners, model.gaussians] = True
    counts = _smoothed_counts(stats)
    keep = _weights_to_keep(counts * present, settings, done) & present
    factors = state_factors(subspace, stats.counts, stats.first, kept)
    return assemble(model, subspace, factors.means, counts, keep)
