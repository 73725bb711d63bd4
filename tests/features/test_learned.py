"""The learned front end, the degrading that it is trained with, and its optimiser."""

from dataclasses import replace

import numpy as np
import pytest
import tones
import torch
from builders import noise
from torch.testing import assert_close

from sgmm import InputError, Recognizer
from sgmm.features.aligned import Aligned
from sgmm.features.cepstral.cepstra import bin_centres
from sgmm.features.cepstral.energies import energies_of
from sgmm.features.degrading import Degrader, _Draws, _ringing
from sgmm.features.feature_set import FeatureSet
from sgmm.features.learned import Learned, rounded_tensors
from sgmm.features.streaming import FrameStream
from sgmm.nn import LearnedFrontEnd
from sgmm.training.gradient.network import ADAMS_SIZE, orthogonal_step
from sgmm.training.gradient.shuffling import Examples, Layout, shuffled_chunks

CPU, SETTINGS = torch.device("cpu"), Learned.settings_at(16000)
SPEECH = torch.from_numpy(tones.spoken(tones.sentence(9)))
ENERGIES = energies_of(SPEECH, 16000, SETTINGS)


def naive(network, energies):
    """A step and a tap at a time."""
    own = {name: x.numpy() for name, x in network.state_dict().items()}
    decibels, count = 10 * np.log10(energies.clip(min=0.01)), -(-len(energies) // 3)
    frames = dict(enumerate(decibels))
    windows = [
        np.concatenate([frames.get(3 * step + k, np.full(40, -20.0)) for k in range(-2, 5)])
        for step in range(count)
    ]
    peaks = [max(30, np.max(windows[max(step - 32, 0) : step + 1])) for step in range(count)]
    inputs = [
        np.maximum(x - peak, -70) * 4 / 70 + 2 for x, peak in zip(windows, peaks, strict=True)
    ]
    steps = [own["entry"] @ x + own["entry_biases"] for x in inputs]

    def normal(x):
        return (x - x.mean()) / np.sqrt(x.var() + 1e-5)

    for layer, taps in enumerate(own["taps"]):
        first, later = -5 if layer < 5 else -6, []
        for step in range(count):
            near = [k for k in range(7) if 0 <= step + first + k < count]
            filtered = normal(sum(taps[:, k] * steps[step + first + k] for k in near))
            hidden = np.maximum(own["ups"][layer] @ filtered + own["up_biases"][layer], 0) ** 2
            later.append(steps[step] + own["downs"][layer] @ hidden)
        steps = later
    rows = [own["exit"] @ normal(x) + own["exit_biases"] for x in steps]
    return np.reshape(rows, (3 * count, -1))[: len(energies)]


@pytest.mark.parametrize("length", [1, 2, 3, 17, 160])
@torch.no_grad()
def test_the_frames_are_those_of_a_plain_loop(length):
    network, energies = tones.network().double(), ENERGIES[20 : 20 + length].double()
    assert_close(network(energies).numpy(), naive(network, energies.numpy()))


@torch.no_grad()
def test_a_frame_depends_on_no_more_than_it_declares():
    network, depends = tones.network().double(), set()
    for time in (210, 211, 212):
        louder = ENERGIES.double().index_fill(0, torch.tensor(time), 1e14)
        moved = (network(louder) - network(ENERGIES.double())).abs().amax(1) > 1e-12
        depends |= {*(time - moved.nonzero()[:, 0]).tolist()}
    assert max(depends) == network.look_ahead < 20
    assert -network.history <= min(depends) < -100


@torch.no_grad()
def test_neither_the_level_nor_the_batch_matters():
    network = tones.network()
    batch = network(torch.stack([ENERGIES, 900 * ENERGIES, ENERGIES.flip(0)])[None])[0]
    for each in batch[:2]:
        assert_close(each, network(ENERGIES), atol=1e-3, rtol=0)
    assert network(ENERGIES[:0]).shape == (0, network.dim)
    with pytest.raises(InputError, match=r"energies \[..., T, 40\]"):
        LearnedFrontEnd()(ENERGIES[:, :13])


@torch.no_grad()
def test_eight_bits_lose_little_and_are_stored_as_they_are(tmp_path):
    tensors = rounded_tensors(tones.network())
    extractor = Learned(SETTINGS).with_tensors(tensors)
    assert tensors["learned/ups"].dtype == torch.int8
    error = extractor.network(ENERGIES) - tones.network()(ENERGIES)
    assert 0 < error.std() < 0.05 * extractor.network(ENERGIES).std()
    tones.learned_recognizer().save(tmp_path)
    loaded = Recognizer.load(tmp_path, "cpu")
    assert loaded.frames(SPEECH).equal(tones.learned_recognizer().frames(SPEECH))
    assert loaded.transcribe(SPEECH).split() == tones.sentence(9)


@pytest.mark.parametrize("piece", [331, 16000])
@torch.no_grad()
def test_a_stream_gives_the_frames_of_the_file_and_soon(piece):
    recognizer = tones.learned_recognizer()
    stream = FrameStream(recognizer.front_end, 16000, CPU)
    parts = [stream.feed(each) for each in SPEECH.split(piece)]
    assert len(ENERGIES) - sum(map(len, parts)) <= 30
    assert_close(torch.cat([*parts, stream.finish()]), recognizer.frames(SPEECH), atol=1e-3, rtol=0)


def test_an_echo_has_the_energy_and_the_decay_that_were_asked_for():
    pulse, seconds = torch.zeros(2, 150, 1), np.array([0.2, 0.6]).reshape(2, 1, 1)
    pulse[:, 3] = 5.0
    tail = _ringing(pulse, seconds, _Draws(np.random.default_rng(0), 2, 150, 1, CPU))[..., 0]
    assert_close(tail.sum(1), torch.tensor([5.0, 5.0]))
    assert not tail[:, :4].any()
    assert [float(tail[0, 24] / tail[0, 4]), float(tail[1, 64] / tail[1, 4])] == pytest.approx(
        [1e-6] * 2, 1e-3
    )


def test_warping_moves_a_peak_by_at_most_its_factor():
    degrader, centres = Degrader.of(SETTINGS, 0.2, torch.zeros(0, 40)), bin_centres(16000, 40)
    peak = (-0.1 * (torch.arange(40.0) - 20) ** 2).exp().expand(200, 1, 40) + 1e-6
    warped = degrader._warped(peak, 0.2, _Draws(np.random.default_rng(0), 200, 1, 40, CPU))
    factors = np.log(centres[warped[:, 0].argmax(1)] / centres[20])
    assert factors.min() == pytest.approx(-0.2, abs=0.05) == -factors.max()


def chunks(seed, skip=0):
    """Speech whose loudest bin tells its state, between pauses."""
    random = np.random.default_rng(0)
    states = [
        np.repeat([1, *random.choice([10, 20, 30], 9), 1], 25).astype("i4") for _ in range(30)
    ]
    stored = [
        (1 + 1e9 * np.exp(-0.5 * (np.arange(40) - x[:, None]) ** 2) * (x[:, None] > 2)).astype("f4")
        for x in states
    ]
    names = [*map(str, range(30))]
    degrader = Degrader.of(SETTINGS, 0.0, noise(500, 40).exp() / 66)
    data = Aligned(FeatureSet(names, names, stored), states)
    return shuffled_chunks(
        Examples(data, degrader=degrader, quiet=[0, 1, 2]), Layout(8, 32, 3), seed, skip
    )


def test_degraded_chunks_keep_their_states_and_differ_in_every_pass():
    batches = [each for each, _ in zip(chunks(0), range(24), strict=False)]
    frames = torch.cat([x.frames.take_along_dim(x.rows[..., None], 1) for x in batches]).flatten(
        0, 1
    )
    states = torch.cat([x.states for x in batches]).flatten()
    assert frames.isfinite().all() and frames.min() == 0
    assert (frames.argmax(1) == states)[states > 2].float().mean() > 0.6
    assert {*states[frames.sum(1) == 0].tolist()} == {1}
    assert len({float(x.frames.sum()) for x in batches}) == len(batches)
    assert next(chunks(0, 13)).frames.equal(batches[13].frames)


@pytest.mark.parametrize("shape", [(12, 30), (3, 30, 12)])
def test_a_step_has_the_gradients_directions_at_about_one_size(shape):
    gradient = noise(*shape) * torch.logspace(0, -1, shape[-1])
    step = orthogonal_step(gradient, torch.zeros(shape)) / (ADAMS_SIZE * 30**0.5)
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)
    sizes = left.mT @ step @ right.mT
    assert_close(sizes, torch.eye(12).expand_as(sizes), atol=0.4, rtol=0)


def test_louder_noise_is_the_same_noise_by_so_many_decibels():
    plain, quiet = Degrader.of(SETTINGS, 0.0, torch.zeros(0, 40)), torch.zeros(200, 30, 40)
    given = quiet, noise(500, 40).exp() / 66, quiet[..., 0].bool()
    usual, louder = (
        replace(plain, louder=x)(*given, np.random.default_rng(0)).sum((1, 2)) for x in (0, 6)
    )
    assert float((10 * (louder / usual).log10()).median()) == pytest.approx(6, abs=0.1)
