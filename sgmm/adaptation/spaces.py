"""What SVA needs of a model: its vectors, their statistics and the exact likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import torch
from einops import einsum
from torch import Tensor
from torch.nn.functional import embedding_bag

from sgmm.adaptation.chunks import chunks, summed
from sgmm.devices import scores_at_once
from sgmm.errors import InputError
from sgmm.models.base import AcousticModel
from sgmm.models.compact import CompactSGMM
from sgmm.models.full import FullSGMM, pair_terms
from sgmm.ops.ragged import row_sums
from sgmm.training.data import Batch
from sgmm.training.full.statistics import accumulate_full, largest_state, member_scores
from sgmm.training.full.update import objective_of
from sgmm.training.full.vectors import VectorObjective
from sgmm.training.linear_maps import aligned_gaussians
from sgmm.training.statistics import accumulate


class Space(Protocol):
    @property
    def vectors(self) -> Tensor:
        """[V, R]."""

    def moved(self, vectors: Tensor) -> AcousticModel: ...

    def objective(self, vectors: Tensor, batch: Batch) -> VectorObjective:
        """One row a vector, with posteriors from the model as `vectors` would make it."""

    def likelihood(self, vectors: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The exact log-likelihood of the aligned frames, and by autograd its gradient [V, R]."""


def _differentiated(
    score: Callable[[list[Tensor], Batch], Tensor],
    inputs: Callable[[Tensor], list[Tensor]],
    vectors: Tensor,
    parts: list[Batch],
) -> tuple[Tensor, Tensor]:
    """Σ score(inputs(vectors), part) and its gradient, holding one part's graph at a time."""
    with torch.enable_grad():
        vectors = vectors.detach().requires_grad_()
        shared = inputs(vectors)
        leaves = [tensor.detach().requires_grad_() for tensor in shared]
        total = vectors.new_zeros((), dtype=torch.float64)
        for part in parts:
            value = score(leaves, part).double().sum()
            value.backward(inputs=leaves)
            total += value.detach()
        slopes = [leaf.grad for leaf in leaves]
        return total, torch.autograd.grad(shared, vectors, slopes)[0]


class FullSpace:
    def __init__(self, model: FullSGMM) -> None:
        self.model, self.vectors = model, model.vectors.detach()
        self._selected: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def moved(self, vectors: Tensor) -> FullSGMM:
        return self.model.replace(vectors=vectors.to(self.vectors.dtype))

    def select(self, frames: Tensor) -> Tensor:
        """SVA leaves the UBM alone, so one selection serves every pass."""
        key = frames.data_ptr(), len(frames)
        if key not in self._selected:
            self._selected[key] = frames, self.model.select(frames)
        return self._selected[key][1]

    def objective(self, vectors: Tensor, batch: Batch) -> VectorObjective:
        model = self.moved(vectors)
        stats = summed(lambda part: accumulate_full(model, part, self.select(part.frames)), batch)
        rows = model.substates().rows
        counts, linear = (row_sums(x, rows, len(vectors)) for x in (stats.counts, stats.linear))
        return replace(objective_of(model, stats), counts=counts, linear=linear)

    def likelihood(self, vectors: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        model = self.model
        with torch.no_grad():
            projections, fixed = model.speaker_projections(), model.substates()
            largest = largest_state(model)

        def score(moved: list[Tensor], part: Batch) -> Tensor:
            selected = self.select(part.frames)
            terms = pair_terms(part.frames, selected, projections, model.rank)
            substates = fixed._replace(vectors=moved[0], normalisers=moved[1])
            scores = member_scores(substates, terms, selected, part.states, largest)[0]
            return scores.logsumexp((1, 2))

        step = max(1, 4 * scores_at_once(model.device) // projections[..., 0].numel())
        return _differentiated(
            score,
            lambda moved: list(model.substates_at(moved)[:2]),
            vectors.to(self.vectors.dtype),
            chunks(batch, step),
        )


class CompactSpace:
    """A state's factors move its means and not its weights, so its w_i are zero."""

    def __init__(self, model: CompactSGMM) -> None:
        self.model, self.vectors = model, model.factors.detach()

    def moved(self, vectors: Tensor) -> CompactSGMM:
        return self.model.replace(factors=vectors.to(self.vectors.dtype))

    def objective(self, vectors: Tensor, batch: Batch) -> VectorObjective:
        model, mixtures = self.model, self.moved(vectors).mixtures()
        stats = summed(lambda part: accumulate(mixtures, part), batch)
        subspace, dim = model.subspace.double(), model.dim
        scaled = subspace / model.log_variances.exp()[..., None]
        centred = stats.first - stats.counts[:, None] * model.means[model.gaussians]
        axes = model.gaussians[:, None] * dim + torch.arange(dim, device=model.device)
        linear = embedding_bag(
            axes.flatten(),
            scaled.flatten(0, 1),
            model.offsets[:-1] * dim,
            mode="sum",
            per_sample_weights=centred.flatten(),
        )
        counts = linear.new_zeros(model.num_states, len(subspace))
        counts.index_put_((model.owners, model.gaussians), stats.counts, accumulate=True)
        return VectorObjective(counts, linear, scaled.mT @ subspace, torch.zeros_like(scaled[:, 0]))

    def likelihood(self, vectors: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        model = self.model
        with torch.no_grad():
            fixed = model.mixtures()

        def means(moved: Tensor) -> list[Tensor]:
            shifts = einsum(moved - self.vectors, model.subspace.detach(), "s r, g d r -> g s d")
            return [fixed.means + shifts[model.gaussians, fixed.owners]]

        def score(moved: list[Tensor], part: Batch) -> Tensor:
            return aligned_gaussians(replace(fixed, means=moved[0]), part)[0]

        return _differentiated(score, means, vectors.to(self.vectors.dtype), chunks(batch))


def space_of(model: AcousticModel) -> Space:
    if isinstance(model, FullSGMM):
        return FullSpace(model)
    if isinstance(model, CompactSGMM) and model.rank > 0:
        return CompactSpace(model)
    raise InputError(f"sva needs a full or compact model with state vectors, not {model.kind}")
