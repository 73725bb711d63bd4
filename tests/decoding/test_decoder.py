import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from brute_force import best_alignment
from builders import ngram_model, normal, random_tree, vocabulary
from ngram_views import log_probability
from plain_ngrams import random_ngrams, sentence_score
from static_graphs import static_graph

from sgmm import InputError
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import NgramGraph
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.beam_search import SearchSettings, search
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import SILENCE_COST, Vocabulary
from sgmm.hmm.tree import Tree
from sgmm.language.formats.lexicon import Lexicon, Pronunciation
from sgmm.language.language_model import END, START, estimate_ngrams
from sgmm.recognition import tuning
from sgmm.recognition.tuning import tune

# Homophones, and a word that begins another.
WORDS = vocabulary(a="a", two="b", too="b", able="ab|ca")
TEXT = [["a", "two"], ["a", "two"], ["able", "too"], ["too"], ["two", "a", "able"], ["a"]]
EXACT = SearchSettings(lm_weight=3.0, insertion_penalty=0.4, beam=1000.0, max_active=10**6)


def decoder_for(order, seed=0, words=WORDS, text=TEXT):
    model = estimate_ngrams(text, order)
    hmm = HMM.untrained(words, random_tree(len(words.phones), 25, seed))
    return Decoder(hmm, NgramGraph.of(words.lexicon, words.phones, model), EXACT), model


def cost_of(words, decoder, model, scores):
    sentence = [START, *words, END]
    language = sum(
        log_probability(model, word, sentence[:place])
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
    graph = decoder.graph.expanded(decoder.hmm.tree)
    arguments = graph, decoder.hmm.transitions, lambda frames: frames, scores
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
    tuned, found = tune(decoder, lambda _: lambda frames: frames, features, references)
    assert tuned.settings == truth.settings
    assert [each.words for each in found] == references


def test_a_thorough_search_keeps_the_searched_weights_unless_others_are_clearly_better(monkeypatch):
    decoder = decoder_for(2)[0]
    scores = [4 * normal(seed)(80, decoder.hmm.tree.num_states).numpy() for seed in range(20)]
    features = FeatureSet([str(seed) for seed in range(20)], ["one"] * 20, scores)
    truth = replace(decoder, settings=replace(decoder.settings, insertion_penalty=1.0))
    references = [each.words for each in truth.decode_all(lambda _: lambda x: x, features)]

    def penalty(is_thorough):
        tuned, _ = tune(decoder, lambda _: lambda x: x, features, references, is_thorough)
        return tuned.settings.insertion_penalty

    assert penalty(True) == 1
    monkeypatch.setattr(tuning, "LATTICE_PULL", 1e4)
    assert (penalty(True), penalty(False)) == (0, 1)


@pytest.mark.parametrize(
    ("is_thorough", "scale", "widens"),
    [(True, 0.7, True), (True, 1.4, False), (False, 0.7, False)],
)
def test_a_lower_weight_widens_the_beam_of_a_thorough_search(is_thorough, scale, widens):
    decoder = decoder_for(2)[0]
    start = replace(decoder.settings, beam=30.0)
    scores = [4 * normal(seed)(80, decoder.hmm.tree.num_states).numpy() for seed in range(20)]
    features = FeatureSet([str(seed) for seed in range(20)], ["one"] * 20, scores)
    truth = replace(start, lm_weight=scale * start.lm_weight)
    found = replace(decoder, settings=truth).decode_all(lambda _: lambda x: x, features)
    references = [each.words for each in found]
    tuned, _ = tune(
        replace(decoder, settings=start), lambda _: lambda x: x, features, references, is_thorough
    )
    ratio = start.lm_weight / tuned.settings.lm_weight
    assert ratio > 1.1 if scale < 1 else ratio < 0.9
    assert tuned.settings.beam == pytest.approx(30 * ratio if widens else 30, abs=0.2)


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


def random_vocabulary(seed, size=14):
    """Short words of few phones, so that many share their starts, their ends or all."""
    random = np.random.default_rng(seed)

    def spelling():
        return "".join(random.choice([*"abcd"], random.integers(1, 5)))

    words = {f"w{n}": "|".join({spelling() for _ in range(n % 3 + 1)}) for n in range(size)}
    return vocabulary(**words, every="abcd")


def total_cost(lattice):
    acoustic = lattice.acoustic_costs.sum() + lattice.acoustic_offset
    return lattice.graph_costs.sum() + acoustic / EXACT.lm_weight


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("seed", range(3))
def test_a_path_costs_what_the_ngrams_give_its_words(order, seed):
    words = random_vocabulary(seed)
    ngrams = random_ngrams([*words.lexicon.pronunciations][:9], order, seed)
    graph = NgramGraph.of(words.lexicon, words.phones, ngram_model(ngrams))
    hmm = HMM.untrained(words, random_tree(len(words.phones), 25, seed))
    scores = 6 * normal(seed)(300, hmm.tree.num_states)
    settings = replace(EXACT, beam=20.0, max_active=500)
    lattice = search(graph.expanded(hmm.tree), hmm.transitions, lambda x: x, scores, settings)
    path = lattice.best_path(settings)
    found = [graph.words[label - 1] for label in path.words]
    expected = (len(found) + 1) * SILENCE_COST - math.log(10) * sentence_score(ngrams, found)
    assert len(found) > 8
    assert lattice.graph_costs.sum() == pytest.approx(expected, abs=0.05)
    stays = np.diff(path.states, prepend=-1) == 0
    acoustic = (
        np.log(np.where(stays, 0.75, 0.25)).sum() + scores.numpy()[range(300), path.states].sum()
    )
    assert lattice.acoustic_costs.sum() + lattice.acoustic_offset == pytest.approx(
        -acoustic, abs=0.1
    )


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_equals_that_of_a_static_graph_at_a_wide_beam(order, seed):
    """A static graph can also back off to forget a word. From trigrams up, that is barred here."""
    words = random_vocabulary(seed, 5)
    model = ngram_model(
        random_ngrams([*words.lexicon.pronunciations], order, seed, 1.0 if order > 2 else 0.3)
    )
    hmm = HMM.untrained(words, random_tree(len(words.phones), 25, seed))
    scores = 6 * normal(seed)(150, hmm.tree.num_states)
    graphs = NgramGraph.of(words.lexicon, words.phones, model), static_graph(words, model, hmm.tree)
    ours, theirs = (
        search(graph.expanded(hmm.tree), hmm.transitions, lambda x: x, scores, EXACT)
        for graph in graphs
    )
    assert total_cost(ours) == pytest.approx(total_cost(theirs), abs=0.05)
    ours, theirs = (Decoder(hmm, graph, EXACT).decode(lambda x: x, scores) for graph in graphs)
    assert ours.words == theirs.words


def test_a_language_model_of_other_words_is_refused():
    with pytest.raises(InputError, match="no word in common"):
        NgramGraph.of(WORDS.lexicon, WORDS.phones, estimate_ngrams([["other"]]))
