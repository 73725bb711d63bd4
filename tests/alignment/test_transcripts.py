from itertools import combinations, product

import numpy as np
import pytest
import torch
from builders import noise, random_gmm, random_tree, vocabulary
from torch.testing import assert_close

from sgmm import InputError
from sgmm.alignment.forced import align
from sgmm.alignment.transcripts import Transcripts, forward_log_likelihood, viterbi
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import SILENCE, SILENCE_COST
from sgmm.hmm.tree import find_state
from sgmm.models.transformed import Transformed
from sgmm.ops.paths import best_paths
from sgmm.training import alignment

WORDS = vocabulary(on="ab|b", it="c", bay="ba|bac|a")
TREE = random_tree(len(WORDS.phones), 25)
STATES = TREE.num_states
MODEL = HMM(WORDS, TREE, np.linspace(0.3, 0.8, STATES, dtype=np.float32))
TEXTS, LENGTHS = ["on it", "it", [], "bay on", "it", "on"], [10, 7, 5, 9, 2, 0]


def every_path(words, scores):
    """The states and the log-probability of each way to speak the words in these frames."""
    stay, enter = MODEL.transitions
    pauses = [[((), SILENCE_COST), ((SILENCE,), SILENCE_COST)]]
    slots = [slot for word in words for slot in (*pauses, WORDS.spellings(word))] + pauses
    for choice in product(*slots):
        phones = [SILENCE, *(phone for part, _ in choice for phone in part), SILENCE]
        states = [
            find_state(
                TREE.nodes, TREE.questions, 3 * phones[at] + k, phones[at - 1], phones[at + 1]
            )
            for at in range(1, len(phones) - 1)
            for k in range(3)
        ]
        for cuts in (
            combinations(range(1, len(scores)), len(states) - 1) if states and len(scores) else ()
        ):
            spans = np.diff([0, *cuts, len(scores)])
            path = np.repeat(states, spans)
            costs = (
                sum(cost for _, cost in choice) + (enter[states] + (spans - 1) * stay[states]).sum()
            )
            yield path.tolist(), scores[range(len(path)), path].sum() - costs


def test_both_functions_equal_an_enumeration_of_every_path(kernels):
    scores = noise(len(TEXTS), 10, STATES)
    scores[torch.arange(10) >= torch.tensor(LENGTHS)[:, None]] = torch.nan
    graphs = Transcripts(MODEL, TEXTS)
    (states, best), totals = (f(scores, graphs, LENGTHS) for f in (viterbi, forward_log_likelihood))
    for row, (text, length) in enumerate(zip(TEXTS[:4], LENGTHS, strict=False)):
        paths, values = zip(
            *every_path(text.split() if text else [], scores[row, :length]), strict=True
        )
        values = torch.stack(values).float()
        assert states[row].tolist() == paths[values.argmax()] + [-1] * (10 - length)
        assert_close((best[row], totals[row]), (values.max(), values.logsumexp(0)))
    assert (states[4:] == -1).all() and (best[4:] == -torch.inf).all()
    assert (totals[4:] == -torch.inf).all()


def test_the_gradient_is_each_states_posterior():
    scores, graphs = noise(6, 10, STATES).double().requires_grad_(), Transcripts(MODEL, TEXTS)
    assert torch.autograd.gradcheck(
        lambda x: forward_log_likelihood(x, graphs, LENGTHS)[:4], scores, fast_mode=True
    )
    forward_log_likelihood(scores, graphs, LENGTHS).sum().backward()
    counts = torch.arange(10) < torch.tensor([*LENGTHS[:4], 0, 0])[:, None]
    assert_close(scores.grad.sum(2), counts.double())


def test_bad_input_is_named():
    graphs = Transcripts(MODEL, ["on"])
    with pytest.warns(UserWarning, match="not being in the lexicon: off"):
        Transcripts(MODEL, ["off on"])
    with pytest.raises(InputError, match=rf"expected scores \[1, T, {STATES}\]"):
        viterbi(noise(2, 9, STATES), graphs)
    with pytest.raises(InputError, match="lengths from 0 to 9"):
        viterbi(noise(1, 9, STATES), graphs, [10])
    with pytest.raises(InputError, match="NaN"):
        forward_log_likelihood(noise(1, 9, STATES) * torch.nan, graphs)


@pytest.mark.parametrize("shard_frames", [200, 1000])
@pytest.mark.parametrize("is_plain", [True, False])
@torch.no_grad()
def test_training_aligns_as_the_beam_search_does_and_builds_each_graph_once(
    shard_frames, is_plain, kernels, monkeypatch
):
    texts = [["on", "bay", "it"] * 4, ["bay"] * 9, ["it"], ["on"] * 30, ["it", "on"]]
    frames = [2 * noise(length, 4, seed=length) for length in (150, 12, 0, 400, 33)]
    features = FeatureSet(list("abcde"), list("abcde"), [each.numpy() for each in frames])
    monkeypatch.setattr(alignment, "MOST_CELLS", 5000)  # One utterance is beyond it.
    monkeypatch.setattr("sgmm.features.feature_set.SHARD_FRAMES", shard_frames)
    model, aligner = random_gmm([2] * STATES), alignment.Aligner(MODEL, features, texts)
    model = model if is_plain else Transformed(model, torch.eye(4, 5))
    found = aligner(model).states
    for states, *utterance in zip(found, frames, texts, strict=True):
        path = align(MODEL, model.score_states, *utterance)
        assert states.tolist() == (path.states.tolist() if path.is_complete else [])
    assert [len(states) for states in found] == [150, 0, 0, 400, 33]
    monkeypatch.setattr(alignment, "state_graphs", None)
    assert aligner(model).states[0].tolist() == found[0].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_a_beam_finds_the_exact_path_or_else_is_given_up(seed):
    """The truth scores 6 more at each frame. With no beam at all, the search loses the end."""
    text = np.random.default_rng(seed).choice(["on", "it", "bay"], 30).tolist()
    graphs = Transcripts(MODEL, [text])
    chains, scores = graphs.graphs.chains(torch.device("cpu")), noise(400, STATES, seed=seed)
    truth = viterbi(noise(1, 400, STATES, seed=9), graphs)[0][0]
    for bonus, beam in ((6, 30.0), (0, 0.0)):
        sharp = scores + bonus * torch.eye(STATES)[truth]
        expected = best_paths(sharp.double(), [400], chains)
        assert_close(
            best_paths(sharp, [400], chains, beam),
            expected,
            check_dtype=False,
            rtol=1e-5,
            atol=1e-3,
        )
