"""What a model of Gaussians offers to selection and to adaptation."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from sgmm.compute.parallel import Statistics
from sgmm.models.base import AcousticModel, Work
from sgmm.models.sharing import with_parts
from sgmm.ops.choices import Choice


@dataclass
class UBMStatistics(Statistics):
    """Sums over each row's frames, weighted by each Gaussian's posterior. Rows can be indexed."""

    counts: Tensor  # [..., G]
    first: Tensor  # [..., G, D], of x
    second: Tensor  # [..., G, D], of x²; for full covariances [..., G, D, D], of x xᵀ

    @classmethod
    def of_moments(cls, moments: Tensor) -> "UBMStatistics":
        """From sums of (x, 1) (x, 1)ᵀ [..., G, D + 1, D + 1]."""
        return cls(moments[..., -1, -1], moments[..., -1, :-1], moments[..., :-1, :-1])

    def __len__(self) -> int:
        return len(self.counts[..., 0])

    def __getitem__(self, rows: Any) -> "UBMStatistics":
        return UBMStatistics(*(tensor[rows] for tensor in self.tensors()))


# So that statistics can go into and come out of `torch.vmap` and exported programs.
torch.export.register_dataclass(UBMStatistics, serialized_type_name="sgmm.UBMStatistics")


@dataclass
class FrameStatistics(Statistics):
    """What an affine map of the frames is estimated from."""

    linear: Tensor  # [D, D + 1]: Σ γ Σ⁻¹ μ (x, 1)ᵀ
    scatters: Tensor  # [N, D + 1, D + 1]: Σ γ (x, 1) (x, 1)ᵀ, for each of N precision matrices


@dataclass
class VectorStatistics(Statistics):
    """What the state vectors are estimated from."""

    counts: Tensor  # [V, I], γ
    linear: Tensor  # [V, R], y


@dataclass
class ResidualStatistics(Statistics):
    """What offsets of the shared Gaussians are estimated from."""

    counts: Tensor  # [V, I], γ
    residuals: Tensor  # [I, D]: Σ γ (x - μ)


class GaussianModel(AcousticModel):
    """Frames are [T, D], and `states` [T] are those that they are aligned to."""

    def groups(self) -> Tensor | None:
        """The first state [M + 1] of each group, if only these groups can be chosen."""
        return None

    def score_chosen(self, frames: Tensor, choice: Choice, keep: int = 0) -> Tensor:
        """[T, S]: a chosen state sums all its Gaussians, or above 0 its `keep` best."""
        raise NotImplementedError

    def work_chosen(self, choice: Choice) -> Work:
        raise NotImplementedError

    def aligned_total(self, frames: Tensor, states: Tensor) -> Tensor:
        """The summed log-likelihood [] of each frame in its own state, with no gradient."""
        raise NotImplementedError

    def precisions(self) -> Tensor:
        """[N, D, D] in float64: one for each shared covariance, or each axis of diagonal ones."""
        raise NotImplementedError

    def frame_statistics(self, frames: Tensor, states: Tensor) -> FrameStatistics:
        raise NotImplementedError


class SubspaceModel(GaussianModel):
    """Its states share I Gaussians, and move them by V vectors of R values.

    `selected` is whatever `select` gave for the same frames. The vectors do not change it.
    """

    vectors_name: ClassVar[str]
    fitted_lengths: ClassVar[tuple[str, ...]]  # tensors whose length `fit` chooses

    @property
    def rank(self) -> int:
        """R, the length of a state's vector."""
        return self.state_vectors.shape[1]

    @property
    def num_shared(self) -> int:
        """I, the Gaussians that all states share."""
        raise NotImplementedError

    @property
    def state_vectors(self) -> Tensor:
        return getattr(self, self.vectors_name)

    def vector_states(self) -> Tensor:
        """A state [V] that each vector belongs to."""
        return torch.arange(self.num_states, device=self.device)

    def with_vectors(self, vectors: Tensor) -> Self:
        """A twin with other vectors [V, R]. Gradients pass through it to those."""
        return with_parts(self, **{self.vectors_name: vectors.to(self.state_vectors.dtype)})

    def extra_repr(self) -> str:
        sizes = f"gaussians={self.num_shared}, rank={self.rank}"
        return f"dim={self.dim}, states={self.num_states}, {sizes}"

    def best_shared(self, frames: Tensor, top: int) -> Tensor:
        """Each frame's best shared Gaussians [T, top], by the model's own account."""
        raise NotImplementedError

    def score_shared(
        self, frames: Tensor, shared: Tensor, choice: Choice | None, floor: float
    ) -> Tensor:
        """[T, S] over the Gaussians `shared` [T, top]; a state with none gets the floor."""
        raise NotImplementedError

    def work_shared(self, shared: Tensor, choice: Choice) -> Work:
        raise NotImplementedError

    def shared_statistics(self, frames: Tensor, states: Tensor) -> UBMStatistics:
        """One row, of the frames that each shared Gaussian takes in their aligned states."""
        raise NotImplementedError

    def select(self, frames: Tensor) -> Tensor:
        """The shared Gaussians [T, top] that frames are scored with; [T, 0] stands for all."""
        raise NotImplementedError

    def vector_statistics(
        self, frames: Tensor, states: Tensor, selected: Tensor
    ) -> VectorStatistics:
        raise NotImplementedError

    def vector_forms(self) -> tuple[Tensor, Tensor]:
        """In float64: H_i = M_iᵀ Σ_i⁻¹ M_i [I, R, R], and the weights' subspace [I, R]."""
        raise NotImplementedError

    def residual_statistics(self, frames: Tensor, states: Tensor) -> ResidualStatistics:
        raise NotImplementedError

    def weight_logits(self) -> Tensor:
        """[V, I] in float64, whose softmax is each vector's weights of the shared Gaussians."""
        raise NotImplementedError

    def with_offsets(self, means: Tensor, log_weights: Tensor) -> Self:
        """A model in which every state adds these to its means [I, D] and logits [I]."""
        raise NotImplementedError

    def aligned_scores(self, frames: Tensor, states: Tensor, selected: Tensor) -> Tensor:
        """Each frame's log-likelihood [T] in its own state, differentiably."""
        raise NotImplementedError

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """So that a model built from sizes can load one that was fitted."""
        own = self.state_dict(keep_vars=True)
        given = {name: state.get(prefix + name) for name in own}
        fixed = {*own} - {*self.fitted_lengths}
        if all(getattr(given[name], "shape", None) == own[name].shape for name in fixed):
            for name in self.fitted_lengths:
                if (value := given[name]) is not None and len(value) != len(own[name]):
                    own[name].data = own[name].new_empty(len(value), *own[name].shape[1:])
                    own[name].grad = None
        super()._load_from_state_dict(state, prefix, *rest)
