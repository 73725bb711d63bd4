"""Aligning texts that match their audio only in part."""

import re
import warnings

import numpy as np
import pytest
from builders import word_spans
from tones import RATE, hiss, recognizer, sentence, spoken, starts

from sgmm.alignment import anchors, any_sound, matching, text_alignment
from sgmm.alignment.forced import align
from sgmm.base.errors import InputError

BODY = sentence(10)


def aligned(samples, words):
    """The words found, their starts, and the notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = recognizer().align(samples, " ".join(words))
    notes = [str(each.message) for each in caught]
    return [each.word for each in found], np.array([each.start for each in found]), notes


def stretches(note):
    assert note.startswith("sound that is not in the text")
    return np.array(re.findall(r"([\d.]+) to ([\d.]+) s", note), float)


def music(seconds):
    time = np.arange(seconds * RATE) / RATE
    pitch = 220 * 2 ** (np.floor(3 * time) * 5 % 12 / 12)
    tune = sum(np.sin(2 * np.pi * k * pitch * time) / k for k in range(1, 9))
    return (0.05 * tune * np.exp(-12 * (time % (1 / 3)))).astype("f4") + hiss(seconds, 3e-4)


def test_a_matching_text_gets_plain_forced_alignment_and_no_note():
    hmm, samples = recognizer().decoder.hmm, spoken(BODY)
    words, times, notes = aligned(samples, BODY)
    path = align(hmm, recognizer().model.score_states, recognizer().frames(samples), BODY)
    assert (words, notes) == (BODY, [])
    plain = [start / 100 + 0.0075 for start, _ in word_spans(path, hmm.tree)]
    np.testing.assert_allclose(times, plain, atol=0.01)


@pytest.mark.parametrize(
    "intro",
    [spoken(sentence(30, 1), 1), spoken([*BODY[:3], *sentence(20, 2)], 2), music(6)],
    ids=["speech", "speech that starts like the text", "music"],
)
def test_an_untranscribed_intro_only_shifts_the_times(intro):
    words, times, notes = aligned(np.concatenate([intro, spoken(BODY)]), BODY)
    assert words == BODY
    np.testing.assert_allclose(times, starts(10) + len(intro) / RATE, atol=0.05)
    np.testing.assert_allclose(stretches(*notes), [[0, len(intro) / RATE]], atol=0.5)


@pytest.mark.parametrize(("place", "count"), [(0, 25), (4, 25), (10, 25), (4, 1)])
def test_unspoken_words_are_named_and_the_others_keep_their_times(place, count):
    others = [word for word in sentence(200, 3) if word not in BODY][:count]
    words, times, notes = aligned(spoken(BODY), [*BODY[:place], *others, *BODY[place:]])
    assert words == BODY
    np.testing.assert_allclose(times, starts(10), atol=0.05)
    which = f"words {place + 1} to {place + count}" if count > 1 else f"word {place + 1}"
    assert notes == [f"not found in the audio: {which} of the text, {' '.join(others)}"]


def test_tags_align_as_noise_and_get_no_times():
    text = ["[noise]", *BODY[:4], "<unk>", f"[{BODY[0]}]", *BODY[4:], "{breath}"]
    words, times, notes = aligned(spoken(BODY), text)
    assert (words, notes) == (BODY, [])
    np.testing.assert_allclose(times, starts(10), atol=0.1)
    samples = np.concatenate([music(2), spoken(BODY)])
    assert aligned(samples, ["[music]", *BODY])[0] == BODY
    assert aligned(samples, ["[music]"])[0] == []


def test_a_text_of_which_nothing_is_spoken_is_refused():
    with pytest.raises(InputError, match="holds none of these words"):
        aligned(spoken(["ada"] * 6), ["cfb", "cfb"])
    with pytest.raises(InputError, match="too short"):
        aligned(np.zeros(1600), BODY)


@pytest.mark.parametrize("repeated", [False, True])
def test_a_long_recording_is_aligned_in_short_pieces(repeated, monkeypatch):
    said = 3 * sentence(110, 4) if repeated else sentence(330, 4)
    kept = [*range(25, 150), *range(200, 330)]
    text = [said[place] for place in kept]
    text[180:180] = 400 * ["aeb"]  # more than one graph takes
    sizes = []

    def watched(stretch, words, piece):
        sizes.append(len(stretch.frames))
        return matching.match_piece(stretch, words, piece)

    monkeypatch.setattr(text_alignment, "match_piece", watched)
    words, times, notes = aligned(spoken(said), text)
    assert words == [said[place] for place in kept]
    assert np.mean(np.abs(times - starts(330)[kept]) < 0.05) > 0.98
    np.testing.assert_allclose(stretches(notes[0]), starts(330)[[[0, 25], [150, 200]]], atol=1)
    assert notes[1].startswith("not found in the audio: words 181 to 580") and len(notes) == 2
    assert max(sizes) < 0.25 * sum(sizes)


def test_the_search_for_a_text_that_is_not_spoken_does_not_grow_with_both_lengths(monkeypatch):
    cells, best_path = [], any_sound.Stretch.best_path

    def watched(stretch, graph, settings):
        if settings is matching.TOLERANT:  # which prunes nothing
            cells.append(len(stretch.frames) * len(graph.arcs))
        return best_path(stretch, graph, settings)

    monkeypatch.setattr(any_sound.Stretch, "best_path", watched)
    totals = []
    for count in (100, 400):
        cells.clear()
        with pytest.raises(InputError, match="holds none of these words"):
            aligned(spoken(["ada"] * count), ["cfb"] * count)
        totals.append(sum(cells))
    assert totals[1] < 1.5 * totals[0]  # and not 16 times


def test_a_word_is_left_out_only_on_strong_evidence(monkeypatch):
    """A word that is said a little otherwise than the lexicon has it stays; one not said goes."""
    said = [*BODY[:4], "adc", *BODY[4:]]
    samples, first = spoken(said), round((starts(11)[4] + 0.09) * RATE)
    samples[first : first + 640] = spoken(["e"])[4800:][:640]
    assert aligned(samples, said)[0] == said
    assert aligned(spoken(BODY), said)[0] == BODY
    monkeypatch.setattr(matching, "STRONG_EVIDENCE", 0.0)
    assert aligned(samples, said)[0] == BODY


@pytest.mark.parametrize("seed", range(20))
def test_the_chain_is_a_longest_common_subsequence_of_seeds(seed):
    said, text = np.random.default_rng(seed).integers(3, size=(2, 40)).tolist()
    lengths = np.zeros((39, 39), int)
    for i, j in np.ndindex(38, 38):
        is_same = said[i : i + 3] == text[j : j + 3]
        lengths[i + 1, j + 1] = max(lengths[i, j] + is_same, lengths[i, j + 1], lengths[i + 1, j])
    chain = anchors.common_chain(said, text)
    assert len(chain) == lengths[-1, -1] and (np.diff(chain, axis=0) > 0).all()
    assert all(said[i : i + 3] == text[j : j + 3] for i, j in chain)
