"""Constrained MLLR: one affine map of a speaker's frames, for diagonal or full covariances."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.adaptation.chunks import chunks, sum_over_chunks
from sgmm.features.aligned import Batch
from sgmm.features.maps import affine
from sgmm.models.covariances import inverse
from sgmm.models.gaussian import FrameStatistics, GaussianModel
from sgmm.training.linear_maps import best_maps


def _statistics(model: GaussianModel, transform: Tensor, batch: Batch) -> FrameStatistics:
    """Of the frames as `transform` maps them."""
    return sum_over_chunks(
        lambda frames, states: model.frame_statistics(affine(frames, transform), states), batch
    )


@torch.no_grad()
def estimate_cmllr(
    models: Sequence[GaussianModel],
    batches: Sequence[Batch],
    passes: int,
    prior_frames: float,
    starts: Tensor | None = None,
) -> Tensor:
    """[A b] of each speaker, as [B, D, D + 1]. Their models have the same covariances.

    Each is held toward the identity as if by `prior_frames` more frames. The first
    posteriors are those under `starts` [B, D, D + 1], or else under the identity.
    """
    precisions, dim, dtype = models[0].precisions(), models[0].dim, batches[0].frames.dtype
    square = torch.eye(dim + 1, dtype=precisions.dtype, device=precisions.device)
    identity, found = square[:dim], square[:dim].repeat(len(batches), 1, 1)
    heard = [place for place, batch in enumerate(batches) if len(batch.frames)]
    if not heard:
        return found.to(dtype)
    transforms = (found if starts is None else starts.to(found))[heard]
    squares = torch.stack([_squares(batches[i]) for i in heard])
    counts = squares[:, -1, -1]
    for _ in range(passes):
        stats = [
            _statistics(models[place], transform, batches[place])
            for place, transform in zip(heard, transforms.to(dtype), strict=True)
        ]
        linear, scatters = map(torch.stack, zip(*(each.tensors() for each in stats), strict=True))
        back = inverse(torch.cat([transforms, square[dim:].expand(len(heard), 1, -1)], 1))
        precision = torch.tensordot(scatters[..., -1, -1] / counts[:, None], precisions, 1)
        # The model's own spread bounds the map along axes that the speech does not span.
        spread = squares / counts[:, None, None] + pad(inverse(precision), (0, 1, 0, 1))
        scatter = max(prior_frames, 1.0) * spread
        transforms = best_maps(
            transforms,
            counts,
            linear @ back.mT + precision @ identity @ scatter,
            torch.cat([precisions.expand(len(heard), -1, -1, -1), precision[:, None]], 1),
            torch.cat([back[:, None] @ scatters @ back[:, None].mT, scatter[:, None]], 1),
        )
    by_place = dict(zip(heard, transforms, strict=True))
    return torch.stack([by_place.get(place, identity) for place in range(len(batches))]).to(dtype)


def _squares(batch: Batch) -> Tensor:
    """Σ (x, 1) (x, 1)ᵀ."""
    extended = (pad(part.frames.double(), (0, 1), value=1.0) for part in chunks(batch))
    return torch.stack([part.T @ part for part in extended]).sum(0)
