import numpy as np
import torch
from builders import normal

from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.tree import Tree
from sgmm.training.data import Aligned
from sgmm.training.tying import context_statistics, find_questions, grow_tree

MONOPHONES = Tree.monophones(8)  # Phone 7 never occurs.
SOUNDS = np.array([0, 0, 20, 21, 40, 41, 60.0])  # 2 is like 3, and 4 is like 5


def statistics():
    """The first state of phone 6 is shifted after phone 2 or 3."""
    phones = np.random.default_rng(0).integers(2, 7, 4000)
    states = (3 * phones[:, None] + np.arange(3)).ravel()
    values = np.repeat(SOUNDS[phones], 3)
    values[::3] += 5 * ((phones == 6) & np.isin(np.roll(phones, 1), (2, 3)))
    frames = (torch.from_numpy(values).float()[:, None] + 2 * normal(0)(len(values), 3)).numpy()
    return context_statistics(Aligned(FeatureSet(["a"], ["a"], [frames]), [states]), MONOPHONES)


def test_questions_group_phones_that_sound_alike():
    sets = [{2, 3, 4, 5, 6} & {*np.flatnonzero(each)} for each in find_questions(statistics())]
    assert {2, 3} in sets
    assert {4, 5} in sets
    assert {3, 4} not in sets


def test_the_tree_finds_the_one_context_that_matters():
    tree = grow_tree(statistics(), 100)
    assert tree.num_states == 25
    after = {
        left: tree.convert(np.array([3 * left + k for k in range(3)] + [18]), MONOPHONES)[-1]
        for left in range(2, 7)
    }
    assert after[2] == after[3] != after[4] == after[5] == after[6]
    assert tree.monophone_states[[after[2], after[4]]].tolist() == [18, 18]
