from functools import cache

import pytest
import torch
from builders import normal, random_compact, random_gmm, sampled
from full_models import random_sgmm, sample
from selection_models import random_tied
from torch.func import functional_call
from toy_recognizers import recognizer, spoken

from sgmm.adaptation.cmllr import estimate_cmllr
from sgmm.adaptation.map import map_update
from sgmm.base.errors import InputError
from sgmm.compression.lloyd_max import lloyd_max
from sgmm.compression.quantization import (
    QuantizationSettings,
    file_bytes,
    quantize,
    rounded_parameters,
)
from sgmm.compression.sensitivity import sensitivities
from sgmm.features.aligned import Batch
from sgmm.models.mixtures import DiagonalModel
from sgmm.models.serialization import read_model, write_model
from sgmm.recognition.incremental import IncrementalMap, recognize_incrementally

SCHEMES = ["5m3v", "3m1v", "multi", "auto"]
close = torch.testing.assert_close


@cache
def speech_like():
    """Its axes differ in offset, in scale, and in how well they tell Gaussians apart."""
    model, scale = random_gmm([3, 9, 1, 7] * 20, dim=39), normal(1)(39).exp()
    means = (model.means.detach() * torch.linspace(1, 0.1, 39) + normal(2)(39)) * scale
    return model.replace(means=means, log_variances=model.log_variances.detach() + 2 * scale.log())


MODELS = {
    "gmm": speech_like,
    "compact": lambda: random_compact(60, 8, 6, 4, 3),
    "semicontinuous": lambda: random_compact(60, 8, 6, 0, 3),
    "tied": random_tied,
    "full": lambda: random_sgmm(states=30, speaker_dim=2),
}


def quantized(model, scheme="auto", **settings):
    return quantize(model, QuantizationSettings(scheme, **settings))


def batch_of(model, count=300):
    if isinstance(model, DiagonalModel):
        return sampled(model, count).batch(range(4))
    return sample(model, count)


@torch.no_grad()
def error(model, other):
    frames, states = batch_of(model, 2000)
    return float((model(frames) - other(frames)).gather(1, states[:, None]).square().mean().sqrt())


def test_lloyd_max_finds_the_known_levels_of_a_normal_variable():
    values = torch.special.ndtri((torch.arange(50_000) + 0.5) / 50_000)
    one, three = lloyd_max(values, torch.ones_like(values), [1, 3])
    close(one, torch.tensor([-0.798, 0.798]), atol=2e-3, rtol=0)
    close(three[4:], torch.tensor([0.245, 0.756, 1.344, 2.152]), atol=5e-3, rtol=0)


@pytest.mark.parametrize("feature_bits", [0, 5])
@pytest.mark.parametrize("scheme, bits", [*((each, 0) for each in SCHEMES), ("auto", 4.7)])
def test_tables_and_matrices_give_the_same_scores(scheme, bits, feature_bits):
    table = quantized(speech_like(), scheme, bits=bits, scoring="table", feature_bits=feature_bits)
    frames, states = batch_of(speech_like(), 70).frames, torch.tensor([5, 0, 5, 79])
    expected = table.dequantized().double()(table.rounded_frames(frames).double()).float()
    gradients = []
    for model in (table, table.replace(scoring="matrix")):
        live = frames.clone().requires_grad_()
        for scores in (model(frames), model(live)):
            close(scores, expected, atol=2e-3, rtol=1e-5)
        close(model.score_states(frames, states), expected[:, states], atol=2e-3, rtol=1e-5)
        assert model(frames[:0]).shape == (0, 80)
        gradients.append(torch.autograd.grad(model(live).mean(), live)[0])
    close(*gradients, atol=1e-4, rtol=1e-3)
    assert gradients[0].any()


def test_quantized_features_take_few_values():
    frames = batch_of(speech_like()).frames
    model = quantized(speech_like(), "5m3v", feature_bits=4)
    rounded = model.rounded_frames(frames)
    assert max(len(column.unique()) for column in rounded.T) <= 16
    assert ((rounded - frames) / model.scale).abs().median() < 0.15


def test_the_schemes_have_the_paper_s_sizes_and_auto_is_nearer_at_the_same():
    model = speech_like()
    found = {scheme: quantized(model, scheme) for scheme in SCHEMES}
    assert [each.codes.shape[1] for each in found.values()] == [39, 20, 20, 20]
    assert file_bytes(found["5m3v"]) <= 0.17 * file_bytes(model)
    errors = {scheme: error(model, each) for scheme, each in found.items()}
    assert 2 * errors["5m3v"] < errors["auto"] < 0.9 * errors["3m1v"]


