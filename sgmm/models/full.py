"""The subspace Gaussian mixture model of Povey et al. (2011)."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sgmm.base.errors import TensorError
from sgmm.compute.resident import Shelf
from sgmm.models.base import Passes, Work
from sgmm.models.derived import derived
from sgmm.models.full_ubm import FullUBM
from sgmm.models.full_update import FullSettings, FullStatistics, collect, improve
from sgmm.models.gaussian import (
    FrameStatistics,
    ResidualStatistics,
    SubspaceModel,
    UBMStatistics,
    VectorStatistics,
)
from sgmm.models.inputs import Data, Lengths, check_sizes, corpus_of
from sgmm.models.sharing import adopt
from sgmm.models.ubm import UBM
from sgmm.ops.choices import Choice, Pairs
from sgmm.ops.ragged import owners_of, row_log_softmax, row_sums
from sgmm.ops.substates import (
    Projections,
    Substates,
    member_scores,
    pair_terms,
    score_chosen_substates,
    score_pairs,
    score_substates,
    substate_statistics,
)
from sgmm.ops.tables import is_traced
from sgmm.ops.triangles import (
    discriminant_axes,
    log_normalisers,
    pack,
    packed_products,
    unpack_lower,
)


class FullSGMM(SubspaceModel, kind="full"):
    """p(x | j) = Σ_m c_jm Σ_i w_jmi N(x; M_i v_jm + N_i s, Σ_i), over the `top` best Gaussians.

    It maps frames `[..., D]` to state log-likelihoods `[..., S]`. Make one with `from_ubm`. The
    weights w_jmi are the softmax over i of w_i · v_jm. Without a speaker subspace or ties, the
    parameters number I (D R + D (D + 1) / 2 + R) + K (R + 1), for K substates.

    Args:
        ubm: Selects each frame's Gaussians, of I.
        subspace: M `[I, D, R]`.
        precision_factors: `[I, D (D + 1) / 2]`, the packed L with L Lᵀ = Σ⁻¹.
        weight_subspace: w `[I, R]`.
        vectors: v `[V, R]`.
        log_weights: Of c `[K]`, normalised within each state when used.
        offsets: `[S + 1]`, each state's first substate.
        top: The Gaussians that a frame is scored with.
        speaker_subspace: N `[I, D, P]`.
        speaker_vector: s `[P]`. None is the average speaker.
        ties: `[K]`, each substate's vector, where states share vectors.

    Example:
        >>> import torch
        >>> frames, labels = torch.randn(5, 100, 3), torch.randint(6, (5, 100))
        >>> ubm = UBM(4, 3, covariance="full").fit(frames, iterations=3)
        >>> model = FullSGMM.from_ubm(ubm, states=6, rank=2).fit(frames, labels, iterations=3)
        >>> model(frames).shape
        torch.Size([5, 100, 6])
    """

    vectors_name, fitted_lengths = "vectors", ("vectors", "log_weights")
    offsets: Tensor
    speaker_vector: Tensor | None
    ties: Tensor | None

    def __init__(
        self,
        ubm: FullUBM,
        subspace: Tensor,
        precision_factors: Tensor,
        weight_subspace: Tensor,
        vectors: Tensor,
        log_weights: Tensor,
        offsets: Tensor,
        top: int = 15,
        speaker_subspace: Tensor | None = None,
        speaker_vector: Tensor | None = None,
        ties: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.ubm, self.top = ubm, top
        self.subspace = nn.Parameter(subspace)
        self.precision_factors = nn.Parameter(precision_factors)
        self.weight_subspace = nn.Parameter(weight_subspace)
        self.vectors = nn.Parameter(vectors)
        self.log_weights = nn.Parameter(log_weights)
        self.speaker_subspace = None if speaker_subspace is None else nn.Parameter(speaker_subspace)
        self.register_buffer("offsets", offsets)
        self.register_buffer("speaker_vector", speaker_vector)
        self.register_buffer("ties", ties)

    @staticmethod
    def from_ubm(ubm: UBM, states: int, rank: int, top: int = 15, seed: int = 0) -> "FullSGMM":
        """Every state starts as the UBM with even weights.

        Args:
            ubm: One with full covariances. A fixed copy of it selects.
            states: S.
            rank: R, the length of a state's vector.
            top: The Gaussians that a frame is scored with.
            seed: Of the subspace's axes beyond the first D + 1.

        Returns:
            A model to `fit`, or to train by gradient.
        """
        if getattr(ubm, "covariance", None) != "full":
            raise TensorError('FullSGMM needs a UBM with covariance="full"')
        check_sizes(states=states, rank=rank, top=top)
        return flat_model(ubm, states, rank, top, seed).to(ubm.means.dtype)

    def fit(
        self,
        frames: Data,
        labels: Tensor | None = None,
        lengths: Lengths = None,
        *,
        seed: int = 0,
        substates: int | None = None,
        iterations: int = 25,
        init: str = "alignments",
        prior_weight: float = 1.0,
    ) -> Self:
        """EM from the model's UBM, with states split into substates.

        Args:
            frames: `[..., T, D]`, or an iterable of batches `(frames, labels[, lengths])`.
            labels: Each frame's state `[..., T]`. A negative one marks padding.
            lengths: The frames `[...]` that count in each sequence.
            seed: Of the splits.
            substates: In all; by default two a state. Make an optimiser after the splits.
            iterations: Of EM.
            init: "alignments" fits the first vectors and subspace to each state's frames at once;
                "ubm" starts with every state as the UBM.
            prior_weight: Of the priors on the subspace and the vectors; 0 is maximum likelihood.

        Returns:
            This module.
        """
        if self.speaker_dim or self.ties is not None:
            raise TensorError("fit cannot train a speaker subspace, or states that share vectors")
        substates = 2 * self.num_states if substates is None else substates
        sizes = self.num_shared, self.rank, substates, self.top, iterations
        settings = FullSettings(*sizes, init=init, prior_weight=prior_weight)
        with corpus_of(self, frames, labels, lengths, self.dim * self.num_shared) as data:
            model = flat_model(self.ubm, self.num_states, self.rank, self.top, seed)
            selections = Shelf(self.device, is_costly=True)
            for done in range(iterations):
                model = improve(model, collect(model, data, selections), settings, done, seed)
        adopt(self, model)
        return self

    @property
    def num_states(self) -> int:
        """S, the states that are scored."""
        return len(self.offsets) - 1

    @property
    def dim(self) -> int:
        """D, the values in a frame."""
        return self.subspace.shape[1]

    @property
    def speaker_dim(self) -> int:
        """P, the length of a speaker's vector; 0 without a speaker subspace."""
        return 0 if self.speaker_subspace is None else self.speaker_subspace.shape[2]

    @property
    def num_gaussians(self) -> int:
        """V I: each vector moves every shared Gaussian."""
        return len(self.vectors) * len(self.subspace)

    @property
    def owners(self) -> Tensor:
        """The state [K] of each substate."""
        return owners_of(self.offsets, len(self.log_weights))

    @property
    def num_shared(self) -> int:
        return len(self.subspace)

    @property
    def selections(self) -> tuple[str, ...]:
        return "gms", "ubm", "gms_ubm"

    @property
    def adaptations(self) -> tuple[str, ...]:
        return "cmllr", "sva", "offsets", *["speaker_vector"] * bool(self.speaker_dim)

    def vector_states(self) -> Tensor:
        rows = self.substates().rows
        return rows.new_zeros(len(self.vectors)).scatter(0, rows, self.owners)

    def whitened(self) -> tuple[Tensor, Tensor]:
        """Lᵀ [I, D, D], which whitens each Gaussian, and Lᵀ M [I, D, R], in float64."""
        whiten = unpack_lower(self.precision_factors.double()).mT
        return whiten, whiten @ self.subspace.double()

    def speaker_offsets(self) -> Tensor:
        """N_i s [I, D] for the current speaker."""
        if self.speaker_subspace is None or self.speaker_vector is None:
            return self.subspace.new_zeros(self.subspace.shape[:2])
        return self.speaker_subspace @ self.speaker_vector

    @derived
    def projections(self) -> Projections:
        """Maps (x, 1) to M_iᵀ Σ_i⁻¹ y and L_iᵀ y, for y = x - N_i s."""
        whiten, subspace = self.whitened()
        maps = torch.cat([subspace.mT @ whiten, whiten], 1)
        maps = torch.cat([maps, -maps @ self.speaker_offsets().double()[..., None]], 2)
        return Projections(maps.to(self.vectors.dtype), self.rank)

    @derived
    def substates(self) -> Substates:
        return self._substates(torch.float64)

    def _substates(self, precision: torch.dtype) -> Substates:
        whiten, subspace = (each.to(precision) for each in self.whitened())
        vectors, grams = self.vectors.to(precision), subspace.mT @ subspace
        halved = grams - 0.5 * grams.diagonal(dim1=1, dim2=2).diag_embed()
        normalisers = (vectors @ self.weight_subspace.to(precision).T).log_softmax(1)
        normalisers = normalisers + log_normalisers(whiten)
        normalisers = normalisers.addmm(packed_products(vectors), pack(halved).T, alpha=-1)
        rows = torch.arange(len(vectors), device=self.device) if self.ties is None else self.ties
        log_weights = row_log_softmax(self.log_weights, self.offsets)
        normalisers = normalisers.to(self.vectors.dtype)
        return Substates(self.vectors, normalisers, log_weights, rows, self.offsets)

    def select(self, frames: Tensor) -> Tensor:
        return self.best_shared(frames, self.top)

    def best_shared(self, frames: Tensor, top: int) -> Tensor:
        return self.ubm.best(frames, top)[1]

    def forward(self, frames: Tensor, selected: Tensor | None = None) -> Tensor:
        """Log-likelihoods [..., S], over the Gaussians `selected` [..., any] if they are given."""
        if selected is None:
            return super().forward(frames)
        shaped = (
            selected.ndim > 0 and selected.shape[:-1] == frames.shape[:-1] and selected.shape[-1]
        )
        outside = (selected < 0) | (selected.long() >= self.num_shared)
        if not shaped or (not is_traced() and outside.any()):
            sizes = "".join(f"{size}, " for size in frames.shape[:-1])
            raise TensorError(f"expected [{sizes}top] Gaussians below {self.num_shared}")
        shared = selected.long().reshape(-1, selected.shape[-1])
        return self._shaped(frames, lambda flat, _: self.score_shared(flat, shared, None))

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        if states is not None and len(states) == 0:
            return frames.new_zeros(len(frames), 0)
        substates = self.substates() if states is None else self.substates().subset(states)
        return score_substates(frames, self.select(frames), self.projections(), substates)

    def score_shared(
        self, frames: Tensor, shared: Tensor, choice: Choice | None, floor: float = 0.0
    ) -> Tensor:
        """Every state has every Gaussian, so none needs the floor."""
        if choice is None:
            return score_substates(frames, shared, self.projections(), self.substates())
        return score_chosen_substates(frames, shared, self.projections(), self.substates(), choice)

    def score_chosen(self, frames: Tensor, choice: Choice, keep: int = 0) -> Tensor:
        return self.score_shared(frames, self.select(frames), choice)

    def work(self, frames: Tensor, lengths: list[int] | None = None) -> Work:
        pairs = len(frames) * min(self.top, self.num_shared)
        return Work(pairs * len(self.vectors), len(frames) * self.num_shared)

    def work_chosen(self, choice: Choice) -> Work:
        return self._work(min(self.top, self.num_shared), choice)

    def work_shared(self, shared: Tensor, choice: Choice) -> Work:
        return self._work(shared.shape[1], choice)

    def _work(self, top: int, choice: Choice) -> Work:
        """States that are tied to one vector score it once in each group."""
        substates, count = self.substates(), len(self.vectors)
        groups = owners_of(self.offsets[choice.groups], len(substates.rows))
        used = (groups * count + substates.rows).unique() // count
        sizes = used.bincount(minlength=len(choice.groups) - 1)
        return Work(top * choice.count(sizes), len(choice.chosen) * self.num_shared)

    def passes(self) -> Passes:
        return _Passes(self)

    @torch.no_grad()
    def statistics(self, frames: Tensor, states: Tensor, selected: Tensor) -> FullStatistics:
        """Of frames [T, D] in their aligned states, over the Gaussians `selected` [T, top]."""
        tables = self.projections(), self.substates()
        return FullStatistics(*substate_statistics(frames, states, selected, *tables))

    def shared_statistics(self, frames: Tensor, states: Tensor) -> UBMStatistics:
        return UBMStatistics.of_moments(self.statistics(frames, states, self.select(frames)).second)

    def aligned_total(self, frames: Tensor, states: Tensor) -> Tensor:
        return self.statistics(frames, states, self.select(frames)).log_likelihood

    def precisions(self) -> Tensor:
        whiten = self.whitened()[0]
        return whiten.mT @ whiten

    def frame_statistics(self, frames: Tensor, states: Tensor) -> FrameStatistics:
        stats = self.statistics(frames, states, self.select(frames))
        return FrameStatistics((self.precisions() @ self._mean_moments(stats)).sum(0), stats.second)

    def _mean_moments(self, stats: FullStatistics) -> Tensor:
        """Σ γ μ (x, 1)ᵀ, as [I, D, D + 1]."""
        means = self.subspace.double() @ stats.cross.mT
        return means + self.speaker_offsets()[..., None] * stats.second[:, -1:]

    def residual_statistics(self, frames: Tensor, states: Tensor) -> ResidualStatistics:
        stats = self.statistics(frames, states, self.select(frames))
        counts = row_sums(stats.counts, self.substates().rows, len(self.vectors))
        residuals = stats.second[:, -1, :-1] - self._mean_moments(stats)[..., -1]
        return ResidualStatistics(counts, residuals)

    def weight_logits(self) -> Tensor:
        return self.vectors.double() @ self.weight_subspace.double().T

    def with_offsets(self, means: Tensor, log_weights: Tensor) -> Self:
        """They are one more axis of the subspace, along which every vector is 1."""
        dtype = self.vectors.dtype
        return self.replace(
            vectors=pad(self.vectors, (0, 1), value=1.0),
            subspace=torch.cat([self.subspace, means[..., None].to(dtype)], 2),
            weight_subspace=torch.cat([self.weight_subspace, log_weights[:, None].to(dtype)], 1),
        )

    def vector_statistics(
        self, frames: Tensor, states: Tensor, selected: Tensor
    ) -> VectorStatistics:
        stats, rows = self.statistics(frames, states, selected), self.substates().rows
        parts = stats.counts, stats.linear
        return VectorStatistics(*(row_sums(part, rows, len(self.vectors)) for part in parts))

    def vector_forms(self) -> tuple[Tensor, Tensor]:
        subspace = self.whitened()[1]
        return subspace.mT @ subspace, self.weight_subspace.double()

    def aligned_scores(self, frames: Tensor, states: Tensor, selected: Tensor) -> Tensor:
        terms = pair_terms(frames, selected, self.projections())
        return member_scores(terms, selected, states, self.substates())[0].logsumexp((1, 2))


