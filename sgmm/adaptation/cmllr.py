"""Constrained MLLR: one affine map of a speaker's frames, for diagonal or full covariances."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.adaptation.chunks import chunks, summed
from sgmm.errors import InputError
from sgmm.features.front_end import affine
from sgmm.models.base import AcousticModel, DiagonalModel
from sgmm.models.full import FullSGMM
from sgmm.parallel import Statistics
from sgmm.training.data import Batch
from sgmm.training.full.statistics import accumulate_full
from sgmm.training.linear_maps import axis_precisions, best_map, diagonal_statistics


@dataclass
class CmllrStatistics(Statistics):
    linear: Tensor  # [D, D + 1]: Σ γ Σ⁻¹ μ (x, 1)ᵀ
    scatters: Tensor  # [N, D + 1, D + 1]: Σ γ (x, 1) (x, 1)ᵀ, for each of N precision matrices


def precisions_of(model: AcousticModel) -> Tensor:
    """[N, D, D]: one for each shared covariance, or for each axis of diagonal ones."""
    if isinstance(model, FullSGMM):
        whiten = model.whitened()[0]
        return whiten.mT @ whiten
    if isinstance(model, DiagonalModel):
        return axis_precisions(model.mixtures().means[0].double())
    raise InputError(f"cmllr cannot adapt a {type(model).__name__} model")


def accumulate_cmllr(model: AcousticModel, transform: Tensor, batch: Batch) -> CmllrStatistics:
    """The statistics of the frames as `transform` maps them."""
    batch = Batch(affine(batch.frames, transform), batch.states)
    if isinstance(model, DiagonalModel):
        return CmllrStatistics(*diagonal_statistics(model.mixtures(), batch))
    assert isinstance(model, FullSGMM)
    stats = accumulate_full(model, batch, model.select(batch.frames))
    means = model.subspace.double() @ stats.cross.mT
    means += model.speaker_offsets()[..., None] * stats.second[:, -1:]
    return CmllrStatistics((precisions_of(model) @ means).sum(0), stats.second)


@torch.no_grad()
def estimate_cmllr(model: AcousticModel, batch: Batch, passes: int, prior_frames: float) -> Tensor:
    """[A b] as [D, D + 1]. It is held toward the identity as if by `prior_frames` more frames."""
    precisions, count, dim = precisions_of(model), len(batch.frames), model.dim
    square = torch.eye(dim + 1, dtype=precisions.dtype, device=precisions.device)
    identity = transform = square[:dim]
    if count == 0:
        return identity.to(batch.frames.dtype)
    extended = (pad(part.frames.double(), (0, 1), value=1.0) for part in chunks(batch))
    spread = sum(part.T @ part for part in extended) / count
    for _ in range(passes):
        stats = summed(partial(accumulate_cmllr, model, transform.to(batch.frames.dtype)), batch)
        back = torch.linalg.inv(torch.cat([transform, square[dim:]]))
        precision = torch.tensordot(stats.scatters[:, -1, -1], precisions, 1) / count
        # The model's own spread bounds the map along axes that the speech does not span.
        scatter = max(prior_frames, 1.0) * (spread + pad(torch.linalg.inv(precision), (0, 1, 0, 1)))
        transform = best_map(
            transform,
            count,
            stats.linear @ back.T + precision @ identity @ scatter,
            torch.cat([precisions, precision[None]]),
            torch.cat([back @ stats.scatters @ back.T, scatter[None]]),
        )
    return transform.to(batch.frames.dtype)
