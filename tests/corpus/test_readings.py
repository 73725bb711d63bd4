from itertools import product

import kaldialign
import numpy as np
import pytest
import torch
from builders import vocabulary, word_spans
from hypothesis import given, settings
from hypothesis import strategies as st

from sgmm.alignment.forced import align, align_evenly
from sgmm.alignment.text_alignment import spoken_words, spoken_words_at
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.tree import Tree
from sgmm.language.choices import nearest_words, readings, word_arcs
from sgmm.language.lexicon import Lexicon, Pronunciation


def lexicon_of(words, language):
    return Lexicon({word: [Pronunciation(("a",))] for word in words}, language)


def sentences(items):
    return {sum(way, ()) for way in product(*map(readings, items))}


def offered(written, language="en"):
    words = Lexicon({}, language).possible_words(written.split())
    return {
        " ".join(way)
        for way in sentences(lexicon_of(words, language).spell_choices(written.split()))
    }


ENGLISH = {
    "655-8740": "six five five eight seven four zero, six five five eight seven four oh,"
    " six fifty five eighty seven forty, six double five eight seven four oh",
    "(412) 268-3000": "four one two two six eight three thousand",
    "15213": "one five two one three, fifteen two thirteen",
    "1905": "nineteen oh five, one thousand nine hundred five, one nine zero five",
    "2010": "twenty ten, two thousand and ten, two thousand ten",
    "150": "a hundred and fifty, one hundred fifty, one fifty",
    "1,200": "twelve hundred, one thousand two hundred",
    "0.25": "zero point two five, point two five, oh point twenty five",
    "-4": "minus four, negative four",
    "10-12": "ten to twelve, ten twelve",
    "8:00-9:30": "eight to nine thirty",
    "$5-$10": "five to ten dollars",
    "15 ℃": "fifteen degrees",
    "$1.50": "one fifty, a dollar fifty, one dollar and fifty cents",
    "$0.05": "five cents",
    "$20,": "twenty dollars, twenty",
    "£3.05": "three pounds five, three oh five, three pounds and five pence",
    "$2.5 million": "two point five million dollars, two and a half million",
    "$10k": "ten thousand dollars",
    "5 €": "five euros",
    "“50%”.": "fifty percent, fifty per cent",
    "8:00": "eight, eight o'clock, eight hundred",
    "8:05": "eight oh five, five past eight",
    "17:45": "seventeen forty five, five forty five, quarter to six",
    "9:30pm": "nine thirty p m, half past nine p m",
    "June 3, 1990": "june third nineteen ninety, the third of june nineteen ninety",
    "3/4/2021": "march fourth twenty twenty one, the third of april twenty twenty one",
    "2021-03-04": "march fourth two thousand twenty one",
    "3/4": "three quarters, three fourths, three over four",
    "2 1/2": "two and a half",
    "1½": "one and a half",
    "24/7": "twenty four seven",
    "the '80s": "the eighties",
    "5km 1 kg": "five kilometers one kilogram",
    "in 1990 Ms. Lee": "in nineteen ninety ms lee",
    "20°C": "twenty degrees celsius, twenty degrees",
    "R&D & #1": "r and d and number one",
    "2+2 = 4": "two plus two equals four",
    "%uh &um wor+": "%uh &um wor+",
}
OTHERS = {
    ("es", "1,50 €"): "un euro cincuenta, uno cincuenta, un euro y cincuenta céntimos",
    ("es", "21 2,5%"): "veintiuna dos coma cinco por ciento",
    ("de", "am 3. um 8:30"): "am dritten um acht uhr dreißig",
    ("de", "1984"): "neunzehnhundertvierundachtzig, eins neun acht vier",
    ("fr", "1er 8:00"): "premier huit heures",
    ("it", "2,05"): "due virgola zero cinque",
    ("pl", "-3"): "minus trzy",
    ("ru", "2%"): "два процента",
}


