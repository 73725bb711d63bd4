"""The simplified SGMM of Bouallegue et al., and the semi-continuous model that it extends."""

import math
from typing import Any, Self

import torch
from einops import einsum
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, pad

from sgmm.base.errors import TensorError, check_choice
from sgmm.models.base import Passes, Work
from sgmm.models.compact_update import CompactSettings, initial_model, refine, state_statistics
from sgmm.models.derived import derived
from sgmm.models.factor_analysis import FactorAnalysis
from sgmm.models.gaussian import ResidualStatistics, SubspaceModel, UBMStatistics, VectorStatistics
from sgmm.models.gmm import LEAST_FRAMES
from sgmm.models.inputs import Data, Lengths, check_rank, check_sizes, corpus_of
from sgmm.models.mixtures import DiagonalModel, Mixtures
from sgmm.models.nesting import principal_axes
from sgmm.models.sharing import adopt, with_parts
from sgmm.models.ubm import UBM
from sgmm.ops.choices import Choice, even_groups
from sgmm.ops.factored import FactoredTable, score_factored
from sgmm.ops.mixtures import aligned_gaussians, expand_frames, gaussian_coefficients
from sgmm.ops.ragged import owners_of, row_log_softmax, row_sums
from sgmm.ops.ranking import best_of
from sgmm.ops.shortlists import Shortlists, score_shortlists
from sgmm.ops.substates import Projections, pair_terms

FACTORS_START = 0.01  # At zero, no gradient would reach the subspace.


