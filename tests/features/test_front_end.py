import numpy as np
import pytest
import torch
from archives import read_archive
from builders import static_features
from torchaudio.compliance import kaldi

from sgmm.base.errors import InputError
from sgmm.corpus.formats.audio import read_audio
from sgmm.features.cepstral.cepstra import make_tables, prediction_cepstra
from sgmm.features.extractor import Static
from sgmm.features.maps import add_deltas, splice
from sgmm.features.normalization import Moments
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings

MFCC, PLP = FrontEndSettings(), FrontEndSettings("plp")
both_kinds = pytest.mark.parametrize("settings", [MFCC, PLP], ids=["mfcc", "plp"])


def noise(*shape):
    return 0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))


def archive(path):
    return {key: torch.tensor(matrix) for key, matrix in read_archive(path).items()}


def normalize(static, moments, settings):
    return FrontEnd.of(settings).normalize(Static.of(static), moments)


def test_mfcc_and_deltas_agree_with_kaldi(corpora, kaldi_reference):
    with_deltas = archive(kaldi_reference / "mfcc-deltas.ark")
    for key, expected in archive(kaldi_reference / "mfcc.ark").items():
        speaker, name = key.split("-", 1)
        samples, rate = read_audio(next(corpora.glob(f"an4/wav/*/{speaker}/{name}.*")))
        static = static_features(torch.from_numpy(samples), rate, MFCC)
        torch.testing.assert_close(static, expected, atol=1e-3, rtol=0)
        torch.testing.assert_close(add_deltas(expected, 2), with_deltas[key], atol=1e-4, rtol=0)


@pytest.mark.parametrize(("rate", "bins", "cepstra"), [(16000, 23, 13), (8000, 15, 9)])
def test_mfcc_agrees_with_torchaudio(rate, bins, cepstra):
    waveform = noise(11 * rate)  # more frames than are taken at once
    expected = kaldi.mfcc(
        waveform[None] * 32768, sample_frequency=rate, num_mel_bins=bins, num_ceps=cepstra
    )
    static = static_features(waveform, rate, FrontEndSettings("mfcc", rate, cepstra, bins))
    torch.testing.assert_close(static, expected, atol=5e-3, rtol=0)


def all_pole_cepstra(lags):
    """By the normal equations and the transform of the log spectrum, without recursions."""
    index = np.arange(len(lags) - 1)
    predictor = np.linalg.solve(lags[abs(index[:, None] - index)], lags[1:])
    spectrum = (lags[0] - predictor @ lags[1:]) / abs(np.fft.rfft([1, *-predictor], 4096)) ** 2
    return np.fft.irfft(np.log(spectrum))[: len(lags)]


def test_prediction_cepstra_are_those_of_the_all_pole_spectrum():
    signal = np.convolve(noise(200).double(), [1, 0.9, 0.5])
    lags = np.correlate(signal, signal, "full")[len(signal) - 1 :][:13]
    found = prediction_cepstra(torch.from_numpy(lags)[None])[0]
    np.testing.assert_allclose(found, all_pole_cepstra(lags), atol=1e-9)


def test_plp_agrees_with_a_naive_version():
    waveform = noise(400)
    energies = kaldi.fbank(waveform[None] * 32768, use_log_fbank=False)[0].double().numpy()
    square = (
        kaldi.get_mel_banks(23, 512, 16000.0, 20.0, 0.0, 100.0, -500.0, 1.0)[1][:, 0].numpy() ** 2
    )
    loudness = (square / (square + 1.6e5)) ** 2 * (square + 1.44e6) / (square + 9.61e6)
    lags = np.fft.irfft(np.pad(np.cbrt(energies * loudness), 1, "edge"))[:13]
    expected = all_pole_cepstra(lags) * (1 + 11 * np.sin(np.pi * np.arange(13) / 22))
    np.testing.assert_allclose(static_features(waveform, 16000, PLP)[0], expected, atol=1e-4)


@pytest.mark.parametrize("rate", [22050, 44100, 48000, 44101])
def test_any_rate_gives_the_same_features(rate):
    def chord(rate):
        time = np.arange(rate // 4)[:, None] / rate
        partials = np.arange(1, 70)
        return torch.tensor(0.01 * np.sin(2 * np.pi * 107 * partials * time + partials**2).sum(1))

    found, expected = (static_features(chord(r).float(), r, MFCC)[1:] for r in (rate, 16000))
    torch.testing.assert_close(found, expected, atol=0.5, rtol=0)


@both_kinds
@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (399, 0), (400, 1), (560, 2)])
def test_short_clips_and_digital_silence(settings, samples, frames):
    static = static_features(torch.zeros(samples), 16000, settings)
    scaled = normalize(static, Moments.of(static), FrontEndSettings(normalize_variance=True))
    features = splice(add_deltas(scaled, 2), 1)
    assert features.shape == (frames, 117) and (features.abs() < 1e-2).all()


@both_kinds
def test_gradients(settings):
    make_tables.cache_clear()
    waveform = noise(1300).double().requires_grad_()
    with torch.inference_mode():
        static_features(waveform, 48000, settings)
    assert torch.autograd.gradcheck(
        lambda w: static_features(w, 48000, settings), waveform, fast_mode=True
    )
    silence = torch.zeros(400, requires_grad=True)
    static_features(silence, 16000, settings).sum().backward()
    assert silence.grad.isfinite().all()


@both_kinds
def test_the_default_device_is_never_used(settings):
    def features(waveform):
        static = static_features(waveform, 12000, settings)
        return splice(add_deltas(normalize(static, Moments.of(static), settings), 2), 1)

    make_tables.cache_clear()
    waveform = noise(2000)
    with torch.device("meta"):
        found = features(waveform)
    torch.testing.assert_close(found, features(waveform))


def test_moments_add_and_normalise():
    static = 50 + noise(30, 3)
    static[:, 2] = 7.3
    moments = Moments.of(static[:10]) + Moments.of(static[10:])
    centred = static - static.mean(0)
    torch.testing.assert_close(normalize(static, moments, MFCC), centred, atol=1e-4, rtol=0)
    scaled = normalize(static, moments, FrontEndSettings(normalize_variance=True))
    assert scaled.std(0, correction=0).tolist() == pytest.approx([1, 1, 0], abs=1e-4)
    assert normalize(static, moments, FrontEndSettings(normalize="none")) is static


def test_deltas_of_a_parabola_and_splicing():
    time = torch.arange(12.0)[:, None]
    torch.testing.assert_close(add_deltas(time**2, 2)[5], torch.tensor([25.0, 10, 2]))
    assert torch.equal(add_deltas(time, 0), time)
    assert splice(time[:3], 1).tolist() == [[0, 0, 1], [0, 1, 2], [1, 2, 2]]


@pytest.mark.parametrize("keys", [{"kind": "fbank"}, {"normalize": "all"}, {"cepstra": 24}])
def test_bad_settings_are_named(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        FrontEndSettings(**keys)


def test_a_waveform_must_be_one_channel_of_floats():
    for waveform in (torch.zeros(2, 800), torch.zeros(800, dtype=torch.int16)):
        with pytest.raises(InputError, match="one channel of float samples"):
            static_features(waveform, 16000, MFCC)
