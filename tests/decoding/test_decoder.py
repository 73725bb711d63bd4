import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from brute_force import best_alignment
from builders import normal, random_tree, vocabulary

from sgmm import InputError
from sgmm.corpus.formats.lexicon import Lexicon, Pronunciation
from sgmm.corpus.language_model import END, START, NgramModel, estimate_ngrams
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.word_graph import word_graph
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.alignment import HMM
from sgmm.hmm.beam_search import SearchSettings, search
from sgmm.hmm.graph import expand
from sgmm.hmm.serialization import StoredGraph
from sgmm.hmm.topology import SILENCE_COST, Vocabulary
from sgmm.hmm.tree import Tree

# Homophones, and a word that begins another.
WORDS = vocabulary(a="a", two="b", too="b", able="ab|ca")
TEXT = [["a", "two"], ["a", "two"], ["able", "too"], ["too"], ["two", "a", "able"], ["a"]]
EXACT = SearchSettings(lm_weight=3.0, insertion_penalty=0.4, beam=1000.0, max_active=10**6)


def decoder_for(order, seed=0, words=WORDS, text=TEXT):
    model = estimate_ngrams(text, order)
    hmm = HMM.untrained(words, random_tree(len(words.phones), 25, seed))
    phones, labels = word_graph(words, model)
    graph = expand(phones, hmm.tree)
    return Decoder(hmm, StoredGraph(graph.offsets, graph.arcs, labels, "", None), EXACT), model


def cost_of(words, decoder, model, scores):
    sentence = [START, *words, END]
    language = sum(
        model.log_probability(word, sentence[:place])
        for place, word in enumerate(sentence)
        if place
    )
    acoustic = best_alignment(decoder.hmm, scores.double().numpy(), words)[0]
    fixed = (len(words) + 1) * SILENCE_COST + len(words) * EXACT.insertion_penalty
    return fixed - math.log(10) * language - acoustic / EXACT.lm_weight


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_search_finds_the_best_of_all_sentences(order, seed):
    decoder, model = decoder_for(order, seed)
    scores = 8 * normal(seed)(10, decoder.hmm.tree.num_states)
    sentences = [
        list(each)
        for count in range(4)
        for each in itertools.product(decoder.graph.words, repeat=count)
    ]
    found = decoder.decode(lambda frames: frames, scores)
    least = min(cost_of(words, decoder, model, scores) for words in sentences)
    assert found.is_complete
    assert cost_of(found.words, decoder, model, scores) == pytest.approx(least, abs=0.01)


@pytest.mark.parametrize(
    "changes", [{"lm_weight": 9.0}, {"lm_weight": 1.0, "insertion_penalty": -2.0}]
)
def test_weighing_a_lattice_again_equals_searching_again(changes):
    decoder, other = decoder_for(3)[0], replace(EXACT, **changes)
    scores = 4 * normal(0)(120, decoder.hmm.tree.num_states)
    arguments = decoder.graph, decoder.hmm.transitions, lambda frames: frames, scores
    lattice = search(*arguments, EXACT, lattice_beam=50.0)
    direct = search(*arguments, other).best_path(other)
    assert lattice.best_path(other).states.tolist() == direct.states.tolist()
    assert lattice.best_path(other).words.tolist() == direct.words.tolist()
    assert lattice.best_path(EXACT).states.tolist() != direct.states.tolist()


def test_tuning_moves_toward_the_weights_that_made_the_references():
    decoder = decoder_for(2)[0]
    scores = [4 * normal(seed)(80, decoder.hmm.tree.num_states).numpy() for seed in range(20)]
    features = FeatureSet([str(seed) for seed in range(20)], ["one"] * 20, scores)
    truth = replace(decoder, settings=replace(EXACT, lm_weight=3.8, insertion_penalty=1.0))
    references = [
        each.words for each in truth.decode_all(lambda _: lambda frames: frames, features)
    ]
    tuned, found = decoder.tune(lambda _: lambda frames: frames, features, references)
    assert tuned.settings == truth.settings
    assert [each.words for each in found] == references


def test_a_search_that_reaches_no_final_state_gives_its_best_partial_path():
    decoder = decoder_for(2)[0]
    found = decoder.decode(lambda frames: frames, torch.zeros(2, decoder.hmm.tree.num_states))
    assert not found.is_complete
    assert len(found.states) == 2


def test_a_word_may_be_spelled_as_a_pause():
    words = Vocabulary(Lexicon({"<sil>": [Pronunciation(("SIL",))], "a": [Pronunciation(("a",))]}))
    decoder = decoder_for(2, words=words, text=[["a", "<sil>", "a"], ["a"]])[0]
    states = decoder.hmm.tree.convert(np.array([6, 7, 8]), Tree.monophones(3))
    scores = 50 * torch.eye(decoder.hmm.tree.num_states)[states.astype(np.int64)]
    assert decoder.decode(lambda frames: frames, scores).words == ["a"]


def test_a_language_model_of_other_words_is_refused():
    with pytest.raises(InputError, match="no word in common"):
        word_graph(WORDS, NgramModel([{("other",): (-1.0, 0.0), (END,): (-1.0, 0.0)}]))