class CompactSGMM(SubspaceModel, DiagonalModel, kind="compact"):
    """State s has the means m + U x_s (eq. 1), shared variances, and weights for its N best.

    It maps frames `[..., D]` to state log-likelihoods `[..., S]`. Make one with `from_ubm`. With K
    weights in all, the parameters number (2 D + 1) G + G D R + S R + K (eq. 12).

    Args:
        ubm_log_weights: `[G]`, a buffer: only Gaussian selection uses them, to rank.
        means: m `[G, D]`.
        log_variances: `[G, D]`.
        subspace: U `[G, D, R]`.
        factors: x `[S, R]`.
        log_weights: `[K]`, normalised within each state when used.
        gaussians: `[K]`, the shared Gaussian that each weight belongs to.
        offsets: `[S + 1]`, each state's first weight.
        nested: Whether the first r axes were trained to be a model for every r. `fit` sets this
            attribute, and a recognizer's file keeps it, but a `state_dict` does not.

    Example:
        >>> import torch
        >>> frames, labels = torch.randn(5, 100, 3), torch.randint(6, (5, 100))
        >>> ubm = UBM(4, 3).fit(frames, iterations=3)
        >>> model = CompactSGMM.from_ubm(ubm, states=6, rank=2).fit(frames, labels, best=3)
        >>> model(frames).shape, model.num_parameters
        (torch.Size([5, 100, 6]), 82)
    """

    vectors_name, fitted_lengths = "factors", ("log_weights", "gaussians")
    nested = False  # for modules that were pickled without it
    ubm_log_weights: Tensor
    gaussians: Tensor
    offsets: Tensor

    def __init__(
        self,
        ubm_log_weights: Tensor,
        means: Tensor,
        log_variances: Tensor,
        subspace: Tensor,
        factors: Tensor,
        log_weights: Tensor,
        gaussians: Tensor,
        offsets: Tensor,
        nested: bool = False,
    ) -> None:
        super().__init__()
        self.nested = nested
        self.register_buffer("ubm_log_weights", ubm_log_weights.detach())
        self.means = nn.Parameter(means)
        self.log_variances = nn.Parameter(log_variances)
        self.subspace = nn.Parameter(subspace)
        self.factors = nn.Parameter(factors)
        self.log_weights = nn.Parameter(log_weights)
        self.register_buffer("gaussians", gaussians)
        self.register_buffer("offsets", offsets)

    @staticmethod
    @torch.no_grad()
    def from_ubm(ubm: UBM, states: int, rank: int, seed: int = 0) -> "CompactSGMM":
        """Every state starts as nearly a copy of a UBM, with all of its weights.

        Args:
            ubm: A diagonal one, which is copied.
            states: S.
            rank: R. With 0, states differ in their weights alone.
            seed: Of the random subspace and factors.

        Returns:
            A model to `fit`, or to train by gradient.
        """
        if getattr(ubm, "covariance", None) != "diagonal":
            raise TensorError("CompactSGMM needs a diagonal UBM; FullSGMM takes a full one")
        check_sizes(states=states)
        subspace, count = FactorAnalysis(ubm, rank, seed=seed).matrix.detach(), ubm.num_gaussians
        generator = torch.Generator().manual_seed(seed + 1)
        factors = torch.randn(states, rank, generator=generator, device="cpu").to(subspace)
        log_weights = ubm.log_weights.log_softmax(0)
        return (CompactSGMM if rank else SemiContinuous)(
            log_weights,
            ubm.means.clone(),
            ubm.log_variances.clone(),
            subspace,
            FACTORS_START * factors,
            log_weights.repeat(states),
            torch.arange(count, device=subspace.device).repeat(states),
            count * torch.arange(states + 1, device=subspace.device),
        )

    def fit(
        self,
        frames: Data,
        labels: Tensor | None = None,
        lengths: Lengths = None,
        *,
        seed: int = 0,
        best: int = 12,
        mass: float | None = None,
        pooled: bool = True,
        procedure: str = "refined",
        subspace_iterations: int = 10,
        iterations: int = 20,
        nested: bool = False,
    ) -> Self:
        """Algorithm 1 and then EM, from the shared Gaussians.

        Args:
            frames: `[..., T, D]`, or an iterable of batches `(frames, labels[, lengths])`.
            labels: Each frame's state `[..., T]`. A negative one marks padding.
            lengths: The frames `[...]` that count in each sequence.
            seed: Of Algorithm 1's start.
            best: The weights that a state keeps. Make an optimiser after they are cut.
            mass: Keep this share of each state's weight, in place of `best`.
            pooled: `best` is an average, and states with more frames keep more.
            procedure: "refined", or "paper" to stop after Algorithm 1.
            subspace_iterations: Of Algorithm 1.
            iterations: Of the refined procedure's EM.
            nested: Train every lower rank at the same time, for `truncated`.

        Returns:
            This module.
        """
        check_choice("procedure", procedure, ("refined", "paper"))
        check_sizes(best=best)
        given = best, mass, pooled, procedure, subspace_iterations, iterations
        settings = CompactSettings(self.num_shared, self.rank, *given, nested=nested)
        ubm = UBM.of(self.ubm_log_weights, self.means, self.log_variances).float()
        with corpus_of(self, frames, labels, lengths, int(LEAST_FRAMES) * self.num_shared) as data:
            stats = state_statistics(self.from_ubm(ubm, self.num_states, 0), data)
            flat = self.from_ubm(ubm, self.num_states, self.rank)
            model = initial_model(flat, stats, settings, seed)
            for done in range(settings.refinements):
                model = refine(model, state_statistics(model, data), settings, done + 1)
        adopt(self, model)
        self.nested = nested
        return self

    @torch.no_grad()
    def truncated(self, rank: int) -> "CompactSGMM":
        """A plain model of a lower rank, which shares nothing with this one.

        It has the first axes of a `nested` model. Any other's axes are in no order, so it has
        their principal ones, which is a much poorer model than a training of that rank gives.

        Args:
            rank: From 0 to the model's own.

        Returns:
            A model of the same frames and states.

        Example:
            >>> import torch
            >>> frames, labels = torch.randn(5, 100, 3), torch.randint(6, (5, 100))
            >>> model = CompactSGMM.from_ubm(UBM(4, 3), states=6, rank=4)
            >>> model.fit(frames, labels, nested=True).truncated(2).subspace.shape
            torch.Size([4, 3, 2])
        """
        check_rank(rank, self.rank)
        model = self if self.nested or rank == self.rank else self.with_ordered_axes()
        parts = model.first_axes(rank).arguments().items()
        own: dict[str, Any] = {
            name: x.clone(memory_format=torch.contiguous_format) if isinstance(x, Tensor) else x
            for name, x in parts
        }
        return (CompactSGMM if rank else SemiContinuous)(**own)

    def first_axes(self, rank: int) -> Self:
        """A twin with only so many axes. Gradients pass through it to this model."""
        return with_parts(self, subspace=self.subspace[..., :rank], factors=self.factors[:, :rank])

    @torch.no_grad()
    def with_ordered_axes(self, state_counts: Tensor | None = None) -> Self:
        """The same scores, from centred factors whose axes fall in how far they move the means.

        States count by the root of their `state_counts` [S], or else alike.
        """
        subspace, factors = self.subspace.double(), self.factors.double()
        shares = torch.ones_like(factors[:, 0]) if state_counts is None else state_counts.sqrt()
        shares = shares / shares.sum()
        weights = shares[self.owners] * row_log_softmax(self.log_weights, self.offsets).exp()
        occupancies = row_sums(weights, self.gaussians, self.num_shared)
        gram = einsum(occupancies, self.vector_forms()[0], "g, g r q -> r q")
        centre = shares @ factors
        factors = factors - centre
        of_subspace, of_factors = principal_axes(gram, factors.T * shares @ factors)
        return self.replace(
            means=(self.means + subspace @ centre).to(self.means.dtype),
            subspace=(subspace @ of_subspace).to(self.means.dtype),
            factors=(factors @ of_factors).to(self.means.dtype),
        )

    def arguments(self) -> dict[str, Any]:
        """A model that is not nested has the file that it had before any was."""
        return {name: x for name, x in super().arguments().items() if name != "nested" or x}

    @property
    def num_states(self) -> int:
        """S, the states that are scored."""
        return len(self.factors)

    @property
    def dim(self) -> int:
        """D, the values in a frame."""
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        """K: each weight stands for a Gaussian of its own."""
        return len(self.gaussians)

    @property
    def num_parameters(self) -> int:
        """Eq. 12, which counts the UBM's weights too."""
        return super().num_parameters + self.num_shared

    @property
    def owners(self) -> Tensor:
        """The state [K] of each weight."""
        return owners_of(self.offsets, len(self.gaussians))

    @property
    def num_shared(self) -> int:
        return len(self.means)

    @property
    def selections(self) -> tuple[str, ...]:
        return "gms", "vq", "ubm", "gms_ubm", "pruning"

    @property
    def adaptations(self) -> tuple[str, ...]:
        return ("cmllr", "sva", "offsets") if self.rank else ("cmllr", "offsets")

    def expand(self) -> Mixtures:
        shifts = (self.factors @ self.subspace.mT).flatten(0, 1)  # [G S, D]
        pairs = self.gaussians * self.num_states + self.owners
        means = self.means[self.gaussians] + shifts.index_select(0, pairs)
        variances = self.log_variances.exp()[self.gaussians]
        log_weights = row_log_softmax(self.log_weights, self.offsets)
        return Mixtures(log_weights, means, variances, self.offsets)

    @derived
    def factored_table(self) -> FactoredTable:
        """The terms of log w N(x; m + U v), as `sgmm.ops.factored` sets them out."""
        variances = self.log_variances.exp()
        maps = (self.subspace / variances[..., None]).mT
        products = (self.factors[:, :, None] * self.factors[:, None]).flatten(1)
        squares = products @ (maps @ self.subspace).flatten(1).T
        squares = squares.flatten().gather(0, self.owners * len(maps) + self.gaussians)
        return FactoredTable(
            torch.cat([maps, -maps @ self.means[..., None]], 2),
            gaussian_coefficients(maps.new_zeros(len(maps)), self.means, variances),
            self.factors,
            row_log_softmax(self.log_weights, self.offsets) - 0.5 * squares,
            self.gaussians,
            self.offsets,
        )

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        if states is None:
            return score_factored(frames, self.factored_table())
        return super().score(frames, states)

    def passes(self) -> Passes:
        return self.factored_table()

    def best_shared(self, frames: Tensor, top: int) -> Tensor:
        with torch.no_grad():
            return best_of(expand_frames(frames) @ self._covering().T, top)

    def score_shared(
        self, frames: Tensor, shared: Tensor, choice: Choice | None, floor: float
    ) -> Tensor:
        """With y = x - m_i, state s scores z · x_s - yᵀ Σ_i⁻¹ y / 2 + a constant.

        z = U_iᵀ Σ_i⁻¹ y serves all states, so each takes R + 1 products where the dense takes 2 D.
        """
        projections, lists, groups = self._shortlists()
        terms = pair_terms(frames, shared, projections)
        return score_shortlists(
            terms, shared, lists, choice or Choice.of_all(groups, frames), floor
        )

    def work_shared(self, shared: Tensor, choice: Choice) -> Work:
        return Work(self._shortlists()[1].count(shared, choice), len(shared) * self.num_shared)

    @derived
    def _covering(self) -> Tensor:
        """The coefficients [G, 2 D + 1] of `covering`."""
        log_weights, means, log_variances = self.covering()
        return gaussian_coefficients(log_weights, means, log_variances.exp())

    def covering(self) -> tuple[Tensor, Tensor, Tensor]:
        """The tensors of a UBM whose Gaussians best cover what the states make of the shared ones.

        Training moves spread from the shared variances into the subspace, so it is put back.
        """
        mixtures = self.mixtures()
        shifts = expand_frames(mixtures.means - self.means[self.gaussians])
        sums = row_sums(
            mixtures.log_weights.exp()[:, None] * shifts, self.gaussians, self.num_shared
        )
        first, second = (sums[:, :-1] / sums[:, -1:].clamp(min=1e-30)).chunk(2, 1)
        variances = self.log_variances.exp() + (second - first.square()).clamp(min=0)
        return self.ubm_log_weights, self.means + first, variances.log()

    @derived
    def _shortlists(self) -> tuple[Projections, Shortlists, Tensor]:
        """Each shared Gaussian lists the weights that use it."""
        whiten = (-0.5 * self.log_variances).exp().diag_embed()
        maps = torch.cat([self.subspace.mT @ whiten.square(), whiten], 1)
        projections = Projections(torch.cat([maps, -maps @ self.means[..., None]], 2), self.rank)
        normalisers = -0.5 * (self.log_variances + math.log(2 * math.pi)).sum(1)
        lists = Shortlists(
            pad(self.factors, (0, 1), value=1.0)[self.owners],
            self.factored_table().constants + normalisers[self.gaussians],
            self.offsets,
            torch.arange(self.num_shared, device=self.device)[:, None] == self.gaussians,
        )
        return projections, lists, even_groups(self.num_states, self.device)

    def shared_statistics(self, frames: Tensor, states: Tensor) -> UBMStatistics:
        stats = self.mixtures().statistics(frames, states)
        parts = stats.counts, stats.first, stats.second
        return UBMStatistics(*(row_sums(part, self.gaussians, self.num_shared) for part in parts))

    def select(self, frames: Tensor) -> Tensor:
        return self.offsets.new_zeros(len(frames), 0)

    def vector_statistics(
        self, frames: Tensor, states: Tensor, selected: Tensor
    ) -> VectorStatistics:
        stats, dim = self.mixtures().statistics(frames, states), self.dim
        centred = stats.first - stats.counts[:, None] * self.means[self.gaussians]
        axes = self.gaussians[:, None] * dim + torch.arange(dim, device=self.device)
        linear = embedding_bag(
            axes.flatten(),
            (self.subspace.double() / self.log_variances.exp()[..., None]).flatten(0, 1),
            self.offsets[:-1] * dim,
            mode="sum",
            per_sample_weights=centred.flatten(),
        )
        return VectorStatistics(self._by_state(stats.counts), linear)

    def _by_state(self, values: Tensor) -> Tensor:
        """One for each weight [K] as [S, G], with zeros for the weights that a state lacks."""
        table = values.new_zeros(self.num_states, self.num_shared)
        return table.index_put_((self.owners, self.gaussians), values, accumulate=True)

    def residual_statistics(self, frames: Tensor, states: Tensor) -> ResidualStatistics:
        stats = self.mixtures().statistics(frames, states)
        residuals = stats.first - stats.counts[:, None] * self.mixtures().means
        by_gaussian = row_sums(residuals, self.gaussians, self.num_shared)
        return ResidualStatistics(self._by_state(stats.counts), by_gaussian)

    def weight_logits(self) -> Tensor:
        return self._by_state(self.mixtures().log_weights.double().exp()).log()

    def with_offsets(self, means: Tensor, log_weights: Tensor) -> Self:
        return self.replace(
            means=self.means + means.to(self.means.dtype),
            log_weights=self.log_weights + log_weights.to(self.means.dtype)[self.gaussians],
        )

    def vector_forms(self) -> tuple[Tensor, Tensor]:
        """A state's factors move its means and not its weights, so its w_i are zero."""
        subspace = self.subspace.double()
        scaled = subspace / self.log_variances.exp()[..., None]
        return einsum(scaled, subspace, "g d r, g d q -> g r q"), torch.zeros_like(scaled[:, 0])

    def aligned_scores(self, frames: Tensor, states: Tensor, selected: Tensor) -> Tensor:
        return aligned_gaussians(frames, states, self.mixtures().table())[0]


