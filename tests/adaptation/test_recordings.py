"""A recognizer that adapts to each recording by itself."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from running import results_in
from toy_recognizers import recognizer, spoken

from sgmm import InputError, Recognizer
from sgmm.features.feature_set import FeatureSet
from sgmm.models.transformed import Transformed
from sgmm.recognition.passes import Adaptation, Passes


@torch.no_grad()
def test_a_shifted_speaker_is_recognised_better_after_adapting_to_the_recording():
    base, speech = recognizer(), spoken({"new": 1.6}, 14, seed=3)
    frames, states = speech.data.whole()
    adaptive = replace(base, adaptation=Adaptation(["cmllr"], cmllr_prior=20.0, rounds=2))
    passes = Passes(adaptive, FeatureSet(["all"], ["new"], [frames.numpy()]), [None])
    adapted = passes.scorers(passes.adapt())(0)
    wrong = [
        np.mean(base.decoder.decode(model, frames).states != states.numpy())
        for model in (adapted, base.model)
    ]
    assert wrong[0] < 0.5 * wrong[1]


def test_adaptive_training_gives_such_a_recognizer(workspace, trained, tiny_corpus, tmp_path):
    workspace.train(tmp_path, "model=gmm", "sat=true", "adaptation=cmllr", "decode_test=false")
    stored, audio = Recognizer.load(tmp_path, "cpu"), tiny_corpus.test[0].source
    assert stored.adaptation == Adaptation(["cmllr"], passes=1)
    assert Recognizer.load(trained, "cpu").adaptation is None
    assert isinstance(stored._listen(audio, None)[0], Transformed)
    plain = replace(stored, adaptation=None)
    assert stored.nbest(audio, 1)[0].acoustic > plain.nbest(audio, 1)[0].acoustic
    assert stored.transcribe(np.zeros(100, np.float32)) == ""

    speaker = next(iter(results_in(tmp_path)["dev"]["by_speaker"]))
    assert stored.with_speaker(tmp_path / f"speakers/{speaker}.safetensors").adaptation is None

    path = tmp_path / "recognizer/recognizer.json"
    manifest = json.loads(path.read_text())
    manifest["adaptation"] = {"rounds": 2, "prior": 50.0, "confidence": 0.6}  # as in format 2
    path.write_text(json.dumps(manifest))
    old = Adaptation(["cmllr"], cmllr_prior=50.0, rounds=2, confidence=0.6)
    assert Recognizer.load(tmp_path, "cpu").adaptation == old
    manifest["adaptation"]["rounds"] = "many"
    path.write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"recognizer\.json"):
        Recognizer.load(tmp_path, "cpu")
