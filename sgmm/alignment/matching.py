"""Matching a short piece of text to a stretch of sound, where either may hold more than the other.

1. The best path is found through a *tolerant* graph, in which a path may leave the text for any
   sound, and may skip words. Sound that it gives to no word is *stray*.
2. The words on that path form *islands*: runs with nothing skipped and nothing stray between them.
3. An island that might have been found by chance is given up, and its sound is stray too.
4. Words that are still missing are put back, unless the sound is strongly against them.

Evidence is measured as gain over any sound (see `any_sound`) times seconds.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from sgmm.alignment.any_sound import Span, Stretch
from sgmm.alignment.forced import (
    NARROW,
    PAUSE,
    Row,
    graph_of,
    spans_by_place,
    transcript_graph,
    transcript_rows,
)
from sgmm.features.windows import covered_frames, runs
from sgmm.hmm.beam_search import BestPath, SearchSettings
from sgmm.hmm.graph import NO_PHONE, PhoneGraph
from sgmm.hmm.topology import FIRST, LAST, NOISE, SILENCE, SILENCE_COST, Vocabulary
from sgmm.hmm.tree import Tree

# In the graph's units: to leave the text, to do so at an end of the recording, and to jump in it.
LEAVING_COST, EDGE_COST, SKIPPING_COST = 7.0, 2.0, 7.0
# A path that waits for its words lags far behind one that finds their like, so none is pruned.
TOLERANT = replace(NARROW, beam=1e4, max_active=1 << 16)
PATIENT = replace(NARROW, beam=50.0)  # which outlasts any loss that is not strong evidence
CHANCE_GAIN = 3.0  # which a few words of one text can reach in other speech
STRONG_EVIDENCE = 3.0  # against words, which a true one that is badly pronounced seldom has
SHORTEST_STRAY = 0.3  # seconds. Less is a breath or a click, and no sign of other speech.
# The search's work is frames times words, so these two bound it.
MOST_WORDS = 48  # in one graph
END_SECONDS = 15.0  # in which half of those are surely said
STRAY = -1  # in place of a state


class Match(NamedTuple):
    """What was found of a text in T frames."""

    words: dict[int, Span]  # by their place in the text, in order
    states: np.ndarray  # [T], or STRAY
    gains: np.ndarray  # [T]: of those states over any sound; 0 where there is none

    @classmethod
    def along(cls, path: BestPath, stretch: Stretch) -> "Match":
        tree = stretch.hmm.tree
        words, is_noise = spans_by_place(path, tree), np.isin(path.states, tree.states_of(NOISE))
        # Noise inside a word is a tag, or a word with no pronunciation.
        states = np.where(is_noise & ~within(words.values(), len(is_noise)), STRAY, path.states)
        return cls(words, states, stretch.gains(path.states) * ~is_noise)

    def stray_spans(self, least: float = 0.0) -> list[Span]:
        """Between each two words, from the first stray frame to the last, if `least` frames."""
        edges = [0, *(edge for span in self.words.values() for edge in span), len(self.states)]
        gaps = zip(edges[::2], edges[1::2], strict=True)
        strays = (start + np.flatnonzero(self.states[start:end] == STRAY) for start, end in gaps)
        spans = [(int(frames[0]), int(frames[-1]) + 1) for frames in strays if len(frames)]
        return [(start, end) for start, end in spans if end - start >= least]

    def tied_states(self, tree: Tree, source: Tree) -> np.ndarray:
        """The states [T], which are of the tree `source`, as `tree` ties these phones in a row."""
        states = self.states.astype(np.int64)
        is_first, is_last = np.zeros((2, len(states) + 1), bool)  # where words start, and end
        is_first[[start for start, _ in self.words.values()]] = True
        is_last[[end for _, end in self.words.values()]] = True
        for start, end in runs(states != STRAY):
            firsts = start + np.flatnonzero(source.phone_starts(states[start:end]))
            places = FIRST * is_first[firsts] | LAST * is_last[np.append(firsts[1:], end)]
            states[start:end] = tree.convert(states[start:end], source, places)
        return states

    def spread(self, kept: np.ndarray, tree: Tree) -> "Match":
        """From the `kept` [T] frames alone to all. The others are a pause."""
        if kept.all():
            return self
        clock, pauses = np.flatnonzero(kept).tolist(), tree.silence_states
        words = {place: (clock[a], clock[b - 1] + 1) for place, (a, b) in self.words.items()}
        latest = np.append(pauses[0], self.states)[kept.cumsum()]
        goes_on = kept | within(words.values(), len(kept)) | np.isin(latest, pauses)
        gains = np.append(0, self.gains)[kept.cumsum()] * kept
        return Match(words, np.where(goes_on, latest, pauses[0]), gains)

    def without(self, places: Iterable[int]) -> "Match":
        """With the sound of those words as stray."""
        words = dict(self.words)
        is_lost = within([words.pop(place) for place in places], len(self.states))
        return Match(words, np.where(is_lost, STRAY, self.states), self.gains * ~is_lost)

    def with_part(self, part: "Match", first_place: int, start: int) -> "Match":
        """With what was found of the text from `first_place`, in the frames from `start`."""
        moved = {first_place + at: (start + a, start + b) for at, (a, b) in part.words.items()}
        states, gains = self.states.copy(), self.gains.copy()
        rows = slice(start, start + len(part.states))
        states[rows], gains[rows] = part.states, part.gains
        return Match(dict(sorted((self.words | moved).items())), states, gains)


class Piece(NamedTuple):
    """Some of a text, and the frames in which to look for it.

    At a *cut*, text and sound are known to agree. At any other end, nothing is known.
    """

    places: range
    span: Span
    starts_at_cut: bool
    ends_at_cut: bool

    def bounded(self, frame_shift: float) -> list["Piece"]:
        """Anchors would have found any speech of a long piece, so only its ends are searched."""
        (start, end), half, reach = self.span, MOST_WORDS // 2, round(END_SECONDS / frame_shift)
        if len(self.places) <= MOST_WORDS or end - start <= 2 * reach:
            return [self]
        return [
            Piece(self.places[:half], (start, start + reach), self.starts_at_cut, False),
            Piece(range(0), (start + reach, end - reach), False, False),
            Piece(self.places[-half:], (end - reach, end), False, self.ends_at_cut),
        ]


def plain_match(
    stretch: Stretch, words: Sequence[str], settings: SearchSettings = NARROW
) -> Match | None:
    """Forced alignment, with nothing stray or skipped; None where the search finds no way."""
    path = stretch.best_path(transcript_graph(words, stretch.hmm.vocabulary), settings)
    return Match.along(path, stretch) if path.is_complete else None


def match_piece(stretch: Stretch, text: Sequence[str], piece: Piece) -> Match:
    """The piece's words in `stretch`, which holds its frames alone."""
    half = MOST_WORDS // 2
    places = [*piece.places[:half], *piece.places[half:][-half:]]
    words = [text[place] for place in places]
    found = _tolerant_match(stretch, words, piece)
    found = found.without(_chance_words(found, len(words), piece, stretch.frame_shift))
    for missing in missing_runs(found, len(words)):
        found = _put_back(found, missing, stretch, words)
    return found._replace(words={places[at]: span for at, span in found.words.items()})


