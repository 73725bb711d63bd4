"""Words' places and pronunciations, from alignments to trees and graphs."""

from itertools import product

import numpy as np
import pytest
import torch
from builders import vocabulary

from sgmm.alignment.forced import FIRST_WORD, align
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import NgramGraph, read_graph, write_graph
from sgmm.features.aligned import Aligned
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.beam_search import SearchSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.pauses import PauseModel
from sgmm.hmm.topology import FIRST, LAST, Vocabulary
from sgmm.hmm.tree import LEAF, PLACE, Tree
from sgmm.language.language_model import estimate_ngrams
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.models.gmm import GMM, single_gaussians
from sgmm.training import alignment
from sgmm.training.pronunciations import count_pauses, spoken_words, weigh_pronunciations
from sgmm.training.tying import Contexts, grow_tree

SOUNDS = {"ab": "a b", "a": "a", "ba": "b a", "b": "b", "aba": "a b a"}
WORDS = vocabulary(**{word: word for word in SOUNDS})
PLAIN = HMM.untrained(WORDS, Tree.monophones(len(WORDS.phones)))


def states_of(phones, words=WORDS):
    numbers = np.array([words.phones.index(phone) for phone in phones.split()])
    return (3 * numbers[:, None] + np.arange(3)).ravel().repeat(3).astype(np.int32)


def labels_of(hmm, states, text):
    """What Viterbi says of the phones, where the frames leave no doubt of the states."""
    count = hmm.tree.num_states
    corners = torch.zeros(count), 9 * torch.eye(count), torch.zeros(count, count)
    features = FeatureSet(["0"], ["0"], [9 * np.eye(count, dtype="f4")[states]])
    found = alignment.Aligner(hmm, features, [text]).attempt(GMM(*corners, torch.arange(count + 1)))
    assert found.states[0].tolist() == states.tolist()
    return found.labels[0]


def find_spoken(hmm, states, text):
    return spoken_words(hmm, states, labels_of(hmm, states, text), text)


@pytest.mark.parametrize("most_cells", [0, alignment.MOST_CELLS], ids=["beam", "exact"])
def test_an_alignment_gives_its_words_places_and_pauses(most_cells, monkeypatch):
    monkeypatch.setattr(alignment, "MOST_CELLS", most_cells)
    states, text = states_of("SIL a b a SIL b a b a SPN"), ["ab", "b b | a", "b", "aba", "?"]
    words = find_spoken(PLAIN, states, text)
    assert [each.word for each in words] == ["ab", "a", "b", "aba", "?"]
    assert [each[2:] for each in words] == [(1, 3), (3, 4), (5, 6), (6, 9), (9, 10)]
    features = FeatureSet(["0"], ["0"], [np.zeros((len(states), 1), "f4")])
    found = Contexts.of(
        Aligned(features, [states], [labels_of(PLAIN, states, text)]), PLAIN.tree, True
    )
    places, both = found.seen[found.data.states[0][::9], 3], FIRST | LAST
    assert places.tolist() == [0, FIRST, LAST, both, 0, both, FIRST, 0, LAST, both]
    assert count_pauses([words]).usual == (1 + 1) / (4 + 2)
    assert find_spoken(PLAIN, np.zeros(0, np.int32), ["a"]) == []


def test_variants_are_weighed_by_their_counts():
    variants = [Pronunciation(("a",)), Pronunciation(("a", "b")), Pronunciation(("b",))]
    words = Vocabulary(Lexicon({"one": variants, "unheard": variants}))
    hmm = HMM.untrained(words, PLAIN.tree)
    heard = find_spoken(hmm, states_of("a b SIL a b SIL a SIL a b", words), 4 * ["one"])
    found = weigh_pronunciations(words.lexicon, [heard]).pronunciations
    assert [each.probability for each in found["one"]] == [2 / 4, 4 / 4, 1 / 4]
    assert found["unheard"] == variants


