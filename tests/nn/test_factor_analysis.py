import pytest
import torch
from builders import normal
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from sgmm import InputError
from sgmm.nn import UBM, FactorAnalysis

GAUSSIANS, DIM, RANK = 3, 4, 2


@pytest.fixture(params=["diagonal", "full"])
def truth(request):
    """Its Gaussians are so far apart that every frame belongs to one alone."""
    ubm, draw = UBM(GAUSSIANS, DIM, request.param).double(), normal(0, torch.float64)
    analysis = FactorAnalysis(ubm, RANK).requires_grad_(False)
    ubm.means.copy_(40 * torch.eye(GAUSSIANS, DIM))
    spreads = list(ubm.parameters())[-1]
    spreads.add_(0.2 * draw(*spreads.shape))
    analysis.matrix.copy_(draw(GAUSSIANS, DIM, RANK))
    return analysis


def planted(truth, rows, length):
    draw, owners = normal(1, torch.float64), torch.arange(length) % GAUSSIANS
    factors, colour = draw(rows, RANK), torch.linalg.cholesky(truth.ubm.covariances())[owners]
    shifts = torch.einsum("tdr,br->btd", truth.matrix[owners], factors)
    noise = (colour @ draw(rows, length, DIM, 1))[..., 0]
    return truth.ubm.means[owners] + shifts + noise, factors, owners


def test_posterior_and_likelihood_equal_the_dense_gaussian_formulas(truth):
    frames, _, owners = planted(truth, 5, 7)
    stats, loading = truth.ubm.statistics(frames), truth.matrix[owners].flatten(0, 1)
    means = truth.ubm.means[owners].flatten()
    joint = loading @ loading.T + torch.block_diag(*truth.ubm.covariances()[owners])
    assert_close(
        truth.log_likelihood(stats), MultivariateNormal(means, joint).log_prob(frames.flatten(1))
    )
    gain, posterior = torch.linalg.solve(joint, loading), truth(stats)
    assert_close(posterior.mean, (frames.flatten(1) - means) @ gain)
    assert_close(
        posterior.covariance_matrix, (torch.eye(RANK) - loading.T @ gain).expand(5, -1, -1)
    )


def test_fitting_recovers_the_factors_and_never_lowers_the_likelihood(truth):
    frames, factors, _ = planted(truth, 400, 30)
    stats, analysis = truth.ubm.statistics(frames), FactorAnalysis(truth.ubm, RANK)
    curve = torch.stack(
        [analysis.fit(stats, iterations=n).log_likelihood(stats).mean() for n in range(11)]
    )
    assert curve.diff().min() > -1e-6 and curve[-1] > truth.log_likelihood(stats).mean()
    # The factors are known but for a rotation.
    found = analysis(stats).mean.detach()
    left, _, right = torch.linalg.svd(found.T @ factors)
    assert (found @ left @ right - factors).norm() < 0.2 * factors.norm()
    in_batches = FactorAnalysis(truth.ubm, RANK).fit(stats[at : at + 150] for at in (0, 150, 300))
    assert_close(in_batches.matrix, analysis.matrix)


def test_statistics_are_sums_of_posteriors_and_padding_never_counts(truth):
    ubm, lengths = truth.ubm, torch.tensor([70, 0, 3])
    frames = (13 + normal(2, torch.float64)(3, 70, DIM) / 50).requires_grad_()
    counted = torch.arange(70) < lengths[:, None]
    shares = ubm.posteriors(frames) * counted[..., None]
    squares = "btg,btd,bte->bgde" if ubm.covariance == "full" else "btg,btd,btd->bgd"
    expected = [shares.sum(1), shares.mT @ frames, torch.einsum(squares, shares, frames, frames)]
    spoiled = frames.masked_fill(~counted[..., None], torch.nan)
    stats = ubm.statistics(spoiled, lengths)
    assert_close(stats.tensors(), expected)
    labels = torch.tensor([[2], [1], [0]]).expand(3, 70)
    assert_close(ubm.statistics(spoiled, lengths, labels)[[2, 1, 0]].tensors(), expected)
    assert len(ubm.statistics(spoiled, labels=labels.masked_fill(~counted, -1), rows=5)) == 5
    assert_close((stats + stats).counts, 2 * stats.counts)
    assert_close(truth(stats).covariance_matrix[1], torch.eye(RANK).double())
    truth.log_likelihood(stats).sum().backward()
    assert torch.equal(frames.grad.any(2), counted)


def test_statistics_that_do_not_fit_are_refused(truth):
    frames = planted(truth, 1, 9)[0]
    stats = truth.ubm.statistics(frames)
    with pytest.raises(InputError, match="too little data: 1 rows"):
        truth.fit(stats)
    with pytest.raises(InputError, match="expected ubm.statistics"):
        truth(frames)
    with pytest.raises(InputError, match=r"expected statistics \[..., 3, 4\]"):
        truth(UBM(2, DIM).statistics(frames))
    stats.first[0, 0, 0] = torch.nan
    with pytest.raises(InputError, match="NaN"):
        truth(stats)
