"""Every rank from one training."""

from collections import Counter

import pytest
import torch
from builders import aligned_score, as_aligned, drawn, noise, random_compact
from torch.distributions import Normal, kl_divergence
from torch.testing import assert_close

from sgmm import InputError
from sgmm.compression.quantization import QuantizationSettings, file_bytes, quantize
from sgmm.compression.ranks import divergence
from sgmm.models.compact_update import state_statistics, subspace_of, update_shared
from sgmm.models.factors import state_factors
from sgmm.models.nesting import chances_kept, rank_of_step
from sgmm.models.serialization import read_model, write_model
from sgmm.nn import UBM, CompactSGMM, FactorAnalysis

STATES, DIM, RANK = 40, 6, 6
TRUE = random_compact(STATES, 4, DIM, RANK, best=3)
TRUE = TRUE.replace(subspace=0.4 * TRUE.subspace.detach())
TRAIN, HELD_OUT = drawn(TRUE, 12_000), drawn(TRUE, 4000, seed=5)


def fitted(rank, nested=False):
    start = CompactSGMM.from_ubm(UBM(4, DIM).fit(TRAIN.frames, iterations=5), STATES, rank)
    return start.fit(*TRAIN, best=3, nested=nested)


@pytest.fixture(scope="module")
def nested():
    return fitted(RANK, nested=True)


def test_a_nested_cut_is_nearer_its_own_training_than_a_plain_cut(nested):
    own, cut, plain = fitted(2), nested.truncated(2), fitted(RANK).truncated(2)
    best, middle, worst = (aligned_score(each, HELD_OUT) for each in (own, cut, plain))
    assert best - middle < 0.5 * (best - worst) and worst < best
    scores = [aligned_score(nested.truncated(rank), HELD_OUT) for rank in range(RANK + 1)]
    assert scores == sorted(scores)


def test_a_cut_is_the_first_axes_and_shares_nothing(nested, tmp_path):
    write_model(tmp_path / "model", nested)
    cut = read_model(tmp_path / "model")[0].truncated(3)
    assert type(cut) is CompactSGMM and cut.subspace.equal(nested.subspace[..., :3])
    assert nested.num_parameters - cut.num_parameters == 3 * (4 * DIM + STATES)
    assert nested.truncated(RANK).means.data_ptr() != nested.means.data_ptr()
    for rank in (-1, RANK + 1, 2.5):
        with pytest.raises(InputError, match="rank must be"):
            nested.truncated(rank)


def test_ordering_the_axes_changes_no_score():
    ordered = TRUE.with_ordered_axes()
    assert_close(ordered(HELD_OUT.frames), TRUE(HELD_OUT.frames), atol=1e-3, rtol=1e-4)
    assert_close(ordered.factors.T.cov(correction=0), torch.eye(RANK), atol=1e-4, rtol=0)


def test_steps_draw_each_axis_as_often_as_em_counts_on():
    draws = Counter(rank_of_step(step, 32) for step in range(500))
    shares = [sum(n for rank, n in draws.items() if rank > axis) / 500 for axis in range(32)]
    assert_close(torch.tensor(shares), chances_kept(32, torch.ones(())), atol=0.01, rtol=0)
    assert max(draws) == 32 and {rank_of_step(step, 1) for step in range(9)} == {1}


def test_nested_em_maximises_the_likelihood_averaged_over_ranks():
    stats, old = state_statistics(TRUE, as_aligned([TRAIN])), subspace_of(TRUE)
    chances = {2: 0.5, 3: 0.2, RANK: 0.3}
    kept = torch.tensor([1, 1, 0.5, 0.3, 0.3, 0.3], dtype=torch.float64)

    def objective(subspace, factors):
        total = 0
        for rank, chance in chances.items():
            moved = (subspace.matrix[..., :rank] @ factors[:, :rank].T).permute(2, 0, 1)
            means = subspace.means + moved
            squares = (stats.counts[..., None] * means**2 - 2 * means * stats.first).sum(0)
            spreads = stats.counts.sum(0)[:, None] * subspace.variances.log()
            total -= chance / 2 * ((squares + stats.second) / subspace.variances + spreads).sum()
        return total

    posterior = state_factors(old, stats.counts, stats.first, kept)
    factors = posterior.means.clone().requires_grad_()
    (slope,) = torch.autograd.grad(objective(old, factors) - factors.square().sum() / 2, factors)
    assert slope.abs().max() < 1e-6
    points = posterior._replace(covariances=0 * posterior.covariances)
    new = update_shared(old, stats, points, kept=kept)
    leaves = [each.requires_grad_() for each in new]
    for slope in torch.autograd.grad(objective(new, posterior.means), leaves):
        assert slope.abs().max() < 0.05  # of sums over 12,000 frames


def test_factor_analysis_keeps_its_principal_axes():
    ubm = UBM(4, DIM).fit(TRAIN.frames, iterations=5)
    stats = ubm.statistics(TRAIN.frames, labels=TRAIN.states)
    plain, ordered = (FactorAnalysis(ubm, 4).fit(stats, nested=each) for each in (False, True))
    assert_close(ordered.log_likelihood(stats), plain.log_likelihood(stats))
    weighed = (ubm.log_weights.softmax(0)[:, None] / ubm.log_variances.exp()).sqrt()[..., None]
    lengths = (weighed * ordered.matrix).flatten(0, 1).norm(dim=0)
    assert_close(lengths, torch.linalg.svdvals((weighed * plain.matrix).flatten(0, 1)))
    assert_close(ordered.truncated(2).matrix, ordered.matrix[..., :2], atol=1e-4, rtol=0)
    assert plain.truncated(2).ubm is ubm and plain.truncated(2)(stats).mean.shape == (STATES, 2)


def test_the_divergence_is_that_of_torch_distributions():
    exact = TRUE.mixtures()
    near = TRUE.replace(log_variances=noise(4, DIM), factors=noise(STATES, RANK)).mixtures()
    each = kl_divergence(*(Normal(x.means, x.variances.sqrt()) for x in (exact, near))).sum(1)
    expected = (exact.log_weights.exp() @ each).item()
    with torch.no_grad():
        assert divergence(exact, near, torch.ones(STATES)) == pytest.approx(expected, rel=1e-5)


def test_a_smaller_budget_takes_a_lower_rank(nested):
    def rank_within(size):
        packed = quantize(nested, QuantizationSettings("auto", bytes=size))
        assert file_bytes(packed) <= size
        return packed.resolved().rank

    least = file_bytes(quantize(nested, QuantizationSettings("auto", bits=0.1)))
    assert rank_within(least + 60) < rank_within(least + 2000) == RANK
    with pytest.raises(InputError, match="too few"):
        rank_within(100)