@pytest.mark.parametrize(
    ("language", "written", "spoken"),
    [("en", *pair) for pair in ENGLISH.items()] + [(*key, ways) for key, ways in OTHERS.items()],
)
def test_the_usual_readings_are_offered(language, written, spoken):
    assert {*spoken.split(", ")} <= offered(written, language)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.text("0123456789.,:/-$%& k½", max_size=16), st.sampled_from(["en", "de", "ru", "tr"]))
def test_no_digit_is_left_and_the_readings_are_few(written, language):
    lexicon = Lexicon({}, language)
    words = lexicon.possible_words(written.split())
    assert not any(mark.isdecimal() for word in words for mark in word)
    items = lexicon_of(words, language).spell_choices(written.split())
    assert all(1 <= len(readings(item)) <= 64 and all(readings(item)) for item in items)


def test_a_lexicon_keeps_its_own_entries_and_the_readings_that_it_can_say():
    lexicon = lexicon_of(["ONE", "FIFTY", "3", "JUNE", "AT&T"], "en")
    assert lexicon.spell_choices(["$1.50", "June", "3", "at&t"]) == (
        *("ONE", "FIFTY", "JUNE", "3", "AT&T"),
    )
    assert lexicon.spell_choices(["7"]) == ("SEVEN",)


ITEMS = ["a b | a | b b c | a b c | c b", "c", "b | a b | a a b"]


def test_the_graph_of_words_has_each_reading_once():
    arcs, count = word_arcs(ITEMS)
    reached = {node: [()] * (node == 0) for node in range(count)}
    for arc in arcs:
        reached[arc.target] += [(*words, arc.word) for words in reached[arc.source]]
    assert sorted(reached[len(ITEMS)]) == sorted(sentences(ITEMS))
    assert len(word_arcs([" | ".join(map(" ".join, product("ab", repeat=5)))])[0]) == 10


@pytest.mark.parametrize("seed", range(20))
def test_a_reference_is_the_reading_with_the_fewest_errors(seed):
    heard = np.random.default_rng(seed).choice([*"abc"], seed % 9).tolist()

    def errors(words):
        return kaldialign.edit_distance(list(words), heard)["total"]

    found = nearest_words(ITEMS, heard)
    assert found in sentences(ITEMS) and errors(found) == min(map(errors, sentences(ITEMS)))
    assert nearest_words(["a | b", "[noise]"], ["c"]) == ("a", "[noise]")


@pytest.mark.parametrize("said", [("a", "c", "b"), ("b b c", "c", "a a b"), ("c b", "c", "a b")])
def test_the_audio_chooses(said):
    words = vocabulary(a="a", b="b", c="c")
    hmm, expected = HMM.untrained(words, Tree.monophones(5)), [tuple(x.split()) for x in said]
    states = align_evenly(words, 18 + 9 * len(sum(expected, ())), sum(expected, ()))
    frames = 30.0 * torch.eye(15)[states.astype(np.int64)]

    def score(frames, states):
        return frames[:, states]

    path = align(hmm, score, frames, ITEMS)
    assert path.states.tolist() == states.tolist()
    assert spoken_words(hmm, score, frames, ITEMS) == expected
    spans = dict(enumerate(word_spans(path, hmm.tree)))
    assert spoken_words_at(hmm, score, frames, ITEMS, spans) == expected
    assert spoken_words_at(hmm, score, frames, ITEMS, {2: spans[2]})[::2] == [
        ("a", "b"),
        expected[2],
    ]


def test_a_corpus_keeps_the_readings_of_its_transcripts(write, tmp_path):
    for name in ("train", "test"):
        write(f"{name}/{name}/1.wav", 0.4), write(f"{name}/{name}/1.txt", "$1.50")
    corpus = load_corpus(DataSettings("folder", root=str(tmp_path), dev_fraction=0))
    (utterance,) = corpus.train
    assert utterance.words == ("one", "dollar", "and", "fifty", "cents")
    assert ("one", "fifty") in sentences(utterance.transcript)
    assert not any("too short" in note for note in corpus.notes)
    capitals = lexicon_of(["ONE", "FIFTY", "DOLLAR"], "en")
    assert utterance.in_spelling_of(capitals).transcript == ("ONE FIFTY | ONE DOLLAR FIFTY",)
