"""Small random full SGMMs, and frames drawn from them."""

import torch

from sgmm.features.aligned import Batch
from sgmm.models.full import FullSGMM
from sgmm.models.full_ubm import FullUBM
from sgmm.ops.ragged import offsets_of
from sgmm.ops.triangles import pack_precisions, unpack_lower


def random_sgmm(states=12, gaussians=6, dim=5, rank=4, top=6, speaker_dim=0, seed=0):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator)

    roots = normal(gaussians, dim, 2 * dim)
    covariances = roots @ roots.mT / (4 * dim) + 0.2 * torch.eye(dim)
    subspace = 0.6 * normal(gaussians, dim, rank)
    subspace[..., 0] *= 4
    spread = covariances + subspace[..., 1:] @ subspace[..., 1:].mT
    ubm = FullUBM(torch.zeros(gaussians), subspace[..., 0].clone(), pack_precisions(spread))
    offsets = offsets_of(torch.randint(1, 4, (states,), generator=generator))
    vectors = normal(int(offsets[-1]), rank)
    vectors[:, 0] = 1
    return FullSGMM(
        ubm,
        subspace,
        pack_precisions(covariances),
        0.4 * normal(gaussians, rank),
        vectors,
        0.3 * normal(len(vectors)),
        offsets,
        top,
        0.5 * normal(gaussians, dim, speaker_dim) if speaker_dim else None,
    )


@torch.no_grad()
def sample(model, count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    weights = model.substates().log_weights.exp()
    substates = torch.multinomial(weights, count, True, generator=generator)
    vectors = model.vectors[substates]
    shares = (vectors @ model.weight_subspace.T).softmax(1)
    gaussians = torch.multinomial(shares, 1, generator=generator)[:, 0]
    colour = torch.linalg.inv(unpack_lower(model.precision_factors).mT)
    noise = torch.randn(count, model.dim, 1, generator=generator)
    frames = model.subspace[gaussians] @ vectors[..., None] + colour[gaussians] @ noise
    return Batch(frames[..., 0] + model.speaker_offsets()[gaussians], model.owners[substates])
