"""Recognizers on an encoder, and on ready-made features."""

import json
import shutil

import numpy as np
import pytest
import torch
from archives import write_archive
from encoders import saved_encoder
from running import QUICK, TINY

from sgmm import InputError, Recognizer
from sgmm.cli import main
from sgmm.corpus.formats.audio import read_audio
from sgmm.features.pipeline import FrontEnd
from sgmm.features.pretrained import load_network
from sgmm.features.settings import FrontEndSettings
from sgmm.recipes.config import CompactSchema, TrainConfig
from sgmm.recipes.run import Run
from sgmm.recipes.sizes import sizes_for
from sgmm.recipes.stages.reduction import with_reduction
from sgmm.recipes.stages.transforms import LdaSettings


def last_line(workspace, folder, capsys, *keys):
    capsys.readouterr()
    assert main(workspace.arguments("train", folder, *QUICK, *keys)) == 1
    return capsys.readouterr().err.splitlines()[-1]


@pytest.fixture(scope="module")
def run(workspace, tmp_path_factory):
    root = tmp_path_factory.mktemp("encoded")
    saved_encoder(root / "encoder", d_model=48)
    keys = ["features.kind=encoder", f"features.encoder={root / 'encoder'}", "decode_test=false"]
    keys += ["features.components=44", "recipe=best"]
    results = workspace.train(root / "compact", *keys, "model.gaussians=8")
    assert results["config"]["search"]["lm_weight"] == 24
    # A random network's frames say little, so they need a larger model and a lower weight.
    workspace.train(root / "run", *keys, "model=gmm", "search.lm_weight=12")
    return root / "run"


def test_it_does_what_other_recognizers_do(run, workspace, trained, tiny_corpus, tmp_path):
    own, usual = Recognizer.load(run, "cpu"), Recognizer.load(trained, "cpu")
    errors = []
    for clip in tiny_corpus.train[:5]:
        ours, theirs = (each.align(clip.source, " ".join(clip.words)) for each in (own, usual))
        errors += [abs(a.end - b.end) for a, b in zip(ours, theirs, strict=True)]
    assert np.median(errors) < 0.06
    listed = own.customize(
        phrases=[" ".join(each.words) for each in tiny_corpus.train[:5]], sensitivity=1
    )
    samples, rate = read_audio(clip.source)
    stream = listed.stream(rate)
    stream.feed(samples)
    assert stream.finish() == listed.transcribe(clip.source) == " ".join(clip.words)
    assert own.transcribe(np.zeros(100)) == own.transcribe(np.zeros(32000)) == ""

    keys = [*TINY, f"recognizer={run}", "decode_test=false", "adaptation=cmllr"]
    assert workspace.run("quantize", tmp_path, *keys)["dev"]["wer"] < 80
    assert Recognizer.load(tmp_path, "cpu").front_end.extractor.dim == 44


def test_a_model_that_starts_from_another_keeps_its_components(run, workspace, tiny_corpus):
    donor = Recognizer.load(run, "cpu").front_end
    job = Run(run, workspace.cache, torch.device("cpu"))
    own, shared = (
        with_reduction(job, FrontEnd.of(donor.settings), tiny_corpus.dev, each).extractor
        for each in (None, donor)
    )
    assert own.identity() != shared.identity() == donor.extractor.identity()


def test_gradients_reach_the_encoder(run, tiny_corpus):
    own = Recognizer.load(run, "cpu")
    network, path = own.front_end.extractor.network, tiny_corpus.train[0].source
    assert not own.frames(path).requires_grad
    network.requires_grad_()
    own.model(own.frames(path)).logsumexp(1).sum().backward()
    assert network.first.weight.grad.abs().sum() > 0


def test_the_encoder_may_move_but_not_change(run, tmp_path):
    folder = shutil.copytree(run / "recognizer", tmp_path / "recognizer")
    manifest = json.loads((folder / "recognizer.json").read_text())
    manifest["features"]["encoder"] = str(tmp_path / "moved")
    (folder / "recognizer.json").write_text(json.dumps(manifest))
    saved_encoder(tmp_path / "moved", d_model=48)
    Recognizer.load(folder, "cpu")
    saved_encoder(tmp_path / "moved", seed=1, d_model=48)
    with pytest.raises(InputError, match="its weights have the hash"):
        Recognizer.load(folder, "cpu")


