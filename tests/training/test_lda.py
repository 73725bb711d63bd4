import pytest
import scipy.linalg
import torch
from builders import aligned_score, as_aligned
from torch.testing import assert_close

from sgmm.base.errors import InputError
from sgmm.features.aligned import Batch
from sgmm.features.maps import affine
from sgmm.models.gmm import single_gaussians
from sgmm.models.transformed import Transformed
from sgmm.training.lda import estimate_lda, estimate_mllt, rotate_means, train_lda_mllt


def mixed_classes(count=8000, dim=5):
    """Ten diagonal Gaussians, seen through a mixing matrix."""
    generator = torch.Generator().manual_seed(0)
    means, scales = torch.randn(2, 10, dim, generator=generator)
    mixing = torch.eye(dim) + 0.3 * torch.randn(dim, dim, generator=generator)
    states = torch.randint(10, (count,), generator=generator)
    noise = torch.randn(count, dim, generator=generator)
    return Batch(
        (2 * means[states] + (0.6 * scales).exp()[states] * noise) @ mixing.T, states
    ), mixing


def is_unmixed(product):
    product = product.abs()
    return bool((product.amax(1) > 0.95 * product.norm(dim=1)).all())


def test_lda_solves_the_generalised_eigenproblem():
    batch, _ = mixed_classes()
    with torch.device("meta"):
        transform = estimate_lda(as_aligned([batch]), 11, 3)
    frames = batch.frames.double()
    means = torch.stack([frames[batch.states == state].mean(0) for state in range(10)])[
        batch.states
    ]
    axes = scipy.linalg.eigh(means.T.cov(), (frames - means).T.cov())[1][:, ::-1][:, :3]
    assert_close(transform[:, :-1].abs(), torch.tensor(abs(axes.T)).float(), atol=0.01, rtol=0.01)
    assert affine(batch.frames, transform).mean(0).abs().max() < 1e-4


def test_mllt_raises_the_likelihood():
    batch, _ = mixed_classes()
    data = as_aligned([batch])
    model = single_gaussians(data, 10)
    rotation = estimate_mllt(model, data)
    rotated = Transformed(rotate_means(model, rotation), torch.nn.functional.pad(rotation, (0, 1)))
    assert aligned_score(rotated, batch) > aligned_score(model, batch) + 0.1


def test_lda_and_mllt_undo_a_mixing():
    batch, mixing = mixed_classes()
    data = as_aligned([batch])
    with torch.device("meta"):
        transform = train_lda_mllt(data, 10, 5, rounds=8)
    assert is_unmixed(transform[:, :-1] @ mixing)
    assert not is_unmixed(estimate_lda(data, 10, 5)[:, :-1] @ mixing)


@pytest.mark.parametrize("frames", [4, 500])
def test_constant_and_repeated_features_are_survived(frames):
    batch, _ = mixed_classes(frames)
    batch.frames[:, 0], batch.frames[:, 1] = 7.0, batch.frames[:, 2]
    assert train_lda_mllt(as_aligned([batch]), 12, 5).isfinite().all()
    with pytest.raises(InputError, match="from 1 to 5"):
        estimate_lda(as_aligned([batch]), 12, 6)
