"""The encoder's frames, against transformers' own forward pass."""

import json
import os
import shutil

import numpy as np
import pytest
import soundfile
import torch
from encoders import KINDS, WIDTH, saved_encoder
from safetensors.torch import load_file, save_file
from torch.nn.functional import layer_norm

from sgmm import InputError
from sgmm.features import encoder as encoding
from sgmm.features import extractor as extracting
from sgmm.features import pretrained
from sgmm.features.extractor import MeasureStream
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings

CPU = torch.device("cpu")


def encoder(folder, **keys):
    return FrontEnd.of(FrontEndSettings("encoder", encoder=str(folder), **keys)).extractor


def sound(count, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, count).astype("f4")


def normalized(frames):
    return layer_norm(frames, (WIDTH,))


@torch.no_grad()
def test_whisper_gives_a_layer_less_its_positions(tmp_path):
    theirs, samples = saved_encoder(tmp_path).model.encoder, sound(480_000)
    from transformers import WhisperFeatureExtractor

    mel = WhisperFeatureExtractor()(samples, sampling_rate=16000, return_tensors="pt")
    hidden = theirs(mel.input_features, output_hidden_states=True).hidden_states[1][0]
    ours = encoder(tmp_path, layer=1, upsample=1).extract(torch.from_numpy(samples))
    expected = normalized(hidden - theirs.embed_positions.weight)
    torch.testing.assert_close(ours, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("kind", KINDS[1:])
@torch.no_grad()
def test_the_wav2vec_family_gives_a_layer(kind, tmp_path):
    theirs, samples = saved_encoder(tmp_path, kind).base_model, torch.from_numpy(sound(9000))
    scaled = (samples - samples.mean()) / samples.std(correction=0)
    hidden = theirs(scaled[None], output_hidden_states=True).hidden_states[3][0]
    ours = encoder(tmp_path, upsample=1)
    torch.testing.assert_close(ours.extract(samples), normalized(hidden), atol=2e-3, rtol=0)
    assert ours.frame_shift == 0.02 and ours.frame_offset == pytest.approx(0.0025, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_gives_what_each_recording_does(kind, tmp_path, monkeypatch):
    saved_encoder(tmp_path, kind)
    ours = encoder(tmp_path)
    waveforms = [(sound(count), rate) for count, rate in ((9000, 16000), (0, 8000), (2777, 8000))]
    alone = ours.measure_all(waveforms, CPU)
    monkeypatch.setattr(encoding, "utterance_batches", lambda lengths, *_: [[1, 0]])
    torch.testing.assert_close(ours.measure_all(waveforms, CPU), alone, atol=1e-3, rtol=0)
    assert [len(each) for each in alone] == pytest.approx([56, 0, 34], abs=2)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("count", [9600, 9601, 9999, 18_000, 100_123])
def test_windows_files_and_streams_keep_every_frame_in_its_place(
    kind, count, tmp_path, monkeypatch
):
    """With no layers and no level to go by, a frame depends only on the samples near it."""
    saved_encoder(tmp_path, kind, feat_extract_norm="layer")
    (tmp_path / "preprocessor_config.json").write_text('{"do_normalize": false}')
    ours, samples, seen = encoder(tmp_path), sound(count), []
    ours.network.forward = lambda embedded, _: seen.append(embedded.shape[1]) or embedded
    whole = ours.extract(torch.from_numpy(samples))
    ours.network.most_frames = 30
    seen.clear()
    stream = MeasureStream(ours, 16000, CPU, 0.2)
    parts = [part for piece in np.array_split(samples, 7) for part in stream.feed(piece)]
    soundfile.write(tmp_path / "a.wav", samples, 16000, "FLOAT")
    monkeypatch.setattr(extracting, "BLOCK_SECONDS", 2.0)
    for found in (
        ours.extract(torch.from_numpy(samples)),
        torch.cat([*parts, stream.finish()]),
        ours.measure_file(tmp_path / "a.wav", CPU)[0],
    ):
        torch.testing.assert_close(found, whole, atol=1e-3, rtol=0)
    assert max(seen) <= 30
    assert sum(map(len, parts)) * ours.frame_shift >= count / 16000 - 2.05  # the lag


def test_the_reduction_keeps_the_principal_components(tmp_path):
    saved_encoder(tmp_path)
    wide, samples = encoder(tmp_path, components=5, upsample=1), torch.from_numpy(sound(64_000))
    frames = wide.extract(samples)
    reduced = wide.with_tensors(wide.learn(frames.split(70))).extract(samples)
    variances = np.linalg.eigvalsh(np.cov(frames.T))[::-1][:5]
    np.testing.assert_allclose(np.cov(reduced.T), np.diag(variances), atol=0.02)
    assert reduced.mean(0).abs().max() < 0.01


def test_bfloat16_only_rounds(tmp_path, monkeypatch):
    saved_encoder(tmp_path)
    monkeypatch.setattr("sgmm.compute.precision.has_bfloat16", lambda _: True)
    samples = torch.from_numpy(sound(8000))
    plain, halved = (encoder(tmp_path, bfloat16=x).extract(samples) for x in (False, True))
    assert halved.dtype == torch.float32 and 0 < (plain - halved).abs().mean() < 0.05


def as_pickle(folder, **more):
    torch.save(load_file(folder / "model.safetensors") | more, folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()


def as_processor(folder, **settings):
    (folder / "processor_config.json").write_text(json.dumps({"feature_extractor": settings}))


def test_weights_and_settings_are_read_in_either_form(tmp_path):
    saved_encoder(tmp_path, "wav2vec2")
    samples, usual = torch.from_numpy(sound(4000)), encoder(tmp_path)
    (tmp_path / "preprocessor_config.json").write_text('{"do_normalize": false}')
    raw = encoder(tmp_path)
    (tmp_path / "preprocessor_config.json").unlink()
    as_processor(tmp_path, do_normalize=False), as_pickle(tmp_path)
    found = encoder(tmp_path)
    assert found.weights == raw.weights == usual.weights + "-raw"
    assert torch.equal(found.extract(samples), raw.extract(samples))
    found.compare(usual.identity())  # of a recognizer that was trained without that setting
    assert torch.equal(found.extract(samples), usual.extract(samples))


def test_a_relative_folder_is_found_from_elsewhere_and_after_a_move(tmp_path, monkeypatch):
    saved_encoder(tmp_path / "project/models/own")
    monkeypatch.chdir(tmp_path / "project")
    stored = encoder("models/own").settings.encoder
    monkeypatch.chdir(tmp_path)
    assert encoder(stored).dim == WIDTH
    moved = (tmp_path / "project").rename(tmp_path / "moved")
    for name in (stored, "models/own"):
        assert pretrained.find_encoder(name, moved / "runs/1") == str(moved / "models/own")
    assert pretrained.find_encoder("someone/own", moved / "runs/1") == "someone/own"


@pytest.mark.parametrize("weights", ["model.safetensors", "pytorch_model.bin"])
def test_the_hub_is_asked_for_one_copy_of_the_weights(weights, tmp_path, monkeypatch):
    saved_encoder(hub := tmp_path / "hub")
    as_processor(hub)
    if weights.endswith("bin"):
        as_pickle(hub)
    for name in ("model.fp32-00001-of-00002.safetensors", "pytorch_model.bin", "flax_model.bin"):
        (hub / name).touch()
    (cache := tmp_path / "cache").mkdir()

    def snapshot_download(name, allow_patterns, local_files_only=False):
        for pattern in [] if local_files_only else allow_patterns:
            for file in hub.glob(pattern):
                shutil.copy(file, cache)
        return cache

    monkeypatch.setattr("huggingface_hub.snapshot_download", snapshot_download)
    assert encoder("someone/large").dim == WIDTH
    assert {*os.listdir(cache)} == {"config.json", "processor_config.json", weights}


def test_convolutions_may_not_use_tf32(tmp_path):
    saved_encoder(tmp_path)
    ours, cudnn, seen = encoder(tmp_path), torch.backends.cudnn, []

    def has_tf32():
        return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32

    ours.network.first.register_forward_hook(lambda *_: seen.append(has_tf32()))
    ours.extract(torch.from_numpy(sound(4000)))
    assert seen == [False] and has_tf32()


def without_a_weight(folder):
    weights = load_file(folder / "model.safetensors")
    del weights["model.encoder.conv1.weight"]
    save_file(weights, folder / "model.safetensors")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: (x / "model.safetensors").unlink(), "no file named model.safet"),
        (lambda x: as_pickle(x, step=print), "could run code"),
        (lambda x: (x / "processor_config.json").write_text("{"), "cannot load"),
        (lambda x: (x / "model.safetensors").write_bytes(b"cut short"), "cannot load"),
        (lambda x: (x / "config.json").write_text('{"model_type": "bert"}'), "is 'bert', not"),
        (lambda x: (x / "config.json").unlink(), "not an encoder"),
        (lambda x: x.rename(x.with_name("moved")), "no such folder"),
        (without_a_weight, "lacks 1 weights"),
    ],
)
def test_a_folder_that_is_no_encoder_is_refused(change, cause, tmp_path):
    saved_encoder(folder := tmp_path / "encoder")
    change(folder)
    with pytest.raises(InputError, match=cause):
        encoder(folder)


def test_an_encoder_of_another_rate_opens_but_is_not_trained_on(tmp_path):
    saved_encoder(tmp_path)
    as_processor(tmp_path, sampling_rate=8000)
    opened = encoder(tmp_path)
    with pytest.raises(InputError, match="takes 8000 Hz"):
        opened.learn([])


def test_code_that_comes_with_an_encoder_is_not_run(tmp_path):
    saved_encoder(tmp_path)
    (tmp_path / "own.py").write_text("raise SystemExit('it ran')")
    config = json.loads((tmp_path / "config.json").read_text())
    config["auto_map"] = {"AutoConfig": "own.Config", "AutoModel": "own.Model"}
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert encoder(tmp_path).dim == WIDTH
    with pytest.raises(InputError, match="layer must be from 1 to 2"):
        encoder(tmp_path, layer=3)
