import numpy as np
import pytest
import torch
from builders import drawn, noise, random_compact
from torch.testing import assert_close

from sgmm.adaptation.speaker import AdaptationSettings, estimate
from sgmm.compression.quantization import QuantizationSettings, quantize
from sgmm.features.maps import affine
from sgmm.models.hybrid import Hybrid, Network
from sgmm.models.serialization import read_model, write_model
from sgmm.selection.methods import SelectionSettings, select

FRAMES = noise(20, 3)


def hybrid(layers=3):
    shapes = (7, 16), (layers - 1, 7, 8), (4, 8), (5, 5)
    return Hybrid(random_compact(), Network(*(0.3 * noise(*x) for x in shapes)), 2, 3, 0.5, 0.8)


def naive_network(network, frames, time):
    entry, hidden, bottleneck, vectors = (x.double().numpy() for x in network.state_dict().values())
    values = np.concatenate([frames[np.clip(time + step, 0, 19)] for step in (-6, -3, 0, 3, 6)])
    for layer in (entry, *hidden):
        values = np.maximum(layer @ [*values, 1], 0)
        values = (values - values.mean()) / np.sqrt(values.var() + 1e-5)
    return vectors @ [*(bottleneck @ [*values, 1]), 1]


@pytest.mark.parametrize("layers", [1, 3])
@torch.no_grad()
def test_scores_are_the_weighted_sum_and_survive_storage(layers, tmp_path):
    model, states = hybrid(layers), torch.tensor([4, 1])
    naive = np.stack([naive_network(model.network, FRAMES.numpy(), time) for time in range(20)])
    expected = 0.5 * model.model(FRAMES) + 0.8 * torch.from_numpy(naive).float()
    write_model(tmp_path / "model", model)
    for each in (model, read_model(tmp_path / "model")[0]):
        assert_close(each(FRAMES), expected, atol=1e-4, rtol=1e-4)
        assert_close(each.score_states(FRAMES, states), expected[:, states], atol=1e-4, rtol=1e-4)
    assert model(FRAMES[:0]).shape == (0, 5)
    trained = sum(each.numel() for each in model.parameters())
    assert model.num_parameters == trained + len(model.model.ubm_log_weights)


@torch.no_grad()
def test_the_model_alone_finds_the_adaptation_and_the_network_shares_the_map():
    model, settings = hybrid(), AdaptationSettings(["cmllr", "sva"], clusters=1)
    batch = drawn(model.model, 500)
    batch = batch._replace(frames=1.3 * batch.frames + 0.5)
    alone, both = (estimate(each, batch, settings).apply(each) for each in (model.model, model))
    assert_close(both.transform, alone.transform)
    assert not alone.model.factors.equal(model.model.factors)
    expected = model.replace(model=alone.model)(affine(FRAMES, alone.transform))
    assert_close(both(FRAMES), expected + alone.log_determinant())


@torch.no_grad()
def test_selection_and_quantization_reach_the_model_alone():
    model, settings = hybrid(), SelectionSettings("ubm", top=2)
    alone, both = (select(each, settings, None, None) for each in (model.model, model))
    assert_close(both(FRAMES) - model(FRAMES), 0.5 * (alone(FRAMES) - model.model(FRAMES)))
    assert both.work(FRAMES) == alone.work(FRAMES) != model.work(FRAMES)
    packed, own = (quantize(each, QuantizationSettings("auto")) for each in (model, model.model))
    assert_close(packed(FRAMES) - model(FRAMES), 0.5 * (own(FRAMES) - model.model(FRAMES)))
