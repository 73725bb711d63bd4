"""Constrained MLLR: one affine map of a speaker's frames, for diagonal or full covariances."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.adaptation.chunks import chunks, summed
from sgmm.features.front_end import affine
from sgmm.models.gaussian import FrameStatistics, GaussianModel
from sgmm.training.data import Batch
from sgmm.training.linear_maps import best_map


def accumulate_cmllr(model: GaussianModel, transform: Tensor, batch: Batch) -> FrameStatistics:
    """The statistics of the frames as `transform` maps them."""
    return model.frame_statistics(affine(batch.frames, transform), batch.states)


@torch.no_grad()
def estimate_cmllr(model: GaussianModel, batch: Batch, passes: int, prior_frames: float) -> Tensor:
    """[A b] as [D, D + 1]. It is held toward the identity as if by `prior_frames` more frames."""
    precisions, count, dim = model.precisions(), len(batch.frames), model.dim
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