def join_matches(pieces: Sequence[Piece], matches: Sequence[Match]) -> Match:
    """One match for a whole recording, from those of its pieces in order."""
    words = {
        place: (piece.span[0] + start, piece.span[0] + end)
        for piece, match in zip(pieces, matches, strict=True)
        for place, (start, end) in match.words.items()
    }
    states = np.concatenate([match.states for match in matches])
    return Match(words, states, np.concatenate([match.gains for match in matches]))


def missing_runs(found: Match, count: int) -> list[list[int]]:
    """The places of the words that were not found, in a text of `count` words."""
    groups = groupby(range(count), found.words.__contains__)
    return [list(places) for is_found, places in groups if not is_found]


def within(spans: Iterable[Span], length: int) -> np.ndarray:
    """Which of `length` frames lie in any of the spans."""
    return covered_frames(np.array([*spans], np.int64).reshape(-1, 2), length)


def _tolerant_match(stretch: Stretch, words: Sequence[str], piece: Piece) -> Match:
    edges = [0] * (not piece.starts_at_cut) + [len(words)] * (not piece.ends_at_cut)
    path = stretch.best_path(_tolerant_graph(words, stretch.hmm.vocabulary, edges), TOLERANT)
    found = Match.along(path, stretch)
    # On a path that did not reach the graph's end, the last word may have been cut short.
    return found if path.is_complete else found.without([*found.words][-1:])