def test_whisper_tiny_trains_and_transcribes(workspace, tiny_corpus, tmp_path):
    pytest.importorskip("transformers", reason="needs the extra 'encoder'")
    try:
        load_network("openai/whisper-tiny", None)
    except InputError as error:
        if "hub did not give it" not in str(error):
            raise
        pytest.skip(f"needs a network to fetch Whisper tiny: {error}")
    keys = ["features.kind=encoder", "features.encoder=openai/whisper-tiny", "decode_test=false"]
    assert workspace.train(tmp_path, *keys)["dev"]["wer"] < 40
    clip = tiny_corpus.train[0]
    words = Recognizer.load(tmp_path, "cpu").transcribe(clip.source).split()
    assert len({*words} & {*clip.words}) > len({*clip.words}) / 2


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("features.kind=encoder", "needs features.encoder"),
        ("features.encoder=a/b", "features.encoder needs features.kind=encoder"),
        ("features.layer=2", "features.layer needs features.kind=encoder"),
    ],
)
def test_a_key_that_nothing_would_read_is_refused(key, cause, workspace, tmp_path, capsys):
    assert cause in last_line(workspace, tmp_path, capsys, *TINY, key)


def ready_made(folder, dim):
    """Each word is two phones, and each phone a level."""
    random, levels = np.random.default_rng(0), {"up": [0, 4, 8, 0], "down": [0, -4, -8, 0]}
    words = {f"u{n:02}": [*levels][n % 2] for n in range(24)}
    matrices = {
        name: (np.repeat(levels[word], 12)[:, None] + random.normal(size=(48, dim))).astype("f4")
        for name, word in words.items()
    }
    folder.mkdir()
    write_archive(folder / "feats.ark", matrices, scp=folder / "feats.scp")
    (folder / "text").write_text("".join(f"{name} {word}\n" for name, word in words.items()))
    (folder / "lexicon").write_text("up a b\ndown c d\n")
    keys = ["data=kaldi", f"data.train={folder}", f"data.lexicon={folder / 'lexicon'}"]
    return matrices, [*keys, "features.normalize=none"]


def test_a_recognizer_of_ready_made_features_takes_them(workspace, tmp_path):
    matrices, keys = ready_made(tmp_path / "data", 5)
    workspace.run("train", tmp_path / "run", *QUICK, *keys, "model=gmm")
    own = Recognizer.load(tmp_path / "run", "cpu")
    assert own.transcribe(matrices["u00"]) == "up"
    assert own.transcribe(torch.from_numpy(matrices["u01"])) == "down"
    for wrong in (np.zeros(16000, "f4"), matrices["u00"][:, :4]):
        with pytest.raises(InputError, match=r"give it an array \[T, 5\]"):
            own.transcribe(wrong)


def test_features_too_wide_for_lda_are_refused_before_training(workspace, tmp_path, capsys):
    keys, own = ready_made(tmp_path / "data", 768)[1], workspace.emptied(tmp_path)
    line = last_line(own, tmp_path / "run", capsys, *keys, "lda.dim=40")
    assert "would get 2304: give lda.context=0 features.deltas=0" in line
    assert not [*own.cache.glob("stages/monophones*")]


@pytest.mark.parametrize("seconds", [1800, 19_000])
@pytest.mark.parametrize("dim", [64, 128, 768])
def test_wide_features_leave_the_model_its_gaussians(seconds, dim):
    config = TrainConfig(model=CompactSchema(), lda=LdaSettings(context=0))
    extractors = (FrontEnd.of(FrontEndSettings(), each).extractor for each in (13, dim))
    narrow, wide = (sizes_for(seconds, 41, each, config) for each in extractors)
    assert wide["model.gaussians"] > 0.7 * narrow["model.gaussians"]
    assert (2 * wide["gradient.context"] + 1) * dim <= max(dim, 400)
