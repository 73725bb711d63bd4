"""A speaker's own mean and weight for each shared Gaussian, which every state then takes."""

import torch
from torch import Tensor

from sgmm.adaptation.chunks import sum_over_chunks
from sgmm.features.aligned import Batch
from sgmm.models.full import FullSGMM
from sgmm.models.gaussian import SubspaceModel

WEIGHT_STEPS = 5
LEAST_PRIOR = 1e-3  # frames, which hold a Gaussian that the speaker never uses


def best_weight_offsets(counts: Tensor, logits: Tensor, start: Tensor, prior: float) -> Tensor:
    """u [I] that raises Σ γ log softmax(logits + u) + τ Σ (u - exp u), for γ and logits [V, I].

    Each step maximises a lower bound, so none can lower it.
    """
    seen, frames, offsets = counts.sum(0), counts.sum(1), start
    for _ in range(WEIGHT_STEPS):
        expected = frames @ (logits + offsets).softmax(1)
        offsets = offsets + ((seen + prior) / (expected + prior * offsets.exp())).log()
    return offsets


@torch.no_grad()
def estimate_offsets(
    model: SubspaceModel, batch: Batch, passes: int, prior: float
) -> tuple[Tensor, Tensor]:
    """What to add to the means [I, D] and log-weights [I]. `prior` frames hold each at zero."""
    logits, prior = model.weight_logits(), max(prior, LEAST_PRIOR)
    means, weights = logits.new_zeros(model.num_shared, model.dim), torch.zeros_like(logits[0])
    for _ in range(passes if len(batch.frames) else 0):
        stats = sum_over_chunks(model.with_offsets(means, weights).residual_statistics, batch)
        seen = stats.counts.sum(0)[:, None]
        means = (stats.residuals + seen * means) / (seen + prior)
        weights = best_weight_offsets(stats.counts, logits, weights, prior)
    return means.float(), weights.float()


@torch.no_grad()
def estimate_speaker_vector(model: FullSGMM, batch: Batch, passes: int) -> Tensor:
    """The most probable s [P] under a unit normal prior, where mean i moves by N_i s."""
    assert model.speaker_subspace is not None
    basis, vector = model.speaker_subspace.double(), model.vectors.new_zeros(model.speaker_dim)
    weighed = basis.mT @ model.precisions()  # [I, P, D]
    for _ in range(passes if len(batch.frames) else 0):
        stats = sum_over_chunks(model.replace(speaker_vector=vector).residual_statistics, batch)
        slope = torch.einsum("ipd,id->p", weighed, stats.residuals) - vector
        curvature = torch.tensordot(stats.counts.sum(0), weighed @ basis, 1)
        curvature.diagonal().add_(1)
        vector = vector + torch.linalg.solve(curvature, slope).to(vector.dtype)
    return vector
