import numpy as np
import pytest
import torch
from builders import normal

from sgmm.features.aligned import Aligned
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.tree import Tree
from sgmm.models.gmm import state_moments
from sgmm.training import tying
from sgmm.training.tying import Contexts, find_questions, grow_tree

MONOPHONES = Tree.monophones(8)  # Phone 7 never occurs.
SOUNDS = np.array([0, 0, 20, 21, 40, 41, 60.0])  # 2 is like 3, and 4 is like 5


def contexts():
    """The first state of phone 6 is shifted after phone 2 or 3."""
    phones = np.random.default_rng(0).integers(2, 7, 4000)
    states = (3 * phones[:, None] + np.arange(3)).ravel()
    values = np.repeat(SOUNDS[phones], 3)
    values[::3] += 5 * ((phones == 6) & np.isin(np.roll(phones, 1), (2, 3)))
    frames = (torch.from_numpy(values).float()[:, None] + 2 * normal(0)(len(values), 3)).numpy()
    return Contexts.of(Aligned(FeatureSet(["a"], ["a"], [frames]), [states]), MONOPHONES)


def test_questions_group_phones_that_sound_alike():
    sums = state_moments(contexts().in_states_of(MONOPHONES), MONOPHONES.num_states).sums
    questions = find_questions(sums, torch.full((3,), 0.01))
    sets = [{2, 3, 4, 5, 6} & {*np.flatnonzero(each)} for each in questions]
    assert {2, 3} in sets
    assert {4, 5} in sets
    assert {3, 4} not in sets


def test_the_tree_finds_the_one_context_that_matters():
    tree = grow_tree(contexts(), 100)
    assert tree.num_states == 25
    after = {
        left: tree.convert(np.array([3 * left + k for k in range(3)] + [18]), MONOPHONES)[-1]
        for left in range(2, 7)
    }
    assert after[2] == after[3] != after[4] == after[5] == after[6]
    assert tree.monophone_states[[after[2], after[4]]].tolist() == [18, 18]


def best_first(frames, seen, questions, splits):
    """The frames' leaves, where each split is the best of any question in any leaf."""

    def fit(rows):
        return -0.5 * rows.sum() * np.log(frames[rows].var(0)).sum()

    leaves = seen[:, 0].copy()
    for _ in range(splits):
        parts = [
            (own & question[seen[:, side]], own & ~question[seen[:, side]])
            for own in (leaves == leaf for leaf in np.unique(leaves))
            for side in (1, 2)
            for question in questions
        ]
        large = [(a, b) for a, b in parts if min(a.sum(), b.sum()) >= tying.LEAST_FRAMES]
        leaves[max(large, key=lambda x: fit(x[0]) + fit(x[1]) - fit(x[0] | x[1]))[0]] = (
            leaves.max() + 1
        )
    return leaves


@pytest.mark.parametrize("splits", [0, 5, 14])
def test_growing_by_levels_gives_the_tree_of_the_best_split_first(splits, monkeypatch):
    monkeypatch.setattr(tying, "LEAST_GAIN", 0.0)
    random, monophones = np.random.default_rng(splits), Tree.monophones(6)
    states = (3 * random.integers(2, 6, (1500, 1)) + np.arange(3)).ravel()
    seen = monophones.contexts(states)
    effects = random.normal(size=(18, 6, 6, 2)) * random.random((18, 1, 1, 1))
    frames = effects[tuple(seen[:, :3].T)] + random.normal(size=(len(states), 2))
    data = Aligned(FeatureSet(["a"], ["a"], [frames.astype("f4")]), [states])
    tree = grow_tree(Contexts.of(data, monophones), 18 + splits)
    expected = best_first(frames, seen, tree.questions, splits)
    pairs = {*zip(tree.find(seen), expected, strict=True)}
    assert tree.num_states == 18 + splits and len(pairs) == len({*expected}) == 12 + splits


def test_contexts_end_with_their_utterance():
    states = [np.array([6, 6, 7, 8, 9, 10, 11]), np.zeros(0, int), np.array([12, 13, 14, 14])]
    features = FeatureSet([*"abc"], [*"abc"], [np.zeros((len(x), 1), "f4") for x in states])
    found = Contexts.of(Aligned(features, states), MONOPHONES)
    for own, numbers in zip(states[::2], found.data.states[::2], strict=True):
        assert found.seen[numbers].tolist() == MONOPHONES.contexts(own).tolist()
