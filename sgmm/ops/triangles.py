"""Triangular and symmetric matrices, held as the rows of their lower triangles."""

import math

import torch
from torch import Tensor


def pack(matrices: Tensor) -> Tensor:
    """[..., D, D] to [..., D (D + 1) / 2]."""
    dim = matrices.shape[-1]
    rows, columns = torch.tril_indices(dim, dim, device=matrices.device)
    return matrices.flatten(-2).index_select(-1, rows * dim + columns)


def unpack_symmetric(packed: Tensor) -> Tensor:
    """[..., D (D + 1) / 2] to symmetric matrices [..., D, D]."""
    dim = math.isqrt(2 * packed.shape[-1])
    axis = torch.arange(dim, device=packed.device)
    rows, columns = torch.maximum(axis, axis[:, None]), torch.minimum(axis, axis[:, None])
    places = (rows * (rows + 1) // 2 + columns).flatten()
    return packed.gather(-1, places.expand(*packed.shape[:-1], -1)).unflatten(-1, (dim, dim))


def unpack_lower(packed: Tensor) -> Tensor:
    """The same to lower triangular matrices."""
    return unpack_symmetric(packed).tril()


def packed_products(vectors: Tensor) -> Tensor:
    """The packed v vᵀ of vectors [N, D]."""
    dim = vectors.shape[1]
    rows, columns = torch.tril_indices(dim, dim, device=vectors.device)
    axes = vectors.T.contiguous()
    return (axes[rows] * axes[columns]).T


def pack_precisions(covariances: Tensor) -> Tensor:
    """The packed L, in float32, with L Lᵀ the inverse of each covariance [I, D, D]."""
    return pack(torch.linalg.cholesky(torch.linalg.inv(covariances.double()))).float()


def log_normalisers(factors: Tensor) -> Tensor:
    """The log-density [I] at its mean of each Gaussian with precision L Lᵀ, for L [I, D, D]."""
    return (factors.diagonal(dim1=-2, dim2=-1).abs().log() - 0.5 * math.log(2 * math.pi)).sum(-1)


def discriminant_axes(within: Tensor, between: Tensor) -> Tensor:
    """Rows [D, D] that whiten `within` and diagonalise `between`, its largest values first."""
    whiten = torch.linalg.inv(torch.linalg.cholesky(within))
    axes = torch.linalg.eigh(whiten @ between @ whiten.T).eigenvectors.flip(1).T @ whiten
    # An eigenvector's sign is arbitrary; fixing it makes devices and ranks agree.
    return axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
