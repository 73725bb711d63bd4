import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from brute_force import best_alignment
from builders import ngram_model, normal, random_gmm, random_tree, vocabulary
from plain_ngrams import random_ngrams, sentence_score

from sgmm.decoding import batches, word_lattice
from sgmm.decoding.answers import Answers, symbol_table
from sgmm.decoding.confidence import (
    Calibration,
    normalized_cross_entropy,
    right_words,
    state_posteriors,
)
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import NgramGraph
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.beam_search import SearchSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import SILENCE_COST

WORDS = vocabulary(a="a", two="b", too="b", able="ab|ca")
NGRAMS = random_ngrams([*WORDS.lexicon.pronunciations], 3, seed=1)
EXACT = SearchSettings(lm_weight=3.0, insertion_penalty=0.4, beam=1000.0, max_active=10**6)
DECODER = Decoder(
    HMM.untrained(WORDS, random_tree(len(WORDS.phones), 25)),
    NgramGraph.of(WORDS.lexicon, WORDS.phones, ngram_model(NGRAMS)),
    EXACT,
)


def scores_of(frames, seed=0):
    return 3 * normal(seed)(frames, DECODER.hmm.tree.num_states)


def every_sentence(scores):
    """Each one's text, acoustic and language scores, and weighted cost, best first."""
    rows = []
    for count in range(4):
        for words in itertools.product(DECODER.graph.words, repeat=count):
            acoustic = best_alignment(DECODER.hmm, scores.double().numpy(), words)[0]
            language = math.log(10) * sentence_score(NGRAMS, words) - (count + 1) * SILENCE_COST
            cost = count * EXACT.insertion_penalty - language - acoustic / EXACT.lm_weight
            rows.append((" ".join(words), acoustic, language, cost))
    return sorted((row for row in rows if row[3] < math.inf), key=lambda row: row[3])


@pytest.mark.parametrize("seed", range(2))
def test_a_lattice_holds_every_sentence_within_its_beam_with_its_scores(seed):
    scores = scores_of(9, seed)
    expected = every_sentence(scores)
    near = {row[0]: row[1:3] for row in expected if row[3] < expected[0][3] + 7.9}
    found = Answers(DECODER, DECODER.lattice(lambda x: x, scores, 8.0)).nbest(len(near))
    assert len(near) > 10 and {each.text for each in found} == {*near}
    for each in found:
        assert each[1:] == pytest.approx(near[each.text], abs=0.1)
    assert found[0].text == " ".join(DECODER.decode(lambda x: x, scores).words)


def test_a_words_posterior_is_the_share_of_the_sentences_that_have_it():
    for seed in range(3):
        scores = scores_of(8, seed)
        rows, lattice = every_sentence(scores), DECODER.lattice(lambda x: x, scores, 100.0)
        shares = np.exp(-np.array([row[3] for row in rows]))
        for path in itertools.islice(lattice.paths(), 5):
            if len(words := DECODER.spelled(lattice.labels(path))) == 1:
                uses = shares @ [row[0].split().count(words[0]) for row in rows] / shares.sum()
                assert lattice.posteriors(path) == pytest.approx([min(uses, 1)], abs=0.01)


def test_the_kaldi_form_reads_back_as_the_same_sentences():
    answers = Answers(DECODER, DECODER.lattice(lambda x: x, scores_of(14), 4.0))
    name, *lines, blank, end = answers.as_kaldi("my clip").split("\n")
    assert (name, blank, end) == ("my_clip ", "", "")
    words = dict(line.split()[::-1] for line in answers.symbols().splitlines())
    rows = [line.split("\t") for line in lines]

    def sentences(state):
        for *arc, weight in (row for row in rows if row[0] == state):
            graph, acoustic, alignment = weight.split(",")
            own = -np.array([float(acoustic), float(graph)])
            assert alignment == ""
            if len(arc) == 1:
                yield [], own
            else:
                yield from (([words[arc[2]], *w], own + s) for w, s in sentences(arc[1]))

    found = [(" ".join(each), scores) for each, scores in sentences("0")]
    assert rows[0][0] == "0" and len(found) == len(dict(found)) > 3
    for each in answers.nbest(1000):
        assert dict(found)[each.text] == pytest.approx(each[1:], abs=0.01)


def test_a_lattice_that_would_be_huge_is_narrowed_and_keeps_the_best_path(monkeypatch):
    scores = scores_of(400)
    decoder = replace(DECODER, settings=replace(EXACT, beam=15.0))
    monkeypatch.setattr(word_lattice, "STATES_A_FRAME", 1)
    lattice = decoder.lattice(lambda x: x, scores, 10.0)
    assert lattice.targets.max() <= 500
    assert decoder.confident(lattice)[0] == decoder.decode(lambda x: x, scores).words


