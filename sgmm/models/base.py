"""The scoring interface that every acoustic model has."""

import inspect
from collections.abc import Callable
from functools import wraps
from itertools import chain
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from sgmm.models.mixtures import Mixtures

Model = TypeVar("Model", bound=nn.Module)
Value = TypeVar("Value")


def derived(compute: Callable[[Model], Value]) -> Callable[[Model], Value]:
    """Keep a method's result until a tensor of the module changes or a gradient is wanted."""
    slot = f"_derived_{compute.__name__}"

    @wraps(compute)
    def cached(model: Model) -> Value:
        tensors = list(chain(model.parameters(), model.buffers()))
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return compute(model)
        # The tensors are held, so that no other can take an address and pass for one of them.
        stamp = [(tensor.data_ptr(), tensor._version) for tensor in tensors]
        kept = model.__dict__.get(slot)
        if kept is None or kept[0] != stamp:
            held = [tensor.detach() for tensor in tensors]
            kept = model.__dict__[slot] = (stamp, compute(model), held)
        return kept[1]

    return cached


class AcousticModel(nn.Module):
    """Frames [T, D] to state log-likelihoods [T, S], differentiable in frames and parameters.

    A subclass with a `kind` can be stored. It keeps each constructor argument (a tensor, another
    model or a JSON value) in an attribute of the same name; those names are its file format.
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["AcousticModel"]]] = {}

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind = kind
            cls.kinds[kind] = cls

    @property
    def num_states(self) -> int:
        raise NotImplementedError

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def num_gaussians(self) -> int:
        """The Gaussians that scoring every state without selection evaluates."""
        raise NotImplementedError

    @property
    def num_parameters(self) -> int:
        """Trained values of the scoring model; indices are not counted."""
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def device(self) -> torch.device:
        return next(chain(self.parameters(), self.buffers())).device

    def forward(self, frames: Tensor) -> Tensor:
        raise NotImplementedError

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        """Log-likelihoods [T, K] of K chosen states. Subclasses skip the others' work."""
        return self(frames)[:, states]

    def arguments(self) -> dict[str, Any]:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return {name: getattr(self, name) for name in names}

    def replace(self, **changes: Any) -> Self:
        """A model with some constructor arguments changed; it shares the other tensors."""
        return type(self)(**{**self.arguments(), **changes})


class DiagonalModel(AcousticModel):
    """A model whose states are mixtures of diagonal Gaussians, however it stores them."""

    def expand(self) -> Mixtures:
        raise NotImplementedError

    @derived
    def mixtures(self) -> Mixtures:
        return self.expand()

    def forward(self, frames: Tensor) -> Tensor:
        return self.mixtures().score(frames)

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        return self.mixtures().score(frames, states)


class Wrapper(AcousticModel):
    """Scores the states of another model in its own way, and shares that model's parameters."""

    def __init__(self, model: AcousticModel) -> None:
        super().__init__()
        self.model = model

    @property
    def num_states(self) -> int:
        return self.model.num_states

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def num_gaussians(self) -> int:
        return self.model.num_gaussians

    @property
    def num_parameters(self) -> int:
        return self.model.num_parameters
