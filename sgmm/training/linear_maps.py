"""Maximum-likelihood linear maps of features: what CMLLR and MLLT have in common."""

import torch
from einops import einsum
from torch import Tensor
from torch.nn.functional import pad

from sgmm.training.covariances import ridged

MOST_STEPS = 300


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
