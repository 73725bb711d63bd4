import pytest
import torch
from full_models import random_sgmm, sample
from torch.distributions import MultivariateNormal
from torch.func import functional_call
from torch.testing import assert_close

from sgmm.models.serialization import read_model, write_model
from sgmm.ops.triangles import unpack_lower


def with_speaker(**sizes):
    return random_sgmm(speaker_dim=2, **sizes).replace(speaker_vector=torch.tensor([0.5, -1.0]))


@torch.no_grad()
def naive_scores(model, frames, selected):
    factors = unpack_lower(model.precision_factors.double())
    means = torch.einsum("idr,vr->vid", model.subspace, model.vectors) + model.speaker_offsets()
    gaussians = MultivariateNormal(means.double(), precision_matrix=factors @ factors.mT)
    scores = gaussians.log_prob(frames.double()[:, None, None])
    scores += (model.vectors @ model.weight_subspace.T).log_softmax(1)
    scores = scores.take_along_dim(selected[:, None], 2).logsumexp(2)
    states = [
        (scores[:, low:high] + model.log_weights[low:high].log_softmax(0)).logsumexp(1)
        for low, high in zip(model.offsets[:-1], model.offsets[1:], strict=True)
    ]
    return torch.stack(states, 1).float()


@pytest.mark.parametrize(
    "sizes",
    [
        {"top": 3},
        {"states": 1, "gaussians": 1, "dim": 1, "rank": 1, "top": 9},
        {"states": 45, "gaussians": 20, "dim": 39, "rank": 40, "top": 15},
        {"dim": 16, "rank": 16, "top": 1},
    ],
)
def test_both_paths_match_the_definition(sizes):
    model = with_speaker(**sizes)
    frames = sample(model, 75).frames
    expected = naive_scores(model, frames, model.select(frames))
    states = torch.tensor([model.num_states - 1, 0, 0])
    for gradients in (False, True):
        with torch.set_grad_enabled(gradients), torch.device("meta"):
            assert_close(model(frames), expected, rtol=1e-4, atol=2e-3)
            chosen = model.score_states(frames, states)
            assert_close(chosen, expected[:, states], rtol=1e-4, atol=2e-3)
            assert model(frames[:0]).shape == (0, model.num_states)


def test_the_ubm_selects_its_best_gaussians():
    model = random_sgmm(gaussians=40, dim=19)
    ubm, frames = model.ubm, sample(model, 700).frames
    gaussians = MultivariateNormal(ubm.means.double(), ubm.covariances())
    expected = (
        gaussians.log_prob(frames.double()[:, None]) + ubm.log_weights.log_softmax(0)
    ).float()
    assert_close(
        ubm.gaussian_scores(frames.clone().requires_grad_()), expected, rtol=1e-4, atol=1e-3
    )
    scores, selected = ubm.best(frames, 7)
    assert_close(scores, expected.topk(7).values, rtol=1e-4, atol=1e-3)
    assert_close(expected.gather(1, selected), scores, rtol=1e-4, atol=1e-3)


def test_given_gaussians_are_used_and_checked():
    model = random_sgmm()
    frames, selected = sample(model, 4).frames, torch.tensor([[5, 0]] * 4)
    with torch.no_grad():
        assert_close(model(frames, selected), naive_scores(model, frames, selected))
        with pytest.raises(ValueError, match="below 6"):
            model(frames, selected + 1)


def test_gradients_reach_every_parameter():
    model = with_speaker(states=3, gaussians=3, dim=3, rank=2, top=2)
    frames = sample(model, 4).frames.double().requires_grad_()
    names, values = zip(*model.double().named_parameters(), strict=True)

    def score(frames, *values):
        return functional_call(model, dict(zip(names, values, strict=True)), frames)

    assert torch.autograd.gradcheck(score, (frames, *values), fast_mode=True)
    assert all(part.abs().sum() > 0 for part in torch.autograd.grad(model(frames).sum(), values))


def test_size_and_storage(tmp_path):
    model = random_sgmm()
    assert model.num_parameters == 6 * (5 * 4 + 15 + 4) + len(model.vectors) * 5
    for stored in (model, with_speaker(top=2)):
        frames = sample(stored, 9).frames
        write_model(tmp_path / "model", stored)
        assert torch.equal(read_model(tmp_path / "model")[0](frames), stored(frames))
