import numpy as np
import pytest
import torch
from builders import normal, random_compact, random_gmm, sampled

from sgmm.models.compact_update import (
    CompactSettings,
    StateStatistics,
    best_weights,
    refine,
    state_statistics,
    update_shared,
)
from sgmm.models.factors import Subspace, state_factors
from sgmm.nn import UBM, CompactSGMM, FactorAnalysis

STATES, GAUSSIANS, DIM, RANK = 60, 5, 4, 3


def planted(seed):
    draw = normal(seed, torch.float64)
    truth = Subspace(
        draw(GAUSSIANS, DIM), draw(GAUSSIANS, DIM).mul(0.3).exp(), draw(GAUSSIANS, DIM, RANK)
    )
    counts = 200 * draw(STATES, GAUSSIANS).mul(0.5).exp()
    means = truth.means + torch.einsum("gdr,sr->sgd", truth.matrix, draw(STATES, RANK))
    observed = means + draw(*means.shape) * (truth.variances / counts[..., None]).sqrt()
    second = (counts[..., None] * (observed**2 + truth.variances)).sum(0)
    stats = StateStatistics(counts, counts[..., None] * observed, second, counts.sum())
    return truth, stats, truth._replace(matrix=0.1 * draw(GAUSSIANS, DIM, RANK))


def test_factors_match_equations_7_and_8_written_out():
    subspace, stats, _ = planted(0)
    matrix, posterior = (
        subspace.matrix.flatten(0, 1),
        state_factors(subspace, stats.counts, stats.first),
    )
    for state in (0, 17):
        precision = (1 / subspace.variances).flatten().diag()
        counts = stats.counts[state].repeat_interleave(DIM).diag()
        left = torch.eye(RANK) + matrix.T @ counts @ precision @ matrix
        centred = stats.first[state].flatten() - counts @ subspace.means.flatten()
        torch.testing.assert_close(
            posterior.means[state], left.inverse() @ matrix.T @ precision @ centred
        )


@pytest.mark.parametrize("seed", range(3))
def test_algorithm_1_recovers_a_planted_subspace(seed):
    truth, stats, _ = planted(seed)
    ubm = UBM.of(truth.means[:, 0], truth.means, truth.variances.log())
    found = FactorAnalysis(ubm, RANK, seed=seed).fit(stats, iterations=20, rescale=False)
    bases = [torch.linalg.qr(each.matrix.flatten(0, 1)).Q for each in (truth, found)]
    assert torch.linalg.svdvals(bases[0].T @ bases[1]).min() > 0.999


def test_em_never_lowers_the_marginal_likelihood():
    _, stats, subspace = planted(1)
    curve, counts = [], stats.counts.sum(0)[:, None]
    for _ in range(15):
        factors = state_factors(subspace, stats.counts, stats.first)
        scatter = (
            stats.second - 2 * subspace.means * stats.first.sum(0) + counts * subspace.means**2
        )
        at_zero = -0.5 * (counts * subspace.variances.log() + scatter / subspace.variances).sum()
        curve.append(float(at_zero + factors.log_evidence.sum()))
        subspace = update_shared(subspace, stats, factors)
    assert np.diff(curve).min() > -1e-6
    assert curve[-1] > curve[0]


@torch.no_grad()
def test_the_papers_weights_are_the_mean_ubm_posteriors():
    gmm, data = random_gmm([6], dim=3), sampled(random_compact(), 900)
    ubm = UBM.of(*gmm.parameters())
    model = CompactSGMM.from_ubm(ubm, 5, 2).fit(*data.whole(), best=3, procedure="paper")
    (frames, states), shared = data.batch(range(4)), gmm.mixtures()
    densities = torch.distributions.Normal(shared.means, shared.variances.sqrt())
    posteriors = (densities.log_prob(frames[:, None]).sum(2) + shared.log_weights).softmax(1)
    for state in range(5):
        kept, gaussians = posteriors[states == state].mean(0).topk(3)
        own, order = slice(3 * state, 3 * state + 3), gaussians.argsort()
        assert model.gaussians[own].tolist() == gaussians[order].tolist()
        torch.testing.assert_close(
            model.log_weights[own].exp(), kept[order] / kept.sum(), atol=1e-4, rtol=0
        )
    torch.testing.assert_close(model.means, ubm.means)


def test_weights_are_kept_by_count_by_mass_or_from_a_pool():
    counts = torch.tensor([[1.0, 60, 30, 9], [400, 300, 200, 100]])
    assert best_weights(counts, 1, None, False).int().tolist() == [[0, 1, 0, 0], [1, 0, 0, 0]]
    assert best_weights(counts, 1, 0.85, False).int().tolist() == [[0, 1, 1, 0], [1, 1, 1, 0]]
    assert best_weights(counts, 2, None, True).int().tolist() == [[0, 1, 0, 0], [1, 1, 1, 0]]


@pytest.mark.filterwarnings("ignore:1 of 13 states")
@pytest.mark.parametrize(("rank", "mass"), [(2, None), (0, None), (40, None), (2, 0.95)])
def test_refining_beats_the_papers_procedure_even_with_an_empty_state(rank, mass):
    data = sampled(random_compact(states=12, gaussians=4, best=3), 6000)
    ubm, fits = UBM(4, data.features.dim).fit(data.whole().frames, iterations=10), {}
    for procedure in ("paper", "refined"):
        model = CompactSGMM.from_ubm(ubm, 13, rank)
        model.fit(*data.whole(), best=3, mass=mass, procedure=procedure)
        assert model(data.features[0]).isfinite().all()
        fits[procedure] = state_statistics(model, data).log_likelihood
    assert fits["refined"] > fits["paper"] + 100


def test_refined_em_raises_the_likelihood_of_the_frames():
    data, curve = sampled(random_compact(states=12, gaussians=4, best=3), 6000), []
    ubm = UBM(4, data.features.dim).fit(data.whole().frames, iterations=10)
    model = CompactSGMM.from_ubm(ubm, 12, 2).fit(*data.whole(), best=4, iterations=0)
    for done in range(20):
        stats = state_statistics(model, data)
        model = refine(model, stats, CompactSettings(rank=2, best=4), done + 1)
        curve.append(stats.mean_log_likelihood)
    assert np.diff(curve).min() > -1e-5 and curve[-1] > curve[0]