@pytest.mark.parametrize("frames", [0, 1, 2])
def test_too_few_frames_give_one_answer(frames):
    lattice = DECODER.lattice(lambda x: x, scores_of(frames))
    words, confidences = DECODER.confident(lattice)
    assert len(words) == len(confidences)
    assert Answers(DECODER, lattice).nbest(3)[0].text == " ".join(words)


def test_calibration_finds_the_law_that_made_the_errors():
    random, law = np.random.default_rng(0), Calibration(0.8, 0.9, -0.3)
    posteriors = [random.beta(1, 0.5, 20) for _ in range(800)]
    right = [random.random(20) < law(each) for each in posteriors]
    found = Calibration.fit(posteriors, right)
    assert vars(found) == pytest.approx(vars(law), abs=0.07)
    assert Calibration.fit([np.zeros(0)], [np.zeros(0, bool)]) == Calibration()


def test_cross_entropy_is_normalised_and_words_are_judged_by_alignment():
    right = right_words(["a", "b", "c", "d"], ["a", "x", "c", "d", "e"])
    assert right.tolist() == [True, False, True, True, False]
    assert normalized_cross_entropy(np.full(5, 0.6), right) == pytest.approx(0)
    entropy = -(0.6 * math.log(0.6) + 0.4 * math.log(0.4))
    expected = 1 + math.log(0.9) / entropy
    assert normalized_cross_entropy(np.where(right, 0.9, 0.1), right) == pytest.approx(expected)


def test_batches_are_scored_by_scorer_and_one_ahead(monkeypatch):
    models, calls = [random_gmm(seed=0), random_gmm(seed=1)], []
    joined = batches._scores_of
    monkeypatch.setattr(batches, "_scores_of", lambda *a: calls.append(1) or joined(*a))
    lengths = [10, 12, 10, 0, 10, 9, 50, 7]
    stored = [normal(n)(n, 4).numpy() for n in lengths]
    features = FeatureSet([*"abcdefgh"], ["one"] * 8, stored)
    seen = {}
    for index, score, given in batches.score_ahead(lambda i: models[i % 2], features, range(8), 30):
        seen[index] = len(calls)
        with torch.no_grad():
            torch.testing.assert_close(score(given), models[index % 2](features[index]))
    assert sorted(seen) == [*range(8)] and len(calls) == 2
    assert seen[0] == 2  # The second batch was under way before the first went out.


def test_a_states_posterior_is_its_share_of_all_paths():
    lattice = DECODER.search(lambda scores: scores, scores_of(7) / 3, 1000.0)
    states, costs = lattice.best_path(EXACT).states, lattice.costs(EXACT)
    paths = {0: [((), 0.0)]}
    for (source, target), state, cost in zip(lattice.ends, lattice.states, costs, strict=True):
        longer = [
            ((*path, state) if state >= 0 else path, sum_ + cost) for path, sum_ in paths[source]
        ]
        paths.setdefault(target, []).extend(longer)
    every, totals = map(np.array, zip(*paths[lattice.ends[-1, 1]], strict=True))
    shares = np.exp(-totals) / np.exp(-totals).sum()
    expected = shares @ (every == states)
    assert len(every) > 20 and expected.min() < 0.9
    assert state_posteriors(lattice, EXACT, states) == pytest.approx(expected, abs=1e-4)
    phones = DECODER.hmm.tree.phones
    of_phones = shares @ (phones[every] == phones[states])
    assert (of_phones - expected).max() > 0.05
    assert state_posteriors(lattice, EXACT, states, phones) == pytest.approx(of_phones, abs=1e-4)


def test_only_frames_in_doubt_lose_their_states():
    scores = torch.cat([10 * scores_of(20), scores_of(20, 1) / 10])
    plain, sure = (DECODER.decode(lambda x: x, scores, least) for least in (0, 0.7))
    is_kept = sure.states >= 0
    assert sure.words == plain.words and (sure.states == plain.states)[is_kept].all()
    assert is_kept[:20].mean() > 0.7 > 0.3 > is_kept[20:].mean()
    by_phone = DECODER.decode(lambda x: x, scores, 0.7, by_phone=True).states >= 0
    assert by_phone[is_kept].all() and by_phone.sum() > is_kept.sum()


def test_the_symbols_are_those_that_kaldis_tools_need():
    rows = [line.split() for line in symbol_table(DECODER.graph).splitlines()]
    assert [int(number) for _, number in rows] == [*range(len(rows))]
    assert [word for word, _ in rows] == ["<eps>", *DECODER.graph.words, "#0", "<s>", "</s>"]
