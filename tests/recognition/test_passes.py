"""Every kind of recognizer takes the same way from audio to words, whoever asks."""

import re

import numpy as np
import pytest
import torch
from builders import noise, vocabulary
from toy_recognizers import recognizer, spoken

from sgmm import Recognizer
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import NgramGraph
from sgmm.hmm import beam_search
from sgmm.language.language_model import estimate_ngrams
from sgmm.models.hybrid import Hybrid, Network
from sgmm.recipes.config import AdaptationConfig, CommonConfig
from sgmm.recipes.plan import as_configured

NETWORK = ["robust=true"]
# A quick run leaves a network all but untrained.
TAUGHT = "quick=false network.epochs=40 network.layers=2 network.width=32 gradient.batch_frames=768"
TAUGHT += " baseline.iterations=4 baseline.gaussians=300 baseline.sat_rounds=1 gradient.checks=1"
GRADIENT = ["gradient.epochs=0.1", "model.gaussians=4"]


@pytest.fixture(scope="module")
def strangers(tiny_corpus, tmp_path_factory):
    """A table in which each utterance has a speaker of its own, and the recordings."""
    table, clips = tmp_path_factory.mktemp("strangers") / "test.csv", tiny_corpus.test[:5]
    rows = [f"{each.source},s{n},{' '.join(each.words)}" for n, each in enumerate(clips)]
    table.write_text("\n".join(["audio,speaker,text", *rows]))
    return table, [each.source for each in clips]


@pytest.mark.parametrize(
    ("keys", "parts"),
    [
        ([], ""),
        (["model=gmm", "sat=true"], "adaptation"),
        (["adaptation=cmllr_sva", "selection=ubm"], "adaptation selection"),
        (
            ["model=full", "adaptation=thorough", "gradient.epochs=0.1"],
            "adaptation",
        ),
        (["selection=gms"], "selection"),
        (["selection=vq"], "selection"),
        (["quantization.scheme=5m3v"], ""),
        (NETWORK, ""),
        ([*NETWORK, "quantization.scheme=5m3v", "aware_epochs=0.1"], ""),
    ],
)
def test_evaluate_and_transcribe_give_the_same_words(keys, parts, workspace, strangers, tmp_path):
    (table, recordings), run, scored = strangers, tmp_path / "run", tmp_path / "scored"
    workspace.train(run, *keys, "decode_test=false", "tune=false")
    workspace.run("evaluate", scored, f"recognizer={run}", "data=table", f"data.test={table}")
    stored = Recognizer.load(run, "cpu")
    assert [name for name in ("adaptation", "selection") if getattr(stored, name)] == parts.split()
    found = re.findall(r"(.*?) ?\(.*\)\n", (scored / "test.hyp.trn").read_text())
    assert any(found) and found == [stored.transcribe(each) for each in recordings]


@pytest.mark.parametrize(
    "keys",
    [
        ["gradient.warp=0.1"],
        ["gradient.context=5", "recipe=best"],
        ["model.dim=20"],
        ["init={trained}", "model.gaussians=null"],
        ["gradient.learn_transform=true", *NETWORK, *TAUGHT.split()],
    ],
)
def test_adaptive_training_goes_with_the_other_methods(keys, workspace, trained, tmp_path):
    keys = [key.format(trained=trained) for key in keys]
    results = workspace.train(
        tmp_path, "sat=true", *GRADIENT, *keys, "decode_test=false", "tune=false"
    )
    stored, config = Recognizer.load(tmp_path, "cpu"), results["config"]
    assert {"speaker_transforms", "gradient"} <= {*results["seconds"]}
    assert stored.adaptation.methods == ["cmllr"] and stored.model.dim == (
        config["model"]["dim"] or 39 + config["robust"]
    )
    assert stored.front_end.context >= config["gradient"]["context"]
    assert results["dev"]["wer"] < 70


@pytest.mark.parametrize(("recipe", "own"), [("plain", "state"), ("best", "phone")])
def test_the_recipe_says_whose_doubt_counts_and_a_recognizer_keeps_it(
    recipe, own, workspace, tmp_path
):
    keys = "model=gmm", "adaptation=cmllr", "decode_test=false", "tune=false"
    workspace.train(tmp_path, f"recipe={recipe}", *keys)
    stored = Recognizer.load(tmp_path, "cpu")

    def evaluated(**keys):
        config = CommonConfig(adaptation=AdaptationConfig(**keys))
        return as_configured(stored, config).adaptation.confidence_of

    assert stored.adaptation.confidence_of == evaluated(stored=True) == own
    assert evaluated(methods=["cmllr"]) == "phone"
    assert all(evaluated(stored=True, confidence_of=x) == x for x in ("state", "phone"))


@pytest.mark.parametrize("keys", [["adaptation.methods=[cmllr]"], ["selection=gms"]])
def test_incremental_adaptation_goes_with_another_and_with_selection(keys, workspace, tmp_path):
    common = "model=gmm", "decode_test=false", "tune=false", *keys
    plain = workspace.train(tmp_path / "plain", *common)
    both = workspace.train(tmp_path / "both", *common, "adaptation.incremental=true")
    # Dev has 44 words, so each is over two points.
    assert "decoding" in both["computed"] and both["dev"]["errors"] <= plain["dev"]["errors"] + 8
    stored = Recognizer.load(tmp_path / "both", "cpu")
    assert stored.adaptation.incremental and (stored.adaptation.methods or stored.selection)


@torch.no_grad()
def test_the_search_gives_a_model_the_context_that_it_declares(monkeypatch):
    base, frames = recognizer(), spoken({"one": 0.0}).data.whole().frames
    shapes = (4, 5 * base.model.dim + 1), (0, 4, 5), (3, 5), (base.model.num_states, 4)
    hybrid = Hybrid(base.model, Network(*(noise(*each) for each in shapes)), 2, 7, 1.0, 1.0)
    blocks, consume = [], beam_search.Search.consume
    monkeypatch.setattr(beam_search, "SCORED_FRAMES", 100)
    monkeypatch.setattr(
        beam_search.Search, "consume", lambda s, x: blocks.append(x) or consume(s, x)
    )
    base.decoder.decode(hybrid, frames)
    assert len(blocks) == 8
    torch.testing.assert_close(torch.cat(blocks), hybrid(frames), atol=1e-3, rtol=1e-5)


@torch.no_grad()
def test_words_that_sound_alike_are_chosen_alike_by_every_answer():
    base, words = recognizer(), vocabulary(a="a", ah="a", b="b", be="b", bee="b", c="c")
    model = estimate_ngrams([[*words.lexicon.pronunciations]], 1)
    graph = NgramGraph.of(words.lexicon, words.phones, model)
    decoder = Decoder(base.decoder.hmm, graph, base.decoder.settings).with_graph(graph)
    for frames in map(torch.from_numpy, spoken({"one": 0.0}, 12).speech.features.stored):
        best, lattice = (
            decoder.decode(base.model, frames).words,
            decoder.lattice(base.model, frames),
        )
        assert decoder.confident(lattice)[0] == best
        sentences = [lattice.labels(path) for path in lattice.paths()]
        assert decoder.spelled(sentences[0]) == best
        assert len(np.unique([*map(str, sentences)])) == len(sentences)
