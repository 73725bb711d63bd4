"""The C runtime's features and scores, against Python's."""

from dataclasses import replace

import numpy as np
import pytest
import tones
import torch
from builders import noise, random_compact, random_gmm, static_features
from c_programs import as_integers

from sgmm.adaptation.speaker import Change, SpeakerTransform, fingerprint
from sgmm.compression.quantization import QuantizationSettings, file_bytes, quantize
from sgmm.features.normalization import Moments
from sgmm.features.pipeline import FrontEnd
from sgmm.features.recordings import read_recording
from sgmm.features.resampling import resample
from sgmm.features.settings import FrontEndSettings
from sgmm.features.streaming import FrameStream
from sgmm.models.transformed import Transformed

pytestmark = pytest.mark.filterwarnings("ignore::sgmm.InputWarning")

CPU, STATES, DIM = torch.device("cpu"), 24, 39
FIRST, SECOND = tones.spoken(tones.sentence(8)), tones.spoken(tones.sentence(5, 1), 1)


def narrowed(samples):
    return resample(resample(torch.from_numpy(samples), 16000, 8000), 8000, 16000).numpy()


RECORDINGS = {
    "plain": [FIRST],
    "padded with zeros": [np.zeros(20000), FIRST, np.zeros(30000)],
    "padded with dither": [tones.hiss(1, 2e-5), FIRST, tones.hiss(2, 2e-5)],
    "padded with other noise": [tones.hiss(2, 3e-3), FIRST, tones.hiss(1.5, 3e-3)],
    "padded twice": [np.zeros(900), tones.hiss(0.4, 4e-5), FIRST, tones.hiss(0.3, 3e-3)],
    "a word in faint noise": [tones.hiss(0.12, 4e-5), FIRST[4800:9100], tones.hiss(0.5, 4e-5)],
    "a word in its room": [tones.hiss(0.4, tones.ROOM), FIRST[:15400], tones.hiss(0.7, tones.ROOM)],
    "narrow": [narrowed(FIRST) + tones.hiss(len(FIRST) / 16000, 3e-5)],
    "gated": [FIRST * (np.abs(FIRST.reshape(-1, 160)).max(1) > 0.01).repeat(160)],
    "with a long pause": [FIRST, tones.hiss(9, tones.ROOM), SECOND],
    "longer than the mean's memory": [
        n * tones.spoken(tones.sentence(20, n), n) for n in (2, 3, 4)
    ],
    "short": [FIRST[4000:7000]],
    "of one frame": [FIRST[6000:6400]],
    "of no frame": [FIRST[:399]],
    "steady noise": [tones.hiss(2, 0.01)],
    "zeros": [np.zeros(16000)],
    "clipped": [200 * FIRST],
}


def front_end_of(**keys):
    return FrontEnd.of(FrontEndSettings(**keys))


def with_usual_mean(front_end):
    static = static_features(torch.from_numpy(SECOND), 16000, front_end.settings)
    return replace(front_end, usual=Moments.of(static))


FRONT_ENDS = {
    "deltas": front_end_of(),
    "usual mean": with_usual_mean(front_end_of()),
    "variance": with_usual_mean(front_end_of(normalize_variance=True)),
    "running": front_end_of(normalize="running", deltas=1),
    "unnormalised": front_end_of(normalize="none", deltas=0),
    "projected": front_end_of().with_context(3).with_transform(0.1 * noise(20, 92).half()),
    "8 kHz": front_end_of(sample_rate=8000, mel_bins=15, cepstra=10, extend_band=False),
    "22 kHz": front_end_of(sample_rate=22050, mel_bins=40, cepstra=20, extend_band=False),
}


def check_frames(programs, front_end, parts):
    samples, rate = as_integers(np.concatenate(parts)), front_end.settings.sample_rate
    model = random_gmm([1] * STATES, front_end.dim)
    programs.load(replace(tones.recognizer(), front_end=front_end, model=model))
    stream = FrameStream(front_end, rate, CPU)
    live = torch.cat([stream.feed(samples), stream.finish()])
    whole = read_recording(front_end, samples, rate, CPU).spoken
    for is_live, expected in ((False, whole), (True, live)):
        found = programs.rows("frames", samples, front_end.dim, is_live)
        np.testing.assert_allclose(found, expected, atol=0.02, err_msg=f"{is_live=}")


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.parametrize("front_end", ["deltas", "usual mean"])
def test_any_recording_has_pythons_frames(programs, name, front_end):
    check_frames(programs, FRONT_ENDS[front_end], RECORDINGS[name])


@pytest.mark.parametrize("name", [*FRONT_ENDS][2:])
def test_every_front_end_gives_pythons_frames(programs, name):
    parts = RECORDINGS["padded with zeros"] + RECORDINGS["longer than the mean's memory"]
    check_frames(programs, FRONT_ENDS[name], parts)


