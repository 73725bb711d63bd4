"""What every selecting model shares, and how Gaussians are counted."""

from typing import NamedTuple

from torch import Tensor

from sgmm.features.front_end import affine
from sgmm.models.base import AcousticModel, DiagonalModel
from sgmm.models.full import FullSGMM
from sgmm.models.hybrid import Hybrid
from sgmm.models.quantized import Quantized
from sgmm.models.transformed import Transformed


class Work(NamedTuple):
    """Gaussians evaluated, summed over some frames."""

    model: int
    preselection: int


class Selected(AcousticModel):
    """Scores the states of `model`, with which it shares its parameters. It is never stored."""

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

    def forward(self, frames: Tensor) -> Tensor:
        if frames.ndim != 2 or frames.shape[1] != self.dim:
            raise ValueError(f"expected frames [T, {self.dim}], got {list(frames.shape)}")
        return self.score(frames) if len(frames) else frames.new_zeros(0, self.num_states)

    def score(self, frames: Tensor) -> Tensor:
        raise NotImplementedError

    def work(self, frames: Tensor) -> Work:
        raise NotImplementedError


def work_of(model: AcousticModel, frames: Tensor) -> Work:
    """What `model(frames)` evaluates, for any model."""
    if isinstance(model, Transformed):
        return work_of(model.model, affine(frames, model.transform))
    if isinstance(model, Hybrid):
        return work_of(model.model, frames)
    if isinstance(model, Quantized) and not isinstance(model, DiagonalModel):
        return work_of(model.dequantized(), frames)
    if isinstance(model, Selected):
        return model.work(frames)
    if isinstance(model, FullSGMM):
        shared = model.ubm.num_gaussians
        return Work(len(frames) * min(model.top, shared) * len(model.vectors), len(frames) * shared)
    return Work(len(frames) * model.num_gaussians, 0)