def test_multi_draws_its_low_levels_from_its_high_ones():
    model = quantized(speech_like(), "multi")
    assert model.bits.sum(0).bincount()[[0, 4, 8]].tolist() == [8, 23, 8]
    assert model.bits[0, :6].eq(5).all() and model.bits[0, -3:].eq(0).all()
    assert torch.isin(model.mean_levels[7:15], model.mean_levels[31:63]).all()
    assert torch.isin(model.deviation_levels[1:3], model.deviation_levels[7:15]).all()
    frames = batch_of(speech_like(), 20).frames
    moved = frames + model.scale * (model.bits[0] == 0)
    close(model(moved).log_softmax(1), model(frames).log_softmax(1), atol=2e-3, rtol=0)
    named = quantized(speech_like(), "multi", high=[38], dropped=[0, 1])
    assert named.bits[0].tolist() == [0, 0, *[3] * 36, 5]


def test_an_outlier_leaves_the_shift_and_scale_alone():
    means = speech_like().means.detach().clone()
    means[7] = 1e4
    plain, wild = quantized(speech_like()), quantized(speech_like().replace(means=means))
    close(wild.scale, plain.scale, atol=0, rtol=0.05)
    assert ((wild.shift - plain.shift) / plain.scale).abs().max() < 0.05


@pytest.mark.parametrize("kind", MODELS)
def test_a_file_fits_its_budget_and_reads_back(kind, tmp_path):
    model, path, extra = MODELS[kind](), tmp_path / "model", torch.ones(10, 20).half()
    budget = file_bytes(quantized(model, bits=3)) + 600
    found = quantize(model, QuantizationSettings("auto", bytes=budget), reserved_bytes=400)
    write_model(path, found, {"transform": extra})
    assert budget - 120 - 400 * (kind == "gmm") < path.stat().st_size <= budget
    frames, read = batch_of(model).frames, read_model(path)[0]
    assert torch.equal(read(frames), found(frames))
    assert type(read.dequantized()) is type(model) and not list(read.parameters())
    assert isinstance(read, DiagonalModel) == isinstance(model, DiagonalModel)
    assert (read.num_states, read.dim) == (model.num_states, model.dim)
    with pytest.raises(InputError, match="needs at least"):
        quantized(model, bytes=500)


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "gmm"])
def test_each_bit_about_halves_the_error(kind):
    model = MODELS[kind]()
    coarse, fine = (error(model, quantized(model, bits=bits)) for bits in (5, 9))
    assert fine < coarse / 8 and fine < 0.03


def test_bits_follow_the_factors_and_the_states_that_matter():
    model = random_compact(200, 8, 10, 32, 3)
    model = model.replace(subspace=model.subspace.detach() * torch.logspace(0, -2, 32))
    counts = torch.tensor([1e6, 1.0]).repeat(100)
    found = quantize(model, QuantizationSettings("auto", bits=5), counts).dequantized()
    errors = (found.factors - model.factors).detach().abs()
    assert errors[:, :4].mean() < errors[:, -4:].mean() / 8
    assert errors[::2].mean() < errors[1::2].mean() / 4


@pytest.mark.parametrize("kind", ["compact", "full"])
def test_sensitivities_predict_the_divergence(kind):
    # Far-apart Gaussians, so that the bound by matching components is nearly tight.
    model = random_compact(6, 4, 40, 3) if kind == "compact" else random_sgmm(dim=20, rank=8)
    frames, states = batch_of(model, 3000)
    shares = torch.full((model.num_states,), 1 / model.num_states)
    fisher, draw = sensitivities(model, shares), normal(5)
    trained = {name: each for name, each in model.named_parameters() if each.requires_grad}
    if kind == "compact":  # Its weights count alike, on purpose.
        del trained["log_weights"]
    for name, value in trained.items():
        moves, squares = 1e-3 * draw(6, *value.shape), []
        with torch.no_grad():
            for move in moves:
                change = functional_call(model, {name: value + move}, frames) - model(frames)
                squares.append(change.gather(1, states[:, None]).square().mean())
        assert 0.25 < sum(squares) / (fisher[name] * moves.square()).sum() < 1.7, name


