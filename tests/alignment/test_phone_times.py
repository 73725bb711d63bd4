"""The times of phones and states, and boundaries between frames."""

from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest
import torch
from builders import normal, random_tree, vocabulary
from tones import PHONE_FRAMES, RATE, recognizer, sentence, spoken, starts

from sgmm.alignment import boundaries, phone_times
from sgmm.alignment.accuracy import Accuracy
from sgmm.alignment.any_sound import Stretch
from sgmm.alignment.matching import plain_match
from sgmm.alignment.texts import Text
from sgmm.corpus.formats.tiers import Interval
from sgmm.features.recordings import read_recording
from sgmm.hmm.model import HMM
from sgmm.hmm.tree import LEFT, PLACE, Tree
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.recognition.aligning import Take, align_takes

WORDS = sentence(8)


def with_words(language=None, **entries):
    """The recognizer of tones, with more words. A bar parts pronunciations."""
    decoder = recognizer().decoder
    old = decoder.hmm.vocabulary
    new = {k: [Pronunciation(tuple(way)) for way in v.split("|")] for k, v in entries.items()}
    lexicon = Lexicon(old.lexicon.pronunciations | new, language)
    hmm = replace(decoder.hmm, vocabulary=old.with_lexicon(lexicon))
    return replace(recognizer(), decoder=replace(decoder, hmm=hmm))


def labels(intervals):
    return [each.label for each in intervals]


@pytest.mark.parametrize("seed", range(4))
def test_edges_are_the_mean_over_every_timing(seed):
    stays = np.random.default_rng(seed).uniform(0.2, 0.8, 9).astype("f4")
    hmm = HMM(vocabulary(a="a"), Tree.monophones(3), stays)
    scores, chain = 20 * normal(seed)(11, 9), np.array([0, 1, 2, 6, 7])
    timings = np.array([(0, *cuts, 11) for cuts in combinations(range(1, 11), 4)])
    paths = np.array([chain.repeat(np.diff(each)) for each in timings])
    totals = scores.double().numpy()[np.arange(11), paths].sum(1)
    totals += (np.diff(timings) - 1) @ np.log(stays[chain])
    weights = torch.tensor(boundaries.ACOUSTIC_SCALE * totals).softmax(0).numpy()
    found = boundaries.expected_edges(hmm, lambda x, at: x[:, at], scores, paths[totals.argmax()])
    np.testing.assert_allclose(found, weights @ timings, atol=1e-4)


def test_states_keep_their_places_in_words_where_the_tree_asks():
    words = vocabulary(on="abc", go="c|ba")
    tree = random_tree(len(words.phones), 40)
    tree.nodes[tree.nodes[:, 0] == LEFT, 0] = PLACE
    scores = 3 * normal(0)(90, tree.num_states)
    stretch = Stretch.of(HMM.untrained(words, tree), lambda x, at: x[:, at], scores, 0.01)
    match = plain_match(stretch, ["on", "go", "go", "on"])
    simple = match._replace(states=tree.monophone_states[match.states])
    tied = simple.tied_states(tree, Tree.monophones(tree.num_phones))
    assert tied.tolist() == match.states.tolist() != tree.convert(match.states, tree).tolist()


def test_phones_fill_their_words_and_states_fill_the_recording():
    found = recognizer().align_phones(spoken(WORDS), " ".join(WORDS))
    assert labels(found.phones) == [*"".join(WORDS)]
    assert [x.start for x in found.words] == [x.start for x in found.phones[::3]]
    assert [x.end for x in found.words] == [x.end for x in found.phones[2::3]]
    assert found.states[0].start == 0 and all(a.end == b.start for a, b in pairwise(found.states))
    assert {x.start for x in found.phones} < {x.start for x in found.states}
    assert len(found.labels) == len(recognizer().frames(spoken(WORDS)))
    changes = found.labels[np.diff(found.labels, prepend=-1) != 0]
    assert changes.tolist() == [each.state for each in found.states]


def test_boundaries_have_no_framing_offset_and_follow_a_shift_of_less_than_a_frame():
    truth = (starts(8)[:, None] + np.arange(3) * PHONE_FRAMES / 100).ravel()
    errors = []
    for delay in (0, 0.0025, 0.005, 0.0075):
        samples = np.concatenate([spoken(WORDS)[: round(delay * RATE)], spoken(WORDS)])
        found = recognizer().align_phones(samples, " ".join(WORDS))
        errors.append((np.array([x.start for x in found.phones]) - truth - delay).reshape(8, 3))
        assert len({round(x.start * 1000) % 10 for x in found.phones}) > 2
    assert abs(np.mean(np.array(errors)[..., 1:])) < 0.004  # between two phones
    assert np.abs(errors).max() < 0.025


