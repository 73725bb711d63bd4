"""Recognizers that were stored with options which have since gone."""

import json

import pytest
import tones

from sgmm import Recognizer


@pytest.mark.parametrize(
    ("group", "keys"),
    [
        ("search", {"least_errors": True}),
        ("adaptation", {"methods": ["cmllr"], "utterance_prior": 100.0}),
        ("adaptation", {"prior": 1000.0}),
    ],
)
def test_it_still_recognises(group, keys, tmp_path):
    tones.recognizer().save(tmp_path)
    manifest = json.loads((path := tmp_path / "recognizer.json").read_text())
    path.write_text(json.dumps(manifest | {group: (manifest[group] or {}) | keys}))
    words = tones.sentence(5, 0)
    assert Recognizer.load(tmp_path, "cpu").transcribe(tones.spoken(words)).split() == words
