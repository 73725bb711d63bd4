"""Maximum-likelihood linear maps of features: what CMLLR and MLLT have in common."""

import torch
from einops import einsum
from torch import Tensor
from torch.nn.functional import pad

from sgmm.models.covariances import inverse, with_ridge

MOST_STEPS = 300
HALVINGS = 20


def inner(left: Tensor, right: Tensor) -> Tensor:
    """tr(Aᵀ B) of each pair of matrices [B, R, C], as [B, 1, 1]."""
    return (left * right).sum((-2, -1), keepdim=True)


def best_maps(
    start: Tensor,  # [B, D, C]
    frames: Tensor,  # [B]
    linear: Tensor,  # [B, D, C], K
    precisions: Tensor,  # [B, N, D, D], P
    scatters: Tensor,  # [B, N, C, C], S
    tolerance: float = 1e-4,
) -> Tensor:
    """Raise frames × log |det A| + tr(W Kᵀ) - ½ Σ_n tr(Wᵀ P_n W S_n), for B maps W = [A ...].

    Conjugate gradients, preconditioned by the Kronecker product of the average P and S. A map
    stops when a step gains less than `tolerance` a frame.
    """
    (dim, columns), frames = start.shape[1:], frames[:, None, None]
    beside = precisions.transpose(1, 2).flatten(2)

    def curvature(matrix: Tensor) -> Tensor:
        return beside @ (matrix[:, None] @ scatters).flatten(1, 2)

    def objective(matrix: Tensor, curved: Tensor) -> Tensor:
        determinant = torch.linalg.slogdet(matrix[..., :dim]).logabsdet
        return frames * determinant[:, None, None] + inner(matrix, linear - 0.5 * curved)

    left = inverse(
        with_ridge(einsum(scatters[..., -1, -1], precisions, "b n, b n d e -> b d e"), 1e-9)
    )
    shares = einsum(precisions, left, "b n d e, b d e -> b n")
    right = inverse(with_ridge(einsum(shares, scatters, "b n, b n c k -> b c k")))
    matrix, curved = start, curvature(start)
    value, direction = objective(matrix, curved), torch.zeros_like(start)
    last_gradient, last_norm = torch.zeros_like(start), torch.ones_like(value)
    is_moving = frames > 0
    for _ in range(MOST_STEPS):
        undone = inverse(matrix[..., :dim])
        gradient = frames * pad(undone.mT, (0, columns - dim)) + linear - curved
        steepest = left @ gradient @ right
        memory = inner(gradient - last_gradient, steepest) / last_norm
        direction = steepest + memory.clamp(min=0) * direction
        last_gradient, last_norm = gradient, inner(gradient, steepest)
        bent, relative = curvature(direction), undone @ direction[..., :dim]
        quadratic = inner(direction, bent)
        second = torch.maximum(quadratic + frames * inner(relative, relative.mT), quadratic / 50)
        size = inner(gradient, direction) / second
        for _ in range(HALVINGS):
            gain = objective(matrix + size * direction, curved + size * bent) - value
            is_worse, rises = is_moving & ~(gain > 0), is_moving & (gain > tolerance * frames)
            any_worse, any_rises = torch.stack([is_worse.any(), rises.any()]).tolist()
            if not any_worse:
                break
            size = torch.where(is_worse, size / 2, size)
        is_taken, is_moving = is_moving & ~is_worse, rises
        matrix = torch.where(is_taken, matrix + size * direction, matrix)
        curved = torch.where(is_taken, curved + size * bent, curved)
        value = torch.where(is_taken, value + gain, value)
        if not any_rises:
            break
    return matrix