@pytest.mark.parametrize("kind", MODELS)
def test_rounded_parameters_score_as_the_requantized_model_and_pass_gradients(kind):
    model, draw = MODELS[kind](), normal(3)
    found, frames = quantized(model, bits=4), batch_of(model, 40).frames
    assert torch.equal(found.requantize(found.dequantized()).codes, found.codes)
    moved = model.replace(
        **{n: p.detach() * (1 + 0.1 * draw(*p.shape)) for n, p in model.named_parameters()}
    )
    again = found.requantize(moved)
    assert again.codes.shape == found.codes.shape and not torch.equal(again.codes, found.codes)
    scores, plain = (
        functional_call(moved, rounded_parameters(moved, found), frames),
        again.dequantized(),
    )
    close(scores, again(frames), atol=2e-3, rtol=1e-4)
    scores.mean().backward()
    plain(frames).mean().backward()
    for own, expected in zip(moved.parameters(), plain.parameters(), strict=True):
        close(own.grad, expected.grad)
    with pytest.raises(InputError, match="structure"):
        found.requantize(random_gmm())


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("model", [random_gmm([1], 1), random_compact(1, 1, 1, 1, 1)])
def test_one_gaussian_survives(model, scheme):
    frames = batch_of(model).frames
    close(quantized(model, scheme)(frames), model(frames), atol=0.05, rtol=0.01)


@pytest.mark.parametrize("kind", ["gmm", "compact"])
def test_cmllr_sees_the_dequantized_gaussians(kind):
    found, batch = quantized(MODELS[kind]()), batch_of(MODELS[kind]())
    expected = estimate_cmllr([found.dequantized()], [batch], 1, 10.0)
    close(estimate_cmllr([found], [batch], 1, 10.0), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", MODELS)
def test_no_tensor_takes_the_default_device(kind):
    model = MODELS[kind]()
    frames, scoring = batch_of(model, 10).frames, "table" if kind == "gmm" else "matrix"
    with torch.device("meta"):
        scores = [quantized(model, each, scoring=scoring)(frames) for each in ("multi", "auto")]
    assert all(each.isfinite().all() for each in scores)


@pytest.mark.parametrize(
    "kind, settings, cause",
    [
        ("gmm", {"scheme": "4m4v"}, "one of"),
        ("gmm", {"scheme": "5m3v", "bytes": 9000}, "scheme=auto"),
        ("gmm", {"bytes": 9000, "bits": 2}, "not both"),
        ("gmm", {"bits": -1}, "0 or more"),
        ("gmm", {"scheme": "multi", "high": [39]}, "from 0 to 38"),
        ("gmm", {"scheme": "multi", "high": [1], "dropped": [1]}, "distinct"),
        ("compact", {"scoring": "table"}, "need a GMM"),
    ],
)
def test_bad_settings_are_refused(kind, settings, cause):
    with pytest.raises(InputError, match=cause):
        quantized(MODELS[kind](), **settings)


def test_steps_of_map_add_up_to_one_update_through_the_same_quantizers():
    model = random_gmm([1] * 30)  # With one Gaussian a state, no posterior depends on the model.
    frames, states = batch_of(model, 200)
    whole = Batch(frames + 1, states)
    for start in (model, quantized(model, "5m3v")):
        speaker = IncrementalMap(start, 4.0)
        for part in torch.arange(200).split([20, 0, 30, 150]):
            speaker.add(Batch(whole.frames[part], states[part]))
        prior = model if start is model else start.dequantized()
        expected = map_update(prior, prior.mixtures().statistics(*whole), 4.0)
        expected = expected if start is model else start.requantize(expected)
        close(speaker.model.state_dict(), expected.state_dict())
        assert not torch.equal(speaker.model.mixtures().means, start.mixtures().means)


def test_a_state_with_no_frames_moves_with_its_phone_alone():
    base = recognizer()
    means, tree = base.model.means.detach(), base.decoder.hmm.tree
    speaker = IncrementalMap(base.model, 20.0, tree, 5.0)
    speaker.add(Batch(means[6].expand(45, -1) + 1, torch.full((45,), 6)))
    moved = (speaker.model.means - means).mean(1)
    assert moved[6] > moved[7:9].max() and moved[7:9].min() > 0.5
    assert not moved[:6].any() and not moved[9:].any()


@pytest.mark.parametrize("scheme", ["none", "5m3v"])
def test_adapting_after_each_utterance_helps_a_shifted_speaker(scheme):
    base, speech = recognizer(), spoken({"new": 1.6}, 14, seed=3)
    model, utterances = (
        quantized(base.model, scheme),
        [speech.speech.features[n] for n in range(14)],
    )
    adapted = recognize_incrementally(base.decoder, model, [utterances[0][:0], *utterances], 5.0)[
        1:
    ]
    plain = [base.decoder.decode(model, frames) for frames in utterances]
    assert (adapted[0].states == plain[0].states).all()
    wrong = [
        sum(
            (each.states != states).sum() for each, states in zip(found, speech.states, strict=True)
        )
        for found in (adapted, plain)
    ]
    assert wrong[0] < 0.8 * wrong[1]
