import numpy as np
import pytest
import torch
from builders import as_aligned, normal, random_gmm, sampled
from torch.distributions import Normal
from torch.utils._python_dispatch import TorchDispatchMode

from sgmm.features.aligned import Batch
from sgmm.models.derived import steady
from sgmm.models.gmm import GMM, Schedule, grow, update
from sgmm.training.ubm import train_gmm


def batch_for(model, count):
    states = torch.randint(
        model.num_states - 1, (count,), generator=torch.Generator().manual_seed(0)
    )
    return Batch(2 * normal(2)(count, model.dim), states)


@pytest.mark.parametrize("count", [1, 70, 20_000])
@torch.no_grad()
def test_statistics_match_a_naive_float64_sum(kernels, count):
    model = random_gmm((3, 1, 9, 2), dim=9)
    mixtures, batch = model.mixtures(), batch_for(model, count)
    frames = batch.frames.double()
    densities = Normal(mixtures.means.double(), mixtures.variances.double().sqrt())
    joint = densities.log_prob(frames[:, None]).sum(2) + mixtures.log_weights
    joint[batch.states[:, None] != mixtures.owners] = -torch.inf
    stats, posteriors = mixtures.statistics(*batch), joint.softmax(1).T
    close = {"rtol": 1e-4, "atol": 1e-2}
    torch.testing.assert_close(stats.counts, posteriors.sum(1), **close)
    torch.testing.assert_close(stats.first, posteriors @ frames, **close)
    torch.testing.assert_close(stats.second, posteriors @ frames**2, **close)
    torch.testing.assert_close(stats.log_likelihood, joint.logsumexp(1).sum(), **close)


@pytest.mark.parametrize("seed", range(3))
def test_em_never_lowers_the_likelihood(seed):
    data, model, curve = sampled(random_gmm(seed=seed), 4000), random_gmm(seed=seed + 10), []
    for done in range(12):
        model, log_likelihood = grow(model, data, Schedule(0, 0), done)
        curve.append(log_likelihood)
    assert np.diff(curve).min() > -1e-5
    assert curve[-1] > curve[0] + 1


def test_splitting_finds_planted_clusters():
    truth = random_gmm([4], dim=6, seed=3)
    truth = truth.replace(means=3 * truth.means, log_weights=torch.zeros(4))
    ubm = train_gmm(sampled(truth, 6000).pooled(), 1, Schedule(4, 30))
    assert torch.cdist(truth.means, ubm.means).amin(1).max() < 0.3


def test_one_seed_gives_one_result():
    data = sampled(random_gmm(), 3000)
    first, again, other = (
        train_gmm(data.pooled(), 1, Schedule(6, 5, seed=seed)).means for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_constant_features_empty_states_and_too_many_gaussians_are_survived():
    frames = torch.cat([normal(0)(200, 2), torch.zeros(200, 1), torch.full((200, 1), 700.0)], 1)
    data = as_aligned([Batch(frames, torch.arange(200) % 2)])
    model = train_gmm(data, 3, Schedule(10_000, 8))
    assert 3 < model.num_gaussians <= 11
    assert model(frames).isfinite().all()


class Synchronisations(TorchDispatchMode):
    """Records the operations whose result the host would wait for on CUDA."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*function.tags}
        if function is torch.ops.aten.index.Tensor:
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        if waits and not (kwargs or {}).get("output_size"):
            self.seen.append(function)
        return function(*args, **(kwargs or {}))


@torch.no_grad()
@steady()
def test_the_torch_path_of_an_em_pass_never_synchronises(monkeypatch):
    monkeypatch.setenv("SGMM_KERNELS", "torch")
    model = random_gmm()
    mixtures, batch = model.mixtures(), batch_for(model, 300)
    with Synchronisations() as first:
        mixtures.statistics(*batch)
    with Synchronisations() as later:
        model.score(batch.frames)
        update(model, mixtures.statistics(*batch) + mixtures.statistics(*batch))
    assert len(first.seen) == 1  # the size of the largest state, once for each model
    assert later.seen == []


@pytest.mark.gpu
@torch.no_grad()
def test_an_em_step_on_cuda_equals_the_cpus():
    model = random_gmm()
    batch = batch_for(model, 3000)
    expected = update(model, model.mixtures().statistics(*batch))
    model = GMM.from_mixtures(model.mixtures()).cuda()
    found = update(model, model.mixtures().statistics(*(part.cuda() for part in batch)))
    torch.testing.assert_close(found.means.cpu(), expected.means, rtol=1e-3, atol=1e-3)
