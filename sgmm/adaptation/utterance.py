"""A shift of one utterance's frames, for the part of the room and the channel that is its own."""

import torch
from torch import Tensor

from sgmm.adaptation.chunks import sum_over_chunks
from sgmm.adaptation.methods import offering
from sgmm.features.aligned import Batch
from sgmm.models.base import AcousticModel
from sgmm.models.derived import scoring
from sgmm.models.wrappers import core_frames, core_of


@torch.no_grad()
def estimate_shift(model: AcousticModel, batch: Batch, prior: float) -> Tensor:
    """[I b] as [D, D + 1]: one step of EM for CMLLR's b alone, with `prior` frames for b = 0."""
    frames, core = batch.frames, offering(core_of(model).resolved(), "cmllr")
    transform = torch.eye(model.dim, model.dim + 1, dtype=frames.dtype, device=frames.device)
    if not len(frames):
        return transform
    with scoring(model.device):
        seen = Batch(core_frames(model, frames), batch.states)
        stats = sum_over_chunks(core.frame_statistics, seen)
        mapped = core_frames(model, transform.T).double()  # each axis, and then the origin
    precisions, sums = core.precisions(), stats.scatters[..., -1]
    slope = stats.linear[:, -1] - torch.einsum("nde,ne->d", precisions, sums[:, :-1])
    curvature = torch.tensordot(sums[:, -1], precisions, 1) * (1 + prior / len(frames))
    # The core sees the frames through any maps, so its shift is taken back through those.
    back = torch.linalg.pinv(mapped[:-1] - mapped[-1])
    transform[:, -1] = torch.linalg.solve(curvature, slope) @ back
    return transform