@torch.no_grad()
def flat_model(ubm: UBM, num_states: int, rank: int, top: int, seed: int) -> FullSGMM:
    """Every state is the UBM with even weights (Povey et al., eq. 23 to 28)."""
    ubm = FullUBM.copy_of(ubm).float()
    weights, means = ubm.log_weights.double().softmax(0), ubm.means.double()
    centred = means - weights @ means
    within = torch.tensordot(weights, ubm.covariances(), 1)
    axes = torch.linalg.inv(discriminant_axes(within, centred.T * weights @ centred)).float()
    generator = torch.Generator().manual_seed(seed)
    # The leading axes for each Gaussian, then random mixtures of them.
    shape = len(means), ubm.dim, max(0, rank - 1 - ubm.dim)
    mixed = axes @ torch.randn(shape, generator=generator, device="cpu").to(axes) / ubm.dim**0.5
    leading = axes[:, : rank - 1].expand(len(means), -1, -1)
    vectors = axes.new_zeros(num_states, rank)
    vectors[:, 0] = 1
    return FullSGMM(
        ubm,
        torch.cat([ubm.means[..., None], leading, mixed], 2),
        ubm.precision_factors.clone(),
        axes.new_zeros(len(means), rank),
        vectors,
        axes.new_zeros(num_states),
        torch.arange(num_states + 1, device=axes.device),
        top,
    )


class _Passes(NamedTuple):
    model: FullSGMM

    def score(self, frames: Tensor) -> Tensor:
        return self.model.score(frames)

    def backward(self, frames: Tensor, pairs: Pairs) -> None:
        model = self.model
        # The normalisers are half of a step's work, and a sampled gradient needs few digits.
        tables = model.select(frames), model.projections(), model._substates(frames.dtype)
        score_pairs(frames, *tables, pairs).backward(pairs.weights)
