"""Full covariances that stay well conditioned on any data."""

import torch
from torch import Tensor

COVARIANCE_FLOOR = 0.025  # of the average covariance


def least_variances(squares: Tensor) -> Tensor:
    """A floor for features with these mean squares [D]: what float32 scores can resolve."""
    return (1e-4 * squares + 1e-6).diag_embed()


def floored_covariances(scatters: Tensor, counts: Tensor, squares: Tensor) -> Tensor:
    """Covariances [I, D, D], each with D frames of the average, and floored by a share of it."""
    average, dim = scatters.sum(0) / counts.sum(), scatters.shape[1]
    covariances = (scatters + dim * average) / (counts + dim)[:, None, None]
    root = torch.linalg.cholesky(COVARIANCE_FLOOR * average + least_variances(squares))
    whiten = torch.linalg.inv(root)
    values, axes = torch.linalg.eigh(whiten @ covariances @ whiten.T)
    roots = root @ axes * values.clamp(min=1).sqrt()[:, None]
    return roots @ roots.mT


def with_ridge(matrices: Tensor, share: float = 1e-6) -> Tensor:
    """Semidefinite matrices [..., R, R] made definite by a share of their mean diagonal."""
    diagonals = matrices.diagonal(dim1=-2, dim2=-1)
    ridge = share * diagonals.mean(-1, keepdim=True) + 1e-10
    return matrices.diagonal_scatter(diagonals + ridge, dim1=-2, dim2=-1)


def solve_definite(matrices: Tensor, vectors: Tensor) -> Tensor:
    """matrices⁻¹ vectors, for [..., R, R] and [..., R]."""
    return torch.cholesky_solve(vectors[..., None], torch.linalg.cholesky(matrices))[..., 0]


def inverse(matrices: Tensor) -> Tensor:
    """Of matrices [..., R, R] that are known to have one, so that a GPU need not be asked."""
    return torch.linalg.inv_ex(matrices).inverse