def test_times_follow_an_extractors_own_shift_and_offset():
    samples, text = spoken(WORDS), Text.of(WORDS, recognizer().decoder.hmm.vocabulary.lexicon)
    usual = read_recording(recognizer().front_end, samples, RATE, torch.device("cpu"))
    slower = usual._replace(frame_shift=0.02, frame_offset=-0.01)
    takes = [Take(each, text, (0.0, 60.0), None, None) for each in (usual, slower)]
    first, second = align_takes(recognizer(), recognizer().decoder.hmm, takes, adapt=False)
    expected = 2 * (np.array([each[1:] for each in first.phones]) - 0.0075) - 0.01
    np.testing.assert_allclose([each[1:] for each in second.phones], expected, atol=0.002)


def test_a_long_recording_is_refined_in_blocks_to_the_same_times(monkeypatch):
    whole = recognizer().align_phones(spoken(WORDS), " ".join(WORDS))
    monkeypatch.setattr(phone_times, "FRAMES_AT_ONCE", 100)
    blocks = recognizer().align_phones(spoken(WORDS), " ".join(WORDS))
    times = [[each[1:] for each in found.phones] for found in (whole, blocks)]
    np.testing.assert_allclose(*times, atol=0.01)


def test_a_silence_too_short_for_a_pause_belongs_to_the_words():
    samples, first = spoken(WORDS[:3]), round(0.58 * RATE)
    found = recognizer().align_phones(
        np.delete(samples, range(first, first + 800)), " ".join(WORDS[:3])
    )
    assert found.words[0].end == found.words[1].start
    assert found.words[2].start - found.words[1].end > 0.08


def test_the_pronunciation_that_was_said_is_shown_under_the_users_spelling():
    found = with_words(either="adb|cfe").align_phones(spoken(["cfe", "adb"]), '"Either, EITHER!"')
    assert labels(found.words) == ["Either", "EITHER"]
    assert labels(found.entries) == ["either", "either"]
    assert labels(found.phones) == [*"cfeadb"]


DIGITS = {"one": "ada", "five": "bec", "six": "cfb", "eight": "afd", "seven": "bdf", "four": "cea"}
DIGITS |= {"zero": "adf", "oh": "bfa", "fifty": "cde", "dollar": "aeb", "a": "b", "forty": "cdb"}


@pytest.mark.filterwarnings("ignore::sgmm.InputWarning")
@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("655-8740", "six five five eight seven four zero"),
        ("655-8740", "six five five eight seven four oh"),
        ("$1.50", "one fifty"),
        ("$1.50", "a dollar fifty"),
    ],
)
def test_the_audio_chooses_how_a_number_was_read(text, said):
    samples = spoken([DIGITS[word] for word in said.split()])
    found = with_words("en", **DIGITS).align_phones(samples, text)
    assert labels(found.entries) == said.split()
    assert found.entries[0].start == pytest.approx(0.3, abs=0.03)
    assert found.words == [(text, found.entries[0].start, found.entries[-1].end)]


def test_a_text_keeps_what_belongs_to_its_words():
    names = ["yes", "no", "'tis", "mr.", "well", "known", "five", "million", "dollars"]
    lexicon = Lexicon({name: [Pronunciation(("a",))] for name in names}, "en")
    text = Text.of("“Yes—no,” 'Tis, Mr. Well-known … [door slams] $5 million.".split(), lexicon)  # noqa: SIM905
    assert [(label, len(places)) for label, places in text.written][:6] == [
        ("Yes", 1),
        ("no", 1),
        ("'Tis", 1),
        ("Mr.", 1),
        ("Well-known", 2),
        ("[door_slams]", 1),
    ]
    assert text.written[6:] == [("$5 million", range(7, len(text.items)))]


def test_errors_are_measured_between_intervals_of_the_same_label():
    def tier(text, *times):
        return [Interval(x, *span) for x, span in zip(text.split(), pairwise(times), strict=True)]

    accuracy = Accuracy()
    accuracy.add(
        {
            "words": tier("Go, on", 0.1, 0.32, 0.56),
            "phones": tier("G OW AA N", 0.1, 0.2, 0.32, 0.4, 0.56),
        },
        {
            "words": tier("go on now", 0.1, 0.3, 0.5, 0.9),
            "phones": tier("g əʊ ɒ n", 0.1, 0.21, 0.3, 0.4, 0.5),
        },
    )
    words, phones = accuracy.summary().values()
    assert [*words.values()] == [3, 66.7, 26.7, 20.0, 26.7, 33.3, 66.7, 66.7]
    assert [*phones.values()] == [5, 100.0, 18.0, 10.0, 14.0, 60.0, 80.0, 80.0]
