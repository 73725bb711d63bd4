from dataclasses import replace

import pytest
import torch
from toy_recognizers import MONOPHONES, spoken

from sgmm.hmm.topology import Vocabulary
from sgmm.language.formats.lexicon import Lexicon, Pronunciation
from sgmm.models.gmm import single_gaussians
from sgmm.recipes.run import Run
from sgmm.recipes.stages.gradient import with_network
from sgmm.recipes.stages.systems import System
from sgmm.training.gradient.network import NetworkSettings

SETTINGS = NetworkSettings(epochs=15, width=32, rank=16, layers=2, learning_rate=0.01)


def blurred(seed):
    """Noisy enough that one frame says little, and far from zero mean and unit variance."""
    source, generator = spoken({"one": 0.0}, 40, seed), torch.Generator().manual_seed(seed)
    features = source.speech.features
    stored = [
        (50 + 10 * (features[index] + 3 * torch.randn(90, 6, generator=generator))).numpy()
        for index in range(len(features))
    ]
    return replace(source, speech=replace(source.speech, features=replace(features, stored=stored)))


def accuracy(model, source):
    frames, states = source.data.batch(range(40))
    known = torch.from_numpy(source.data.state_counts(model.num_states) > 0)
    return float((model(frames).where(known, -torch.inf).argmax(1) == states).float().mean())


@torch.no_grad()
def test_context_helps_on_unseen_speech_and_new_weights_need_no_training(tmp_path):
    train, dev, cpu = blurred(0), blurred(1), torch.device("cpu")
    system = System(single_gaussians(train.data, MONOPHONES.tree.num_states), train)
    run, again = Run(tmp_path, tmp_path, cpu), Run(tmp_path, tmp_path, cpu)
    model = with_network(run, system, dev, SETTINGS).model
    assert accuracy(model, dev) > accuracy(system.model, dev) + 0.1
    curves = {name for stage in run.stages.values() for name in stage.record.curves}
    assert {"network/dev_cross_entropy", "network_mmi/dev_mmi"} <= curves
    lighter = with_network(again, system, dev, replace(SETTINGS, weight=0.1)).model
    assert again.computed == [] and lighter.network_weight == 0.1


@pytest.mark.parametrize(
    ("word", "phone", "ignored"),
    [("word", "a", [3, 4, 5]), ("word", "SPN", []), ("<unk>", "SPN", [3, 4, 5])],
)
def test_noise_is_trained_on_only_if_a_word_is_spelled_with_it(word, phone, ignored):
    words = Vocabulary(Lexicon({word: [Pronunciation((phone,))]}))
    assert replace(MONOPHONES, vocabulary=words).unknown_word_states == ignored
