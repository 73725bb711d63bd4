import pytest
import torch
from builders import normal
from selection_models import DIM, STATES, component_scores, random_tied, state_sums

from sgmm.models.serialization import read_model, write_model

FRAMES = 3 * normal(1)(70, DIM)


@pytest.mark.parametrize("with_gradients", [False, True])
def test_scores_match_the_definition(with_gradients):
    model, states = random_tied(), torch.tensor([60, 3, 5, 3, 44])
    expected = state_sums(model, component_scores(model, FRAMES)).float()
    with torch.set_grad_enabled(with_gradients):
        torch.testing.assert_close(model(FRAMES), expected, atol=2e-4, rtol=1e-5)
        chosen = model.score_states(FRAMES, states)
        torch.testing.assert_close(chosen, expected[:, states], atol=2e-4, rtol=1e-5)
        assert model(FRAMES[:0]).shape == (0, STATES)
        assert model.score_states(FRAMES, states[:0]).shape == (70, 0)
        assert model(1e3 * FRAMES).isfinite().all()


def test_gradients_match_the_definition():
    model, frames = random_tied().double(), FRAMES.double().requires_grad_()
    wanted = [frames, *model.parameters()]
    expected = torch.autograd.grad(state_sums(model, component_scores(model, frames)).sum(), wanted)
    torch.testing.assert_close(torch.autograd.grad(model(frames).sum(), wanted), expected)


@torch.no_grad()
def test_it_is_stored_and_counted(tmp_path):
    model = random_tied()
    write_model(tmp_path / "model.safetensors", model)
    assert torch.equal(read_model(tmp_path / "model.safetensors")[0](FRAMES), model(FRAMES))
    assert model.num_parameters == 2 * DIM * model.num_gaussians + len(model.gaussians)
