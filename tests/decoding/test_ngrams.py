import itertools
import math

import numpy as np
import pytest
from builders import vocabulary
from ngram_views import log_probability, ngrams_of
from plain_ngrams import arpa_text, random_ngrams, word_score

from sgmm.decoding.graphs import NgramGraph, read_graph, write_graph
from sgmm.decoding.sizing import file_bytes, prune_to_fit
from sgmm.hmm.trie import pack, quantize, unpack
from sgmm.hmm.trie_kernels import follow
from sgmm.language.formats.arpa import read_arpa
from sgmm.language.language_model import MARKS, estimate_ngrams
from sgmm.language.pruning import importance, keep_ngrams

WORDS = vocabulary(**{word: word[::-1] for word in ("ab", "ba", "c", "cab", "bb")})
NAMES = [*WORDS.lexicon.pronunciations]


def text(count, seed=0, words=NAMES):
    random = np.random.default_rng(seed)
    shares = random.dirichlet(np.full(len(words), 0.5))
    return [random.choice(words, random.integers(1, 9), p=shares).tolist() for _ in range(count)]


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_the_stored_trie_scores_as_the_arpa_file_reads(order, tmp_path):
    ngrams = random_ngrams(NAMES, order, seed=order)
    (tmp_path / "lm").write_text(arpa_text(ngrams))
    model = read_arpa(tmp_path / "lm", WORDS.lexicon)
    write_graph(tmp_path / "graph", NgramGraph.of(WORDS.lexicon, WORDS.phones, model))
    graph = read_graph(tmp_path / "graph")
    numbers, unpacked = (MARKS + graph.words).index, graph.language_model()
    for sentence in text(150):
        marked, history = ["<s>", *sentence, "</s>"], follow(graph.trie.arrays, 0, 0)[0]
        for end, word in enumerate(marked[1:], 1):
            expected = pytest.approx(word_score(ngrams, marked[:end], word), abs=1e-5)
            history, probability, *_ = follow(graph.trie.arrays, history, numbers(word))
            assert math.log10(probability) == expected
            assert log_probability(unpacked, word, marked[:end]) == expected


@pytest.mark.parametrize("width", [1, 7, 8, 25, 32, 33])
def test_fields_come_back_as_they_were_packed(width):
    values = np.random.default_rng(width).integers(2**width, size=101)
    assert unpack(pack(values, width), width, 101).tolist() == values.tolist()


def test_quantizing_errs_little_keeps_the_impossible_and_is_done_once():
    values = np.append(np.random.default_rng(0).normal(-3, 1.2, 20_000), -99)
    levels, codes = quantize(values)
    assert levels[codes[-1]] == -99 and len(levels) < 256
    assert np.sqrt(np.mean((levels[codes] - values) ** 2)) < 0.01
    again, codes_again = quantize(levels[codes])
    assert np.array_equal(again[codes_again], levels[codes])


def test_importance_is_the_relative_entropy_of_dropping_one_ngram():
    model = estimate_ngrams(text(12), 2)
    for place, worth in enumerate(importance(model)[0]):
        smaller = keep_ngrams(model, [np.arange(len(model.levels[1].keys)) != place])
        history = [*ngrams_of(model)[1]][place][0]
        before, after = (
            np.array([10 ** log_probability(each, word, [history]) for word in model.words[1:]])
            for each in (model, smaller)
        )
        chance = 10 ** log_probability(model, "</s>" if history == "<s>" else history, [])
        assert worth == pytest.approx(chance * (before * np.log(before / after)).sum(), abs=1e-4)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_pruned_model_still_sums_to_one(order):
    model = estimate_ngrams(text(40), order)
    worth = importance(model)
    smaller = keep_ngrams(model, [each > np.median(np.concatenate(worth)) for each in worth])
    assert sum(map(len, ngrams_of(smaller))) < 0.7 * sum(map(len, ngrams_of(model)))
    for history in itertools.product(model.words[:1] + model.words[2:], repeat=order - 1):
        total = sum(10 ** log_probability(smaller, word, history) for word in model.words[1:])
        assert total == pytest.approx(1, abs=1e-3)


def test_a_graph_is_pruned_to_just_fit():
    words = vocabulary(**{"".join(w): "".join(w) for w in itertools.product("abcd", repeat=3)})
    model = estimate_ngrams(text(2000, words=[*words.lexicon.pronunciations]))
    graph = NgramGraph.of(words.lexicon, words.phones, model)
    assert prune_to_fit(graph, file_bytes(graph)) is graph
    for room in (file_bytes(graph) - 1, file_bytes(graph) // 2, 6000):
        assert 0.9 * room < file_bytes(prune_to_fit(graph, room)) <= room
    assert len(prune_to_fit(graph, 10).trie.counts) == 1
