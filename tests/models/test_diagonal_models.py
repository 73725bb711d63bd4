import pytest
import torch
from builders import normal, random_compact, random_gmm
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

from sgmm import InputError
from sgmm.models.serialization import read_model, write_model
from sgmm.models.transformed import Transformed

MODELS = {
    "gmm": lambda **kind: random_gmm(dim=3, **kind),
    "compact": random_compact,
    "semicontinuous": lambda **kind: random_compact(rank=0, **kind),
    "transformed": lambda **kind: Transformed(random_compact(**kind), normal(5, **kind)(3, 4)),
}


def mixture_scores(frames, logits, means, log_variances):
    parts = Independent(Normal(means.double(), (log_variances.double() / 2).exp()), 1)
    return MixtureSameFamily(Categorical(logits=logits.double()), parts).log_prob(frames.double())


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(("frames", "dim"), [(0, 2), (1, 1), (33, 39), (1100, 5)])
def test_gmm_scores_match_torch_distributions(frames, dim, gradients):
    model, frames = random_gmm((1, 7, 130, 2, 6, *[3] * 40), dim), 3 * normal(1)(frames, dim)
    with torch.set_grad_enabled(gradients):
        scores = model(frames)
    assert scores.shape == (len(frames), 45)
    for state in range(45 if len(frames) else 0):
        own = slice(*model.offsets[state : state + 2])
        expected = mixture_scores(
            frames, model.log_weights[own], model.means[own], model.log_variances[own]
        )
        torch.testing.assert_close(scores[:, state].double(), expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("rank", [0, 2])
@torch.no_grad()
def test_compact_scores_follow_equation_1(rank):
    model, frames = random_compact(rank=rank), 6 * normal(1)(40, 3)
    for state in range(model.num_states):
        own = slice(*model.offsets[state : state + 2])
        means = (model.means + model.subspace @ model.factors[state])[model.gaussians[own]]
        variances = model.log_variances[model.gaussians[own]]
        expected = mixture_scores(frames, model.log_weights[own], means, variances)
        torch.testing.assert_close(model(frames)[:, state].double(), expected, rtol=1e-5, atol=1e-4)


def test_parameter_counts_follow_equations_11_and_12():
    assert random_gmm([8] * 33, 39).num_parameters == 33 * (2 * 39 + 1) * 8
    compact = random_compact(states=33, gaussians=20, dim=39, rank=7, best=5)
    assert compact.num_parameters == (2 * 39 + 1) * 20 + 20 * 39 * 7 + 33 * 7 + 33 * 5


@pytest.mark.parametrize("name", MODELS)
def test_gradients_pass_gradcheck(name):
    model = MODELS[name](dtype=torch.float64)
    trained = {
        key: value
        for key, value in model.named_parameters()
        if value.requires_grad and value.numel()
    }

    def scores(frames, *values):
        return torch.func.functional_call(model, dict(zip(trained, values, strict=True)), frames)

    frames = normal(1, torch.float64)(3, 3).requires_grad_()
    assert torch.autograd.gradcheck(scores, (frames, *trained.values()))


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_chosen_states_score_as_in_the_whole_and_survive_a_file(name, tmp_path):
    model, frames, states = MODELS[name](), normal(1)(9, 3), torch.tensor([3, 0])
    torch.testing.assert_close(model.score_states(frames, states), model(frames)[:, states])
    write_model(tmp_path / "model", model)
    assert torch.equal(read_model(tmp_path / "model")[0](frames), model(frames))


@torch.no_grad()
def test_scores_follow_a_change_of_parameters():
    model, frames = random_gmm(), normal(1)(5, 4)
    before = model(frames)
    model.means.add_(1.0)
    torch.testing.assert_close(model(frames + 1), before)


def test_frames_of_another_width_are_refused():
    with pytest.raises(ValueError, match=r"\[T, 4\]"):
        random_gmm()(torch.zeros(3, 5))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: data[:-1] + b"\x55", lambda _: b""]
)
def test_a_damaged_model_file_is_refused(damage, tmp_path):
    path = tmp_path / "model"
    write_model(path, random_gmm())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="model: .*corrupt"):
        read_model(path)


@pytest.mark.gpu
@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_cuda_scores_equal_the_cpus(name):
    model, frames = MODELS[name](), normal(1)(50, 3)
    expected = model(frames)
    torch.testing.assert_close(model.cuda()(frames.cuda()).cpu(), expected, rtol=1e-4, atol=1e-3)