@torch.no_grad()
def test_a_tree_finds_the_place_that_matters_and_the_graphs_follow_it():
    """The last phone of a word sounds different, and nothing else tells where words end."""
    random = np.random.default_rng(0)
    means = 3 * random.normal(size=(PLAIN.tree.num_states, 4))
    texts = [random.choice([*SOUNDS], 6).tolist() for _ in range(60)]
    states = [states_of(" ".join(SOUNDS[word] for word in text)) for text in texts]
    sizes = [np.array([len(word) for word in text]) for text in texts]
    labels = [FIRST_WORD + np.arange(6).repeat(each) for each in sizes]
    ends = [LAST * (np.diff(each, append=0) != 0).repeat(9)[:, None] for each in labels]
    frames = [
        (means[own] + 4 * end + random.normal(size=(len(own), 4))).astype("f4")
        for own, end in zip(states, ends, strict=True)
    ]
    features = FeatureSet([*map(str, range(60))], 60 * ["one"], frames)
    contexts = Contexts.of(Aligned(features, states, labels), PLAIN.tree, has_places=True)
    tree = grow_tree(contexts, 100)
    assert {*tree.nodes[:, 0]} == {LEAF, PLACE} and tree.num_states == PLAIN.tree.num_states + 6

    tied = contexts.in_states_of(tree).states
    model, hmm = (
        single_gaussians(Aligned(features, tied), tree.num_states),
        HMM.untrained(WORDS, tree),
    )
    graph = NgramGraph.of(WORDS.lexicon, WORDS.phones, estimate_ngrams([[*SOUNDS]], 1))
    decoder = Decoder(hmm, graph, SearchSettings(lm_weight=1.0, beam=50.0))
    found = alignment.Aligner(hmm, features, texts)(model).states
    assert np.mean(np.concatenate(found) == np.concatenate(tied)) > 0.95
    for index in range(10):
        assert decoder.decode(model, features[index]).words == texts[index]
        path = align(hmm, model.score_states, features[index], texts[index])
        assert np.mean(path.states == tied[index]) > 0.95


def test_a_word_that_pauses_more_or_less_than_usual_gets_odds_of_its_own():
    """Half of all words pause: `a` always, `b` never, and `ab` every other time."""
    phones, words = "a SIL b a b SIL a b ", ["a", "b", "ab", "ab"]
    pauses = count_pauses([find_spoken(PLAIN, states_of(100 * phones + "b"), [*100 * words, "b"])])
    assert pauses.usual == 0.5
    assert pauses.after == pytest.approx({"a": 16 / 17, "b": 1 / 17})
    assert count_pauses([]) == PauseModel(0.5, {})


@pytest.mark.parametrize("after", [{}, {"a": 0.4}, {"ba": 0.02, "aba": 0.4, "absent": 0.7}])
def test_a_pause_costs_what_its_probability_says(tmp_path, after):
    """`ba` and `aba` end alike, so a graph could mistake one's pause for the other's."""

    def language_score(pauses, text, phones):
        ngrams = estimate_ngrams([[text[0], text[1]]], 1)
        graph = NgramGraph.of(WORDS.lexicon, WORDS.phones, ngrams, pauses=pauses)
        write_graph(tmp_path / "graph", graph)
        decoder = Decoder(PLAIN, read_graph(tmp_path / "graph"), SearchSettings())
        scores = 1000 * torch.eye(PLAIN.tree.num_states)[states_of(phones)]
        lattice = decoder.lattice(lambda x: x, scores)
        return -lattice.graph_costs[next(lattice.paths())].sum()

    for text in (["a", "b"], ["ba", "aba"], ["aba", "ba"]):
        chances = np.array([0.1, *(after.get(word, 0.1) for word in text)])
        for paused in product([False, True], repeat=3):
            gaps = ["SIL" * each for each in paused]
            phones = " ".join([gaps[0], SOUNDS[text[0]], gaps[1], SOUNDS[text[1]], gaps[2]])
            even, own = (
                language_score(each, text, phones)
                for each in (PauseModel(), PauseModel(0.1, after))
            )
            expected = np.log(np.where(paused, chances, 1 - chances) / 0.5).sum()
            assert own - even == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("most_cells", [0, alignment.MOST_CELLS], ids=["beam", "exact"])
def test_training_drops_a_faint_pause_where_pauses_are_rare(monkeypatch, most_cells):
    """Silence fits the middle frames by 9 more than the words do. A rare pause costs 10 log 9."""
    monkeypatch.setattr(alignment, "MOST_CELLS", most_cells)
    count = PLAIN.tree.num_states
    frames = 10 * np.eye(count, dtype="f4")[states_of("a SIL b")]
    frames[9:18, PLAIN.tree.states_of(WORDS.phones.index("a"))[-1]] = 9
    hmm = HMM(WORDS, PLAIN.tree, np.full(count, 0.5, "f4"))
    # Unit Gaussians at the corners score each state by its own axis, plus what all share.
    model = GMM(
        torch.zeros(count), torch.eye(count), torch.zeros(count, count), torch.arange(count + 1)
    )

    def paused_frames(pause):
        aligner = alignment.Aligner(hmm, FeatureSet(["0"], ["0"], [frames]), [["a", "b"]], pause)
        with torch.no_grad():
            return np.isin(aligner(model).states[0], hmm.tree.silence_states).sum()

    assert [paused_frames(0.5), paused_frames(0.1)] == [9, 0]