class SemiContinuous(CompactSGMM, kind="semicontinuous"):
    """Rank zero: states differ only in their weights, so each Gaussian is scored once."""

    @property
    def num_gaussians(self) -> int:
        return len(self.means)

    @property
    def selections(self) -> tuple[str, ...]:
        return "gms", "ubm", "gms_ubm"

    @derived
    def weight_matrix(self) -> Tensor:
        """[G, S], in float64 because a state's best Gaussian may lie far below the frame's."""
        weights = row_log_softmax(self.log_weights, self.offsets).double().exp()
        matrix = weights.new_zeros(len(self.means), self.num_states)
        return matrix.index_put((self.gaussians, self.owners), weights)

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        weights = self.weight_matrix() if states is None else self.weight_matrix()[:, states]
        scores = expand_frames(frames) @ self.factored_table().shared.T
        peaks = scores.detach().amax(1, keepdim=True)
        densities = (scores - peaks).double().clamp(min=-600).exp()
        return (densities @ weights).log().to(peaks) + peaks

    def score_chosen(self, frames: Tensor, choice: Choice, keep: int = 0) -> Tensor:
        """Every group needs every Gaussian, so there is nothing to save."""
        return choice.with_back_offs(self.score(frames))

    def work_chosen(self, choice: Choice) -> Work:
        return Work(len(choice.chosen) * self.num_gaussians, 0)

    def work_shared(self, shared: Tensor, choice: Choice) -> Work:
        """Its states add weights, but no Gaussians."""
        return Work(shared.numel(), len(shared) * self.num_shared)
