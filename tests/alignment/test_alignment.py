import numpy as np
import pytest
import torch
from brute_force import best_alignment, state_in_context
from builders import normal, random_tree, vocabulary, word_spans

from sgmm.alignment.forced import align, align_evenly
from sgmm.hmm import beam_search
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import NOISE
from sgmm.hmm.tree import Tree

WORDS = vocabulary(on="ab|b", go="c|ba")


def columns(frames, states):
    return frames[:, states]


def random_hmm(seed):
    tree = random_tree(len(WORDS.phones), 20, seed)
    stay = np.random.default_rng(seed).uniform(0.2, 0.8, tree.num_states).astype("f4")
    return HMM(WORDS, tree, stay)


def scores_for(states, num_states):
    return 30.0 * torch.eye(num_states)[np.asarray(states, np.int64)]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("words", [["on", "go"], ["go"], ["on", "unknown"], []])
def test_alignment_equals_brute_force(seed, words):
    hmm = random_hmm(seed)
    scores = 3 * normal(seed)(13, hmm.tree.num_states)
    path = align(hmm, columns, scores, words)
    assert path.is_complete
    assert path.states.tolist() == best_alignment(hmm, scores.double().numpy(), words)[1]


@pytest.mark.parametrize("frames", [0, 1, 5])
def test_a_clip_shorter_than_its_transcript_is_not_complete(frames):
    hmm = random_hmm(0)
    path = align(hmm, columns, torch.zeros(frames, hmm.tree.num_states), ["on", "go"])
    assert not path.is_complete
    assert len(path.states) == frames


def test_word_spans_leave_out_pauses():
    hmm = HMM.untrained(WORDS, Tree.monophones(5))
    phones = [
        0,
        3,
        3,
        2,
        0,
        0,
        NOISE,
    ]  # pause, "on" as b, "go" as ba, a longer pause, a strange word
    states = [3 * phone + position for phone in phones[:4] for position in range(3)]
    states += [0, 0, 1, 1, 2, 2, 3, 4, 5]
    path = align(hmm, columns, scores_for(states, 15), ["on", "go", "strange"])
    assert word_spans(path, hmm.tree) == [(3, 6), (6, 12), (18, 21)]


def test_pruning_in_a_small_workspace_keeps_the_best_path(monkeypatch):
    hmm, words = random_hmm(1), ["on", "go"] * 40
    scores = 3 * normal(1)(2500, hmm.tree.num_states)
    expected = align(hmm, columns, scores, words)
    monkeypatch.setattr(beam_search, "MOST_LINKS", 8)
    monkeypatch.setattr(beam_search._workspace, "buffers", None)
    assert align(hmm, columns, scores, words).states.tolist() == expected.states.tolist()
    assert len(beam_search._workspace.buffers[2]) < 40 * len(scores)


def test_scores_that_are_not_finite_never_reach_the_kernels():
    hmm = random_hmm(0)
    with pytest.raises(FloatingPointError):
        align(hmm, columns, torch.full((20, hmm.tree.num_states), torch.nan), ["on"])


def test_a_flat_start_shares_frames_evenly():
    assert (
        align_evenly(WORDS, 18, ["go"]).tolist()
        == np.repeat([0, 1, 2, 12, 13, 14, 0, 1, 2], 2).tolist()
    )
    assert len(align_evenly(WORDS, 8, ["go"])) == 0


def test_conversion_uses_cross_word_context():
    tree, monophones = random_tree(5, 25), Tree.monophones(5)
    states = align_evenly(WORDS, 15, ["on", "go"])
    phones = [0, 0, 2, 3, 4, 0, 0]
    expected = [
        state_in_context(tree, 3 * phones[place] + position, phones[place - 1], phones[place + 1])
        for place in range(1, 6)
        for position in range(3)
    ]
    assert tree.convert(states, monophones).tolist() == expected
    assert tree.monophone_states[expected].tolist() == states.tolist()


def test_transitions_are_counted():
    hmm = HMM.untrained(WORDS, Tree.monophones(5)).reestimated(
        [np.repeat([0, 1, 2], [10, 2, 1])] * 500
    )
    assert hmm.stay_probabilities[:4] == pytest.approx([0.9, 0.5, 0.01, 0.75], abs=0.01)
