import torch
from builders import aligned_score, as_aligned, normal
from selection_models import DIM, OWNERS, random_tied

from sgmm.features.aligned import Batch
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import statistics_of
from sgmm.models.tied import tie, update_tied


@torch.no_grad()
def sample(model, count, seed):
    """The last state gets no frames."""
    mixtures = model.mixtures()
    weights = mixtures.log_weights.exp() * (mixtures.owners < model.num_states - 1)
    picks = torch.multinomial(weights, count, True, generator=torch.Generator().manual_seed(seed))
    frames = mixtures.means[picks] + normal(seed)(count, DIM) * mixtures.variances[picks].sqrt()
    return Batch(frames, mixtures.owners[picks])


def monophones_near(model):
    means = model.means.detach() + 0.3 * normal(8)(*model.means.shape)
    return GMM(torch.zeros(len(means)), means, torch.zeros_like(means), model.offsets)


def test_tied_states_start_as_their_monophone_states():
    monophones, frames = monophones_near(random_tied()), normal(1)(20, DIM)
    torch.testing.assert_close(tie(monophones, OWNERS)(frames), monophones(frames)[:, OWNERS])


def test_em_rises_to_the_model_that_made_the_data():
    truth = random_tied()
    data, held_out = as_aligned([sample(truth, 40_000, 1)]), sample(truth, 4000, 2)
    model, likelihoods = tie(monophones_near(truth), OWNERS), []
    assert aligned_score(model, held_out) < aligned_score(truth, held_out) - 0.3
    for _ in range(12):
        stats = statistics_of(model.mixtures().table(), data)
        model = update_tied(model, stats)
        likelihoods.append(stats.mean_log_likelihood)
    assert likelihoods == sorted(likelihoods)
    assert aligned_score(model, held_out) > aligned_score(truth, held_out) - 0.04
    assert all(each.isfinite().all() for each in model.parameters())
