import numpy as np
import pytest
import torch
from builders import random_compact, random_gmm, sampled
from full_models import random_sgmm
from torch.distributions import Normal, kl_divergence

from sgmm.base.errors import InputError
from sgmm.compression import integration
from sgmm.compression.integration import IntegrationSettings, Pool, integrate, prepare
from sgmm.models.gmm import GMM

close = torch.testing.assert_close
SOURCES = [random_gmm((30, 1, 9, 4), seed=1), random_gmm((11, 2, 20, 4), seed=2)]


def moments(model):
    """The first and second moments [S, 2 D] of each state."""
    each = model.mixtures()
    terms = torch.cat([each.means, each.means**2 + each.variances], 1)
    weighted = each.log_weights.exp()[:, None] * terms
    return terms.new_zeros(model.num_states, terms.shape[1]).index_add(0, each.owners, weighted)


@torch.no_grad()
def objective(model, sources=SOURCES):
    """Eq. 1, by sampling."""
    batches = [sampled(source, 4000).batch(range(4)) for source in sources]
    return sum(float(model(frames).gather(1, states[:, None]).mean()) for frames, states in batches)


@pytest.mark.parametrize("update", integration.UPDATES)
@pytest.mark.parametrize("start", integration.STARTS)
@pytest.mark.parametrize("mixtures", [1, 6, 50])
def test_sizes_are_as_asked_and_the_weighted_moments_are_kept(update, start, mixtures):
    settings = IntegrationSettings(mixtures, update, start, samples=32, weights=[3, 1])
    with torch.device("meta"):
        model = integrate(SOURCES, settings)
    assert model.offsets.diff().tolist() == [min(mixtures, size) for size in (41, 3, 29, 8)]
    expected = 0.75 * moments(SOURCES[0]) + 0.25 * moments(SOURCES[1])
    close(moments(model), expected, atol=0.05 if update == "soft" else 1e-4, rtol=1e-4)


@pytest.mark.parametrize("iterations", [0, 1, 8])
def test_the_kernel_matches_torch(iterations):
    pool, start = prepare(SOURCES, IntegrationSettings(7, start="random"), 0)
    forms = integration.rapid_update, integration.rapid_update.__wrapped__
    close(*(integration.model_of(form(pool, start, iterations)).state_dict() for form in forms))


def test_a_rapid_step_follows_equations_10_to_13():
    pool, start = prepare(SOURCES, IntegrationSettings(4, start="heaviest"), 0)
    found = integration.rapid_update(pool, start, 1)
    weights, means, variances = (part[0].double() for part in pool)
    sources = Normal(means[:, None], variances[:, None].sqrt())
    divergences = kl_divergence(sources, Normal(start.means[0], start.variances[0].sqrt())).sum(2)
    nearest = (start.weights[0].log() - divergences).argmax(1)
    for target in range(4):
        near = weights * (nearest == target)
        mean = near @ means / near.sum()
        expected = near.sum(), mean, near @ (variances + means**2) / near.sum() - mean**2
        close([part[0, target] for part in found], [part.float() for part in expected])


def test_a_soft_step_matches_numerical_integrals():
    pool, start = prepare([random_gmm((6,), dim=1)], IntegrationSettings(3, start="random"), 0)
    found, x = integration.soft_update(pool, start, 1, 50_000, 0), torch.linspace(-15, 15, 6001)

    def densities(each):
        normal = Normal(each.means[0], each.variances[0].sqrt())
        return each.weights[0][:, None] * normal.log_prob(x.double()).exp()

    mass = densities(start) / densities(start).sum(0) * densities(pool).sum(0) * 0.005
    mean = (mass * x).sum(1) / mass.sum(1)
    variance = (mass * (x - mean[:, None]) ** 2).sum(1) / mass.sum(1)
    expected = Pool(mass.sum(1), mean, variance)
    close([part.flatten().double() for part in found], list(expected), atol=0.01, rtol=0.02)


def test_updating_and_merging_each_raise_the_likelihood():
    def reached(**settings):
        return objective(integrate(SOURCES, IntegrationSettings(5, **settings)))

    picked = reached(start="random")
    assert reached(start="random", iterations=0) < picked < reached() < reached(update="soft")


def test_the_paper_s_start_is_one_source_and_a_weight_of_zero_leaves_one_out():
    sources = [random_gmm((4, 4), seed=seed) for seed in (1, 2)]
    frames = sampled(sources[0], 40).batch([0]).frames
    for settings in (
        IntegrationSettings(4, start="random", start_from=1, iterations=0),
        IntegrationSettings(8, weights=[0, 2], iterations=0),
    ):
        close(integrate(sources, settings)(frames), sources[1](frames))


def test_a_compact_model_can_be_a_source():
    model = random_compact()
    close(moments(integrate([model], IntegrationSettings(1))), moments(model))


def test_transitions_are_the_weighted_mean():
    stays = [np.array([0.5, 0.9]), np.array([0.7, 0.1])]
    found = integration.integrate_transitions(stays, IntegrationSettings(weights=[1, 3]))
    np.testing.assert_allclose(found, [0.65, 0.3], rtol=1e-6)


def test_the_closest_model_is_the_one_that_spoke():
    models = [random_gmm(seed=seed) for seed in range(4)]
    found = integration.closest_models(models, sampled(models[2], 200).batch(range(4)), 2)
    assert found[0] == 2 and len(found) == 2


@pytest.mark.parametrize(
    "models, settings, cause",
    [
        ([], {}, "no model"),
        ([SOURCES[0], random_gmm((2, 2))], {}, "states or dimensions"),
        ([random_sgmm()], {}, "not diagonal"),
        (SOURCES, {"weights": [1]}, "1 weights for 2"),
        (SOURCES, {"weights": [0, 0]}, "not all 0"),
        (SOURCES, {"weights": [1, float("nan")]}, "0 or more"),
        (SOURCES, {"start_from": 2}, "below 2"),
        (SOURCES, {"mixtures": 0}, "1 or more"),
        (SOURCES, {"update": "fast"}, "one of"),
    ],
)
def test_bad_input_is_refused(models, settings, cause):
    with pytest.raises(InputError, match=cause):
        integrate(models, IntegrationSettings(**settings))


def test_merging_joins_the_nearest():
    means = torch.tensor([[0.0], [9.0], [1.0]])
    line = GMM(torch.zeros(3), means, torch.zeros(3, 1), torch.tensor([0, 3]))
    assert integrate([line], IntegrationSettings(2, iterations=0)).means[:, 0].tolist() == [0.5, 9]