def gmm():
    return random_gmm([1, 7, 30] * (STATES // 3), DIM)


def compact(rank=9):
    model = random_compact(STATES, 100, DIM, rank, 5)
    with torch.no_grad():  # Uneven scales make the quantizer vary its rate along every axis.
        model.subspace *= noise(100, 1, 1).exp() * noise(DIM, 1).exp() * noise(rank).exp() / 9
        model.factors *= noise(STATES, 1).exp()
        model.log_variances += 5  # about those of cepstra
    return model


def packed(model, scheme="auto", **keys):
    return quantize(model, QuantizationSettings(scheme, **keys))


def near_identity(dim, seed=0):
    return torch.eye(dim, dim + 1) + 0.05 * noise(dim, dim + 1, seed=seed)


MODELS = {
    "gmm": gmm,
    "5m3v": lambda: packed(gmm(), "5m3v"),
    "multi-rate": lambda: packed(gmm(), "multi", scoring="table"),
    "gmm of any rates": lambda: packed(gmm(), bits=2.5),
    "compact": compact,
    "semi-continuous": lambda: compact(0),
    "packed": lambda: packed(compact(), bits=5.3),
    "packed in few bits": lambda: packed(compact(), bits=1.1),
    "packed semi-continuous": lambda: packed(compact(0)),
    "transformed twice": lambda: Transformed(
        Transformed(packed(compact()), near_identity(DIM)), near_identity(DIM, 1)
    ),
}


@torch.no_grad()
def score_errors(programs, model, speaker=None):
    """The relative error of each score [T, S], and the export's sizes."""
    samples, recognizer = as_integers(SECOND), tones.recognizer().with_model(model)
    footprint = programs.load(recognizer, speaker)
    adapted = recognizer.with_speaker(speaker) if speaker else recognizer
    expected = adapted.model(recognizer.frames(samples)).numpy()
    return np.abs(programs.rows("scores", samples, STATES) / expected - 1), footprint


@pytest.mark.parametrize("name", MODELS)
def test_every_model_gives_pythons_scores(programs, name):
    assert score_errors(programs, MODELS[name]())[0].max() < 1e-3


@torch.no_grad()
@pytest.mark.parametrize("name", ["gmm", "5m3v", "semi-continuous", "transformed twice"])
def test_narrow_audio_gets_pythons_widened_scores(programs, name):
    samples, recognizer = (
        as_integers(narrowed(SECOND)),
        tones.recognizer().with_model(MODELS[name]()),
    )
    programs.load(recognizer)
    recording = read_recording(recognizer.front_end, samples, 16000, CPU)
    expected = recognizer.scorer(recording.band)(recording.spoken).numpy()
    assert np.abs(recognizer.model(recording.spoken).numpy() - expected).std() > 0.5
    gaps = programs.rows("scores", samples, STATES) - expected
    # C leaves out the determinant of the map, which is the same for every score.
    assert np.abs((gaps - np.median(gaps)) / expected).max() < 1e-3


def test_a_short_recordings_variance_is_pythons(programs):
    check_frames(programs, FRONT_ENDS["variance"], RECORDINGS["a word in faint noise"])


def test_features_are_rounded_as_the_model_asks(programs):
    errors = score_errors(programs, packed(gmm(), "5m3v", feature_bits=3))[0]
    assert np.quantile(errors, 0.95) < 1e-4  # A feature on the edge of a cell may go either way.


@pytest.mark.parametrize("model", [gmm, compact])
def test_packed_parameters_stay_packed(programs, model):
    small = packed(model(), bits=3)
    sizes = [
        programs.load(tones.recognizer().with_model(x)).acoustic_bytes for x in (model(), small)
    ]
    assert sizes[1] < min(sizes[0] / 4, 2 * file_bytes(small))


@pytest.mark.parametrize("method", ["cmllr", "sva", "map"])
def test_a_speakers_transform_is_built_in_and_unpacks_only_what_it_moves(
    programs, method, tmp_path
):
    model = packed(gmm(), "5m3v", feature_bits=3) if method == "map" else packed(compact())
    tensors = {
        "cmllr": {"transform": near_identity(DIM)},
        "sva": {"maps": near_identity(9)[None], "clusters": torch.zeros(STATES, dtype=torch.int32)},
        "map": {"gaussians": torch.arange(9, dtype=torch.int32), "means": noise(9, DIM)},
    }
    SpeakerTransform([Change(method, tensors[method])], fingerprint(model)).save(tmp_path / "own")
    errors, adapted = score_errors(programs, model, tmp_path / "own")
    assert errors.max() < 1e-3
    moved = {"cmllr": 0, "sva": STATES * 9, "map": model.num_gaussians * DIM}[method]
    assert adapted.acoustic_bytes <= score_errors(programs, model)[1].acoustic_bytes + 4 * moved
