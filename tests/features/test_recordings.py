"""Recordings as people have them: padded, gated, empty, narrow, or in odd arrays."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from builders import static_features
from tones import RATE, ROOM, hiss, recognizer, sentence, spoken

from sgmm.adaptation.narrowband import for_narrow_band
from sgmm.base.errors import InputError
from sgmm.base.notes import InputWarning, note, printed_notes
from sgmm.corpus.formats.audio import read_utterance
from sgmm.features.extractor import Band
from sgmm.features.normalization import Moments
from sgmm.features.pipeline import FrontEnd
from sgmm.features.recordings import read_recording
from sgmm.features.resampling import resample
from sgmm.features.settings import FrontEndSettings
from sgmm.models.gmm import GMM
from sgmm.models.transformed import Transformed
from sgmm.recognition.old_formats import as_trained

WORDS = sentence(6)
CLEAN, TEXT = spoken(WORDS), " ".join(WORDS)
PLAIN, CPU = FrontEnd.of(FrontEndSettings()), torch.device("cpu")
PADDINGS = {
    "zeros": np.zeros(3 * RATE, np.float32),
    "a few zeros": np.zeros(2077, np.float32),
    "a minute of zeros": np.zeros(60 * RATE, np.float32),
    "an offset": np.full(2 * RATE, 0.01, np.float32),
    "dither": hiss(2, 0.4 / 32768),
    "louder hiss": hiss(4, 8 * ROOM),
    "the same room": hiss(20, ROOM),
}
pytestmark = pytest.mark.filterwarnings("error::sgmm.base.notes.InputWarning")


def read(audio, rate=RATE, front_end=PLAIN):
    return read_recording(front_end, audio, rate, CPU)


def at_8_khz(samples):
    return resample(torch.as_tensor(samples), RATE, 8000), 8000


@pytest.mark.parametrize("gain", [1, 0.01])
def test_ordinary_audio_keeps_its_plain_frames(gain):
    samples = torch.from_numpy(gain * CLEAN)
    found = read(samples)
    assert torch.equal(found.frames, PLAIN(static_features(samples, RATE, PLAIN.settings)))
    assert found.spoken is found.frames and found.band is None


@pytest.mark.parametrize("name", PADDINGS)
def test_padding_changes_neither_the_words_nor_their_frames(name):
    padding = PADDINGS[name]
    padded = np.concatenate([padding[: len(padding) // 160 * 160], CLEAN, padding])
    assert recognizer().transcribe(padded) == TEXT
    frames, clean = read(padded).frames, read(CLEAN).frames
    assert len(frames) == (len(padded) - 400) // 160 + 1
    moved = frames[len(padding) // 160 :][: len(clean)] - clean
    # With the padding in the mean, the first cepstrum would move by 5 to 100.
    assert moved[30:-30].abs().max() < 1.5


@pytest.mark.parametrize("seconds", [0.3, 0.6, 5])
@pytest.mark.parametrize("level", [0, ROOM / 10, 10 * ROOM])
def test_padding_leaves_the_frames_that_are_searched_and_the_times(seconds, level):
    tight = CLEAN[4000:-4080]
    padded = np.concatenate([hiss(seconds, level), tight, hiss(seconds, level, 2)])
    found, expected = read(padded), read(tight).frames
    assert abs(len(found.spoken) - len(expected)) <= 2  # A frame on the join may go either way.
    assert (found.frames[round(100 * seconds) :][: len(expected)] - expected)[
        6:-6
    ].abs().max() < 0.5
    after, before = (recognizer().align_phones(each, TEXT) for each in (padded, tight))
    times = [[word[1:] for word in each.words] for each in (after, before)]
    np.testing.assert_allclose(np.array(times[0]) - seconds, times[1], atol=0.04)
    assert len(after.labels) == len(found.frames) and not after.notes()
    assert [after.states[0].start, after.states[-1].end] == pytest.approx(
        [0, len(padded) / RATE], abs=0.02
    )


def test_padding_is_not_the_room_that_a_words_edges_are_judged_against():
    noisy = (CLEAN + hiss(len(CLEAN) / RATE, 10 * ROOM))[4160:-4240]
    padded = np.pad(noisy, RATE)
    after, before = ([x[1:] for x in recognizer().align(each, TEXT)] for each in (padded, noisy))
    np.testing.assert_allclose(np.array(after) - 1, before, atol=0.005)


def test_no_flicker_of_a_long_noise_is_taken_for_the_start_of_a_word():
    word = CLEAN[5200:9200]
    for seed in range(12):
        padded = np.concatenate([hiss(30, 10 * ROOM, seed), word, hiss(30, 10 * ROOM, seed + 50)])
        assert abs(len(read(padded).spoken) - len(read(word).frames)) <= 4


def test_a_rooms_quiet_is_a_small_part_of_a_short_recordings_mean():
    words = CLEAN[4800:15400]
    found = read(np.concatenate([hiss(0.7, ROOM), words, hiss(0.7, ROOM, 2)]))
    assert found.counted[70:136].all() and found.counted.sum() < 110


@pytest.mark.parametrize("gain", [1, 0.05])
def test_one_word_is_not_normalised_by_its_own_phones_alone(gain):
    static = static_features(torch.from_numpy(spoken(sentence(40))), RATE, PLAIN.settings)
    front_end, word = replace(PLAIN, usual=Moments.of(static)), gain * CLEAN[4800:9200]
    expected = static_features(torch.from_numpy(word / gain), RATE, PLAIN.settings) - static.mean(0)
    errors = [(read(word, RATE, x).frames[:, :13] - expected).norm() for x in (front_end, PLAIN)]
    assert errors[0] < 0.5 * errors[1]


def test_a_long_pause_between_sentences_is_kept_out_of_the_mean():
    short, long = (np.concatenate([CLEAN, hiss(seconds, ROOM), CLEAN]) for seconds in (0.1, 30))
    assert (read(long).frames[30:200] - read(short).frames[30:200]).abs().max() < 1
    assert recognizer().transcribe(long) == f"{TEXT} {TEXT}"


@pytest.mark.parametrize("leak", [0, 0.003])
def test_a_noise_gate_gives_the_clean_words(leak):
    blocks = CLEAN.reshape(-1, 160)
    gated = (blocks * np.where(blocks.std(1, keepdims=True) > 5 * ROOM, 1, leak)).ravel()
    assert recognizer().transcribe(gated) == TEXT
    lowest = [float(read(each).frames[:, 0].min()) for each in (gated, CLEAN)]
    assert lowest[0] > lowest[1] - 12  # Unfilled, zeros lie 70 below.


@pytest.mark.parametrize(
    "samples",
    [np.zeros(3 * RATE), np.zeros(800), hiss(3, 1e-3), hiss(40, 0.2), np.pad(hiss(2, 0.01), RATE)],
    ids=["zeros", "a blip", "hiss", "a roar", "hiss amid zeros"],
)
def test_silence_and_hiss_give_no_words_and_a_note(samples):
    with pytest.warns(InputWarning, match="no speech"):
        assert recognizer().transcribe(samples) == ""
        frames = recognizer().frames(samples)
    assert frames[:, 0].max() < -15  # where pauses are, and not at the mean of speech


@pytest.mark.parametrize(
    "keys",
    [{"kind": "plp"}, {"normalize_variance": True}, {"denoise": True}, {"normalize": "running"}]
    + [{"normalize": "none"}, {"sample_rate": 8000, "mel_bins": 3, "cepstra": 2}],
    ids=str,
)
def test_every_front_end_survives_any_audio(keys):
    warnings.simplefilter("ignore", InputWarning)
    front_end = FrontEnd.of(FrontEndSettings(**keys))
    click = np.pad(np.ones(3, np.float32), 4000)
    for samples in (CLEAN[:0], CLEAN[:400], CLEAN[4000:5500], click, np.pad(CLEAN, RATE)):
        for rate in (RATE, 4000):
            frames = read(samples, rate, front_end).frames
            assert frames.isfinite().all() and frames.shape[1] == 3 * front_end.settings.cepstra


def test_frames_are_differentiable_in_the_samples():
    samples = torch.from_numpy(np.pad(CLEAN, RATE)).requires_grad_()
    read(samples).frames.square().sum().backward()
    assert samples.grad.isfinite().all() and samples.grad[RATE:-RATE].abs().sum() > 0


@pytest.mark.parametrize("upsampled", [False, True])
def test_narrow_audio_gets_a_note_and_its_words(upsampled, tmp_path):
    samples, rate = at_8_khz(CLEAN)
    if upsampled:
        samples, rate = resample(samples, rate, 44100), 44100
    soundfile.write(tmp_path / "call.wav", samples.numpy(), rate)
    with pytest.warns(InputWarning, match=r"call.wav: .*narrower than the model.* 4000 Hz"):
        assert recognizer().transcribe(tmp_path / "call.wav") == TEXT


def test_a_narrowed_model_cares_less_for_the_missing_band():
    with pytest.warns(InputWarning, match="narrower"):
        narrow = read(*at_8_khz(CLEAN))
    model, wide = recognizer().model, read(CLEAN).frames
    assert narrow.band.high == 18 and for_narrow_band(model, PLAIN, None) is model

    def change(model):
        scores = model(wide)
        return (model(narrow.frames) - scores).gather(1, scores.argmax(1)[:, None]).abs().mean()

    assert change(for_narrow_band(model, PLAIN, narrow.band)) < 0.3 * change(model)
    adapted = for_narrow_band(Transformed(model, torch.eye(39, 40)), PLAIN, Band(0, 18))
    torch.testing.assert_close(
        adapted(wide), for_narrow_band(model, PLAIN, Band(0, 18))(wide), rtol=1e-3, atol=1e-2
    )


@pytest.mark.parametrize("is_narrow", [False, True])
def test_an_old_recognizer_trained_on_narrow_audio_hears_it_as_before(is_narrow, tiny_corpus):
    def plain(samples, rate):
        return PLAIN(static_features(samples, rate, PLAIN.settings))

    clips = [read_utterance(each) for each in tiny_corpus.train[::4][:25]]
    rate = 8000 if is_narrow else RATE
    clips = [resample(torch.from_numpy(samples), own, rate) for samples, own in clips]
    means = torch.cat([plain(each, rate) for each in clips])[::10]
    model = GMM.of_one_state(torch.zeros(len(means)), means, means.var(0).log().expand_as(means))
    front_end = as_trained(PLAIN, model)
    assert front_end.settings.extend_band != is_narrow
    assert torch.equal(read(clips[0], rate, front_end).frames, plain(clips[0], rate))


def test_integers_are_read_at_the_scale_that_they_fill():
    values = (CLEAN * 32768).round().astype(np.int16)
    expected = read(
        values / 32768, front_end=(raw := FrontEnd.of(FrontEndSettings(normalize="none")))
    )
    for samples in (
        values,
        values.astype(">i2"),
        values.astype(np.int32),
        np.array(values.tolist()),
        values.astype(np.int32) << 16,
        values.astype(np.int64) << 48,
        torch.from_numpy(np.stack([values, values], 1)).long(),
    ):
        assert torch.equal(read(samples, front_end=raw).frames, expected.frames)
    assert recognizer().transcribe(np.array(values.tolist())) == TEXT


@pytest.mark.parametrize("audio", [np.zeros((2, 2, 800)), np.ones(800, bool), ["a"], [np.nan] * 9])
def test_what_is_no_waveform_is_refused(audio):
    with pytest.raises(InputError):
        read(audio)


def test_notes_are_printed_once_and_other_warnings_are_left_alone(capsys):
    with pytest.warns(RuntimeWarning), printed_notes():
        note("narrow", "a.wav")
        note("narrow", "a.wav")
        warnings.warn("other", RuntimeWarning, stacklevel=1)
    assert capsys.readouterr().err == "note: a.wav: narrow\n"
