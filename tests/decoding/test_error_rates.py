import math

import pytest

from sgmm.decoding.error_rates import ErrorCounts


def test_each_kind_of_error_is_counted_by_speaker():
    references = ["a b c", "a b", "", "a"]
    hypotheses = ["a x c", "", "y y", "a"]
    counts = ErrorCounts.of(
        [each.split() for each in references], [each.split() for each in hypotheses]
    )
    expected = {"errors": 5, "insertions": 2, "deletions": 2, "substitutions": 1, "words": 6}
    assert counts.totals() == {"wer": pytest.approx(500 / 6), **expected}
    assert counts.by_speaker(["p", "q", "q", "p"])["p"]["wer"] == 25


def test_the_interval_of_independent_words_is_the_binomial_one():
    counts = ErrorCounts.of([["a"]] * 1000, [["b"]] * 200 + [["a"]] * 800)
    half = 196 * math.sqrt(0.2 * 0.8 / 1000)
    assert counts.interval() == pytest.approx([20 - half, 20 + half], abs=0.25)


def test_a_paired_difference_is_sharper_than_either_rate():
    worse = ErrorCounts.of([["a"]] * 1000, [["b"]] * 210 + [["a"]] * 790)
    better = ErrorCounts.of([["a"]] * 1000, [["b"]] * 200 + [["a"]] * 800)
    difference = worse.difference(better)
    assert difference["wer"] == pytest.approx(1)
    assert 0 < difference["interval"][0] < 1 < difference["interval"][1] < 2


def test_tags_are_not_scored():
    counts = ErrorCounts.of([["[go]", "a", "<unk>"], ["{breath}"]], [["go", "a"], ["[noise]"]])
    assert counts.table.tolist() == [[1, 0, 0, 1], [0, 0, 0, 0]]


def test_characters_are_scored_without_spaces():
    counts = ErrorCounts.of_characters([["ice", "cream", "[noise]"]], [["i", "scream"]])
    assert counts.wer == pytest.approx(100 * 2 / 8)
