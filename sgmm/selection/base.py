"""What every selecting model shares, and how Gaussians are counted."""

from typing import NamedTuple

from torch import Tensor

from sgmm.features.front_end import affine
from sgmm.models.base import AcousticModel, DiagonalModel, Wrapper
from sgmm.models.full import FullSGMM
from sgmm.models.hybrid import Hybrid
from sgmm.models.mixtures import check_frames
from sgmm.models.quantized.packed import Quantized
from sgmm.models.transformed import Transformed


class Work(NamedTuple):
    """Gaussians evaluated, summed over some frames."""

    model: int
    preselection: int


class Selected(Wrapper):
    """A model that computes only what it selects. It is never stored."""

    def forward(self, frames: Tensor) -> Tensor:
        check_frames(frames, self.dim)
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
