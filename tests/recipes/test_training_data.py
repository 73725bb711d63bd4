"""What training hears, and what it depends on."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from running import Workspace
from tones import NAMES, RATE, sentence, spoken
from toy_recognizers import MONOPHONES

from sgmm import Recognizer
from sgmm.corpus.noise import add_noise
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.hmm.topology import Vocabulary
from sgmm.language.lexicon import Lexicon, Pronunciation

TRAINING = {"features", "monophones", "alignment", "tree", "triphones", "selector"}


def write_lexicon(root, *extra):
    lines = [f"{name} {' '.join(name)}" for name in NAMES]
    (root / "lexicon.txt").write_text("\n".join([*extra, *lines]))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("tones")
    for seed in range(34):
        path = root / ("train" if seed < 32 else "test") / f"voice{seed // 8}" / f"clip{seed}"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path.with_suffix(".wav"), spoken(sentence(4, seed), seed), RATE)
        path.with_suffix(".txt").write_text(" ".join(sentence(4, 99 if seed == 5 else seed)))
    return root


def train(root, name, *keys, lexicon=()):
    write_lexicon(root, *lexicon)
    data = ["data=folder", f"data.root={root}", f"data.lexicon={root}/lexicon.txt"]
    small = ["model=gmm", "baseline.iterations=3", "baseline.realign_at=[1]", "search.beam=40"]
    small += ["baseline.monophone_iterations=10", "data.dev_fraction=0"]
    small += [f"baseline.{kind}gaussians=40" for kind in ("", "monophone_", "selector_")]
    return Workspace(root).run("train", root / name, *data, *small, *keys)


@pytest.fixture(scope="module")
def plain(root):
    return train(root, "plain")


def test_only_the_pronunciations_that_training_uses_retrain_it(root, plain):
    assert set(plain["computed"]) >= TRAINING
    added = train(root, "added", lexicon=["cab c a b"])
    assert added["computed"] and not TRAINING & set(added["computed"])
    assert "monophones" in train(root, "changed", lexicon=[f"{NAMES[0]} c a b"])["computed"]


def test_transcripts_that_fit_badly_can_be_left_out(root, plain):
    assert any("fit their audio badly (1)" in note and "clip5" in note for note in plain["notes"])
    results = train(root, "without", "baseline.leave_out_misfits=true")
    assert any(note.startswith("left out") and "clip5" in note for note in results["notes"])
    assert "triphones" in results["computed"] and "features" not in results["computed"]


def test_a_robust_recognizer_makes_fewer_errors_in_noise(root, plain):
    train(root, "robust", "robust=true")
    texts = [sentence(6, seed) for seed in range(50, 62)]
    noisy = [add_noise(spoken(words), str(key), 0) for key, words in enumerate(texts)]
    errors = {}
    for name in ("plain", "robust"):
        recognizer = Recognizer.load(root / name, "cpu")
        found = [recognizer.transcribe(samples).split() for samples in noisy]
        errors[name] = np.sum(ErrorCounts.of(texts, found).errors)
    assert recognizer.front_end.settings.kind == "learned"
    assert errors["robust"] < errors["plain"] / 2


@pytest.mark.parametrize(
    ("word", "phone", "ignored"),
    [("word", "a", [3, 4, 5]), ("word", "SPN", []), ("<unk>", "SPN", [3, 4, 5])],
)
def test_noise_is_trained_on_only_if_a_word_is_spelled_with_it(word, phone, ignored):
    words = Vocabulary(Lexicon({word: [Pronunciation((phone,))]}))
    assert replace(MONOPHONES, vocabulary=words).unknown_word_states == ignored
