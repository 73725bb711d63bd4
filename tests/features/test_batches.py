"""Many utterances at once give what each gives alone."""

import sys

import numpy as np
import pytest
import soundfile
import torch
from builders import static_features
from tones import RATE, hiss, sentence, spoken

from sgmm.base.errors import InputError
from sgmm.corpus.types import Utterance
from sgmm.features import resampling
from sgmm.features.cepstral.energies import batch_energies, energies_of
from sgmm.features.cepstral.extractor import without_noise
from sgmm.features.extraction import NoiseSettings, extract_all
from sgmm.features.feature_set import FeatureSet
from sgmm.features.maps import splice
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.features.windows import around, covered_frames, long_runs, moving_mean, runs
from sgmm.recipes.run import Run
from sgmm.recipes.stages.features import static_speech

MFCC, CPU = FrontEndSettings(), torch.device("cpu")
CLEAN = spoken(sentence(5))


def utterances(folder, rate=RATE, **recordings):
    for name, samples in recordings.items():
        soundfile.write(folder / f"{name}.wav", samples, rate, "FLOAT")
    return [Utterance(name, "one", (), folder / f"{name}.wav") for name in recordings]


def test_energies_of_a_batch():
    random = np.random.default_rng(0)
    sizes = [(0, 16000), (399, 16000), (400, 16000), (10, 8000), (1102, 44100), (1103, 44100)]
    sizes += [(random.integers(9000), rate) for rate in 3 * [8000, 16000, 22050, 44101, 48000]]
    waveforms = [(0.1 * random.standard_normal(n, np.float32), rate) for n, rate in sizes]
    for found, (samples, rate) in zip(batch_energies(waveforms, MFCC, CPU), waveforms, strict=True):
        expected = energies_of(torch.from_numpy(samples), rate, MFCC)
        torch.testing.assert_close(found[:, :18], expected[:, :18], rtol=1e-3, atol=1)


@pytest.mark.parametrize(("deltas", "context"), [(0, 0), (2, 0), (4, 0), (2, 3)])
def test_frames_of_a_batch(deltas, context):
    random = np.random.default_rng(0)
    stored = [random.standard_normal((length, 3), np.float32) for length in (5, 0, 1, 30, 2, 0)]
    transform = torch.from_numpy(random.standard_normal((4, 22), np.float32)) if context else None
    front_end = (
        FrontEnd.of(FrontEndSettings(deltas=deltas)).with_context(context).with_transform(transform)
    )
    features = FeatureSet([*"abcdef"], [*"aabbcc"], stored)
    together, alone = features.batch_mapped(front_end.finish_all), features.mapped(front_end.finish)
    for indices in ([0, 1, 2, 3, 4, 5], [3, 0], [1, 5], [1, 2], [4]):
        torch.testing.assert_close(together.joined(indices), alone.joined(indices))


def test_spaced_splicing_stops_at_each_utterance():
    found = splice(torch.arange(5.0)[:, None], 1, 2, [3, 2])
    assert found.tolist() == [[0, 0, 2], [0, 1, 2], [0, 2, 2], [3, 3, 4], [3, 4, 4]]


def test_windows_and_runs_against_loops():
    values = np.random.default_rng(0).normal(size=(23, 2))
    for reach in (0, 1, 6, 40):
        rows = (np.arange(23)[:, None] + np.arange(-reach, reach + 1)).clip(0, 22)
        assert np.array_equal(around(np.minimum, values, reach), values[rows].min(1))
        np.testing.assert_allclose(moving_mean(values, reach), values[rows].mean(1))
    mask = np.array([1, 1, 0, 1, 0, 0, 1, 1, 1], bool)
    assert runs(mask).tolist() == [[0, 2], [3, 4], [6, 9]]
    assert np.array_equal(covered_frames(runs(mask), 9), mask)
    assert long_runs(mask, 3).nonzero()[0].tolist() == [6, 7, 8]


def test_zeros_in_a_corpus_move_no_mean_and_are_not_trained_on(tmp_path):
    other = spoken(sentence(4, 1), 1)
    plain = utterances(tmp_path, a=CLEAN, b=other)
    padded = [plain[0], *utterances(tmp_path, c=np.pad(other, 5 * RATE), d=np.zeros(9 * RATE))]
    before, after = (
        [static for _, static in extract_all(each, FrontEnd.of(MFCC), NoiseSettings(), CPU)]
        for each in (plain, padded)
    )
    raw = [static_features(torch.from_numpy(each), RATE, MFCC) for each in (CLEAN, other)]
    torch.testing.assert_close(before[0], raw[0] - torch.cat(raw).mean(0), atol=1e-3, rtol=0)
    torch.testing.assert_close(after[0], before[0], atol=0.5, rtol=0)
    assert abs(len(after[1]) - len(before[1])) < 8


def test_a_narrow_corpus_is_told_its_sample_rate(tmp_path):
    narrow = resampling.resample(torch.from_numpy(CLEAN), RATE, 8000).numpy()
    run, calls = Run(tmp_path, tmp_path, CPU), utterances(tmp_path, 8000, a=narrow, b=narrow)
    assert not static_speech(
        run, "train", calls, FrontEnd.of(FrontEndSettings(sample_rate=8000))
    ).bands
    assert not run.notes
    assert static_speech(run, "train", calls, FrontEnd.of(MFCC)).bands["a"].high == 18
    assert run.notes[0].endswith("(2): a, b") and "features.sample_rate=8000" in run.notes[1]


def test_denoising_keeps_the_speech_and_makes_pauses_alike():
    clean, noisy = (
        energies_of(torch.from_numpy(samples), RATE, MFCC)
        for samples in (CLEAN, CLEAN + hiss(len(CLEAN) / RATE, 0.002))
    )
    quiet, loud = (without_noise(each, np.ones(len(each), bool)) for each in (clean, noisy))
    before, after = (noisy / clean)[:25].log().mean(), (loud / quiet)[:25].log().mean()
    assert 0 < after < 0.2 * before
    peaks = clean > 100 * noisy[:25].mean(0)
    assert (loud / clean)[peaks].log().abs().mean() < 0.15


def test_autocast_does_not_reach_the_features():
    samples = torch.from_numpy(CLEAN)
    expected = static_features(samples, 22050, MFCC)
    with torch.autocast("cpu"):
        assert torch.equal(static_features(samples, 22050, MFCC), expected)


def test_a_torchaudio_that_does_not_load_gets_one_line(monkeypatch, tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise RuntimeError('Other CUDA versions. Why\\nso')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in [name for name in sys.modules if name.startswith("torchaudio")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(InputError, match="^torchaudio.*does not load.*Other CUDA versions$"):
        resampling.resample(torch.ones(9), 7, 5)