def _chance_words(found: Match, count: int, piece: Piece, frame_shift: float) -> list[int]:
    """The places of the islands that gain too little to be believed, in a text of `count` words.

    Every island must beat any sound. Where there are both unspoken words and unwritten speech, the
    search had many ways to pair the two, so there it must beat chance, unless it adjoins a cut.
    """
    stray_seconds, has_unspoken = (
        (found.states == STRAY).sum() * frame_shift,
        len(found.words) < count,
    )
    if not stray_seconds and not has_unspoken:
        return []
    had_many_ways = has_unspoken and stray_seconds >= SHORTEST_STRAY
    doubted = []
    for island in _islands(found):
        adjoins_first_cut = piece.starts_at_cut and island[0] == 0
        adjoins_last_cut = piece.ends_at_cut and island[-1] == count - 1
        must_beat_chance = had_many_ways and not adjoins_first_cut and not adjoins_last_cut
        gain = frame_shift * sum(found.gains[slice(*found.words[at])].sum() for at in island)
        if gain < (CHANCE_GAIN if must_beat_chance else 0):
            doubted += island
    return doubted


def _islands(found: Match) -> list[list[int]]:
    """The places of words that follow each other, both in the text and in the sound."""
    islands = [[place] for place in [*found.words][:1]]
    for before, place in pairwise(found.words):
        between = found.states[found.words[before][1] : found.words[place][0]]
        if place > before + 1 or (between == STRAY).any():
            islands.append([])
        islands[-1].append(place)
    return islands


def _put_back(found: Match, missing: list[int], stretch: Stretch, words: Sequence[str]) -> Match:
    """The missing words are forced in with their two neighbours, and stay if that loses little."""
    first, last = max(missing[0] - 1, 0), min(missing[-1] + 1, len(words) - 1)
    start = found.words[first][0] if first in found.words else 0
    end = found.words[last][1] if last in found.words else len(found.states)
    forced = plain_match(stretch.part((start, end)), words[first : last + 1], PATIENT)
    if forced is None:
        return found
    loss = (found.gains[start:end].sum() - forced.gains.sum()) * stretch.frame_shift
    # With no word found, nothing says that this is the recording's text.
    bearable = STRONG_EVIDENCE if found.words else 0.0
    return found.with_part(forced, first, start) if loss < bearable else found


def _tolerant_graph(words: Sequence[str], vocabulary: Vocabulary, edges: list[int]) -> PhoneGraph:
    """A transcript's graph, which a path may leave at any place, to return there or further on.

    At the places `edges`, where a recording begins or ends, other sound is no surprise. To the
    transcript's two nodes for each place, `before` and `after` its pause, this adds:

    - `away`, for each place: a loop of any sound and pauses, which returns to the same place.
    - `jumping`, for each place: the start of a jump to any later one.
    - `leaving` and `arriving`, for each group of places: the hubs of jumps between groups, so that
      the number of arcs does not grow with the square of the text.
    """
    rows, count = transcript_rows(words, vocabulary)
    places = len(words) + 1
    group_size, jump_cost = math.isqrt(places), LEAVING_COST + SKIPPING_COST
    groups = math.ceil(places / group_size)
    away, jumping = count, count + places  # the first node of each kind
    leaving, arriving = count + 2 * places, count + 2 * places + groups

    def free(source: int, target: int) -> Row:
        return source, target, NO_PHONE, 0, 0.0

    for place in range(places):
        before, after, group = 2 * place, 2 * place + 1, place // group_size
        cost = EDGE_COST if place in edges else LEAVING_COST
        for phone in (NOISE, SILENCE):
            rows.append((before, away + place, phone, PAUSE, cost))
            rows.append((away + place, away + place, phone, PAUSE, SILENCE_COST))
        rows += [free(away + place, after), free(arriving + group, after)]
        if place == len(words):
            break  # There is nothing to jump to from the end.
        # A pause starts each jump, so that no phone's context has to be carried across it.
        rows.append((away + place, jumping + place, SILENCE, PAUSE, jump_cost - cost))
        rows.append((before, jumping + place, SILENCE, PAUSE, jump_cost))
        rest_of_group = range(place + 1, min((group + 1) * group_size, places))
        rows += [free(jumping + place, 2 * other + 1) for other in rest_of_group]
        if group + 1 < groups:
            rows.append(free(jumping + place, leaving + group))
    rows += [free(leaving + a, arriving + b) for b in range(groups) for a in range(b)]
    return graph_of(rows, arriving + groups, 2 * len(words) + 1)
