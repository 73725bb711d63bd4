import numpy as np
import pytest

from scripts.benchmark import padding
from sgmm import Recognizer

pytestmark = pytest.mark.filterwarnings("ignore::sgmm.InputWarning")


def test_padding_has_its_length_and_level():
    samples = padding.padded(np.ones(10, np.float32), 8000, (2, -40))
    assert (samples[16000:-16000] == 1).all() and len(samples) == 32010
    assert samples[:16000].std() == pytest.approx(0.01, rel=0.05)


def test_zeros_move_no_word_and_cost_no_single_one(trained, tiny_corpus):
    recognizer, clips, zeros = Recognizer.load(trained, "cpu"), tiny_corpus.test[:2], [(3, -np.inf)]
    assert padding.times(recognizer, clips, zeros).count(" 0 of ") == 2
    rows = padding.words(recognizer, clips, zeros).splitlines()[-2:]
    plain, padded = (float(row.split("|")[2]) for row in rows)
    assert padded >= plain > 0
