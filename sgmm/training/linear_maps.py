"""Maximum-likelihood linear maps of features: what CMLLR and MLLT have in common."""

import torch
from einops import einsum
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import scores_at_once
from sgmm.models.mixtures import Mixtures, expand_frames
from sgmm.ops.ragged import tile_by_label
from sgmm.ops.triangles import packed_products, unpack_symmetric
from sgmm.training.covariances import ridged
from sgmm.training.data import Batch

TILE_FRAMES = 16  # One speaker has few frames in each state.
MOST_STEPS = 300


def aligned_gaussians(mixtures: Mixtures, batch: Batch) -> tuple[Tensor, Tensor]:
    """Each frame's log-likelihood [T] in its state, and its expected coefficients [T, 2 D + 1]."""
    slots, states = tile_by_label(batch.states, mixtures.num_states, TILE_FRAMES)
    terms = expand_frames(batch.frames)
    tiles = terms.new_zeros(len(states) * TILE_FRAMES, terms.shape[1]).index_copy(0, slots, terms)
    members = torch.arange(mixtures.largest, device=states.device)
    step = max(1, scores_at_once(terms.device) // (len(members) * terms.shape[1]))
    totals, expected = [], []
    for tile, state in zip(tiles.split(step * TILE_FRAMES), states.split(step), strict=True):
        gaussians = mixtures.offsets[state, None] + members
        absent = gaussians >= mixtures.offsets[state + 1, None]
        coefficients = mixtures.coefficients[gaussians.masked_fill(absent, 0)]
        scores = tile.view(len(state), TILE_FRAMES, -1) @ coefficients.mT
        scores = scores.masked_fill(absent[:, None], -torch.inf)
        peaks = scores.detach().amax(2, keepdim=True)
        densities = (scores - peaks).clamp(min=-40).exp()  # Denormals would slow the product.
        sums = densities.sum(2, keepdim=True)
        totals.append(peaks + sums.log())
        expected.append(densities / sums @ coefficients)
    return torch.cat(totals).flatten()[slots], torch.cat(expected).flatten(0, 1)[slots]


def diagonal_statistics(mixtures: Mixtures, batch: Batch) -> tuple[Tensor, Tensor]:
    """For u = (x, 1): Σ γ μ_d / σ²_d u [D, D + 1] and Σ γ / σ²_d u uᵀ [D, D + 1, D + 1]."""
    expected, dim = aligned_gaussians(mixtures, batch)[1], batch.frames.shape[1]
    extended, precisions = pad(batch.frames, (0, 1), value=1.0), -2 * expected[:, dim:-1]
    step = max(1, scores_at_once(extended.device) // (8 * dim * dim))
    scatters = extended.new_zeros(dim, (dim + 1) * (dim + 2) // 2, dtype=torch.float64)
    for part, weights in zip(extended.split(step), precisions.split(step), strict=True):
        scatters += weights.T @ packed_products(part)
    return expected[:, :dim].T.double() @ extended.double(), unpack_symmetric(scatters)


def axis_precisions(like: Tensor) -> Tensor:
    """e_d e_dᵀ [D, D, D]: the precisions that go with `diagonal_statistics`."""
    return torch.eye(len(like), dtype=like.dtype, device=like.device).diag_embed()


def best_map(
    start: Tensor,  # [D, C]
    frames: float,
    linear: Tensor,  # [D, C], K
    precisions: Tensor,  # [N, D, D], P
    scatters: Tensor,  # [N, C, C], S
    tolerance: float = 1e-4,
) -> Tensor:
    """Raise frames × log |det A| + tr(W Kᵀ) - ½ Σ_n tr(Wᵀ P_n W S_n), for W = [A ...].

    Conjugate gradients, preconditioned by the Kronecker product of the average P and S. They
    stop when a step gains less than `tolerance` a frame.
    """
    dim, columns = start.shape
    beside = precisions.transpose(0, 1).flatten(1)

    def curvature(matrix: Tensor) -> Tensor:
        return beside @ (matrix @ scatters).flatten(0, 1)

    def objective(matrix: Tensor, curved: Tensor) -> Tensor:
        determinant = torch.linalg.slogdet(matrix[:, :dim]).logabsdet
        return frames * determinant + (matrix * (linear - 0.5 * curved)).sum()

    left = torch.linalg.inv(ridged(torch.tensordot(scatters[:, -1, -1], precisions, 1), 1e-9))
    right = torch.linalg.inv(ridged(einsum(precisions, left, scatters, "n a b, a b, n c d -> c d")))
    matrix, curved = start, curvature(start)
    value, direction = objective(matrix, curved), torch.zeros_like(start)
    last_gradient, last_norm = torch.zeros_like(start), start.new_ones(())
    for _ in range(MOST_STEPS):
        inverse = torch.linalg.inv(matrix[:, :dim])
        gradient = frames * pad(inverse.T, (0, columns - dim)) + linear - curved
        steepest = left @ gradient @ right
        memory = ((gradient - last_gradient) * steepest).sum() / last_norm
        direction = steepest + memory.clamp(min=0) * direction
        last_gradient, last_norm = gradient, (gradient * steepest).sum()
        bent, relative = curvature(direction), inverse @ direction[:, :dim]
        quadratic = (direction * bent).sum()
        second = torch.maximum(quadratic + frames * (relative * relative.T).sum(), quadratic / 50)
        size = (gradient * direction).sum() / second
        for _ in range(20):
            gain = objective(matrix + size * direction, curved + size * bent) - value
            if gain > 0:
                matrix, curved, value = (
                    matrix + size * direction,
                    curved + size * bent,
                    value + gain,
                )
                break
            size = size / 2
        if not gain > tolerance * frames:
            break
    return matrix
