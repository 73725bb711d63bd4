"""Training, adaptation and selection on the pretend device, where a misplaced tensor raises."""

import pytest
from pretend_device import Misplaced, pretend_device

from sgmm.features.aligned import Aligned, Batch
from sgmm.selection.methods import METHODS

BRIEF = "device=cuda", "tune=false", "decode_test=false"
RECIPES = {
    "default": ["recipe=best"],
    "nested": ["model.nested=true", "gradient.epochs=1", "gradient.warp=0.1"],
    "full": ["model=full", "lda.dim=12", "sat=true", "adaptation=thorough", "gradient.epochs=1"],
    "tied": ["model=tied", "selection=pruning"],
    "robust": ["robust=true", "gradient.epochs=0.1"],
    "integrated": ["model=integrated", "quantization.scheme=multi", "adaptation=incremental"],
}
UTTERANCES = 2
# These step through the frames. The benchmark's test runs their torch forms on the device.
FUSED = "score_own_states", "best_paths", "loop_posteriors"


@pytest.fixture(scope="module")
def few(tiny_corpus, tmp_path_factory):
    """The keys for a small test set, since every operation here passes through Python."""
    folder, chosen = tmp_path_factory.mktemp("few"), tiny_corpus.test[:UTTERANCES]
    for name, form in {"wav.scp": "{0.source}", "utt2spk": "{0.speaker}", "text": "{1}"}.items():
        lines = [f"{each.id} {form.format(each, ' '.join(each.words))}\n" for each in chosen]
        (folder / name).write_text("".join(lines), "utf-8")
    return "data=kaldi", f"data.test={folder}"


@pytest.mark.parametrize("name", RECIPES)
def test_training(name, workspace, tmp_path, capsys):
    with pretend_device(FUSED) as device:
        results = workspace.train(tmp_path, *BRIEF, *RECIPES[name])
    assert results["dev"]["wer"] < 90
    assert 0 < device.waits.total() < device.launches.total() / 4
    assert capsys.readouterr().err.count("so torch runs instead") <= 1


@pytest.mark.parametrize(
    "key",
    [*(f"selection={name}" for name in METHODS if name != "none"), "adaptation=sva"],
)
def test_evaluation_agrees_with_the_cpus(key, workspace, trained, few, tmp_path):
    keys = f"recognizer={trained}", *few, key, *["selection.codewords=8"] * ("vq" in key)
    expected = workspace.run("evaluate", tmp_path / "cpu", *keys)
    with pretend_device(FUSED) as device:
        found = workspace.run("evaluate", tmp_path / "cuda", *keys, "device=cuda")
    assert found["errors"] == pytest.approx(expected["errors"], abs=2)
    assert any(line.startswith("ops/") for line in device.launches)


def test_a_planted_misplacement_fails_training(workspace, tmp_path, monkeypatch):
    def forgetful(self, number, shard=Aligned.shard):
        frames, states = shard(self, number)
        return Batch(frames, states.cpu())

    monkeypatch.setattr(Aligned, "shard", forgetful)
    with pretend_device(), pytest.raises(Misplaced):
        workspace.emptied(tmp_path).train(tmp_path / "run", *BRIEF)
