"""Finding a text's words in a recording of any length, which may not match it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from os import PathLike
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.alignment import forced
from sgmm.alignment.anchors import Heard, anchors, pieces
from sgmm.alignment.any_sound import Stretch
from sgmm.alignment.forced import FIRST_WORD, NARROW, WIDE, StateScorer, align, spans_by_place
from sgmm.alignment.matching import (
    MOST_WORDS,
    SHORTEST_STRAY,
    STRAY,
    Match,
    Piece,
    join_matches,
    match_piece,
    plain_match,
    within,
)
from sgmm.base.errors import InputError
from sgmm.features.recordings import Recording
from sgmm.features.windows import around
from sgmm.hmm.model import HMM
from sgmm.hmm.tree import Tree
from sgmm.language.choices import Words, is_choice, readings, word_arcs
from sgmm.language.tags import is_tag

Source = str | PathLike[str] | None

MOST_SHORTFALL = 1.5  # of gain times seconds, in a stretch that still counts as fitting
MOSTLY = 0.9  # If so many words fit where plain alignment puts them, they serve as anchors.
MEAN_SECONDS = 2.5  # on each side, of a local mean
PAUSE_SECONDS = 0.35  # beside a word, which count toward the mean of speech
RELENTLESS = replace(WIDE, beam=1e6)  # which keeps a way to the end, however badly it fits
NEAR = 30  # frames, within which a neighbouring word gives a choice its context


class Found(NamedTuple):
    """A text with a reading chosen for each of its numbers, and its match."""

    words: list[str]
    firsts: list[int]  # for each item of the text, its first word's place; then the words' number
    match: Match


def find_text(
    hmm: HMM, score: StateScorer, recording: Recording, items: Sequence[str], is_exact: bool = False
) -> Found:
    """Blank frames are not searched: a pause's few states cannot fit both them and the room."""
    kept, frames = recording.kept, recording.spoken
    heard = recording._replace(frames=frames, kept=kept[kept], counted=recording.counted[kept])
    words, firsts = list(items), list(range(len(items) + 1))
    match = match_text(hmm, score, heard, items, is_exact)
    if any(map(is_choice, items)):
        spoken = spoken_words_at(hmm, score, frames, items, match.words)
        words = [word for reading in spoken for word in reading]
        firsts = np.cumsum([0, *map(len, spoken)]).tolist()
        match = match_text(hmm, score, heard, words, is_exact)
    return Found(words, firsts, match.spread(kept, hmm.tree))


@torch.no_grad()
def match_text(
    hmm: HMM, score: StateScorer, recording: Recording, words: Sequence[str], is_exact: bool = False
) -> Match:
    """Where text and audio agree throughout, this is plain forced alignment."""
    shift = recording.frame_shift
    stretch = Stretch.of(hmm, score, recording.frames, shift)
    plain = plain_match(stretch, words)
    if is_exact and (exact := plain or plain_match(stretch, words, RELENTLESS)):
        return exact
    fitting = []
    if plain:
        fits = _fits(plain, shift)
        if fits.all():
            return plain
        heard = [Heard(*each) for each in plain.words.items()]
        runs = groupby(heard, lambda word: fits[slice(*word.span)].all())
        fitting = [list(run) for is_fitting, run in runs if is_fitting]
    match = _match_in_pieces(hmm, score, recording, words, fitting)
    return plain if plain and _is_whole(match, len(words), shift) else match


@torch.no_grad()
def rough_states(
    hmm: HMM, score_monophones: StateScorer, recording: Recording, items: Sequence[str]
) -> np.ndarray | None:
    """Tied states [T'] of the kept frames, found quickly by monophones; STRAY where they misfit.

    None unless the text and the audio agree nearly throughout.
    """
    simple = HMM.untrained(hmm.vocabulary, Tree.monophones(hmm.tree.num_phones))
    stretch = Stretch.of(simple, score_monophones, recording.spoken, recording.frame_shift)
    if (plain := plain_match(stretch, items)) is None:
        return None
    if (fits := _fits(plain, recording.frame_shift)).sum() < MOSTLY * len(fits):
        return None
    return np.where(fits, plain.tied_states(hmm.tree, simple.tree), STRAY)


def recognized_times(
    hmm: HMM, score: StateScorer, recording: Recording, words: Sequence[str], source: Source = None
) -> list[tuple[str, float, float]]:
    """Words that are known to be all that was spoken, as those just recognised are.

    Their starts and ends are whole numbers of frames, in seconds.
    """
    if not words:
        return []
    path = align(hmm, score, recording.spoken, words)
    if not path.is_complete:
        raise InputError("cannot align: the audio is too short for these words", source)
    clock, shift = np.flatnonzero(recording.kept).tolist(), recording.frame_shift
    return [
        (words[place], round(clock[start] * shift, 6), round((clock[end - 1] + 1) * shift, 6))
        for place, (start, end) in spans_by_place(path, hmm.tree).items()
        if not is_tag(words[place])
    ]


def spoken_words(hmm: HMM, score: StateScorer, frames: Tensor, items: Sequence[str]) -> list[Words]:
    """The reading of each item on the best path through frames [T, D] that hold just these items.

    With no such path, it is the usual one.
    """
    arcs, nodes = word_arcs(items)
    rows, count = forced.word_rows(arcs, nodes, range(len(arcs)), hmm.vocabulary)
    graph = forced.graph_of(rows, count, 2 * len(items) + 1)
    path = forced.path_through(hmm, score, frames, graph, (NARROW, WIDE))
    if not path.is_complete:
        return [readings(item)[0] for item in items]
    taken = [arcs[label - FIRST_WORD] for label, _ in groupby(path.words) if label >= FIRST_WORD]
    return [tuple(arc.word for arc in own) for _, own in groupby(taken, lambda arc: arc.place)]


def spoken_words_at(
    hmm: HMM,
    score: StateScorer,
    frames: Tensor,
    items: Sequence[str],
    spans: Mapping[int, tuple[int, int]],
) -> list[Words]:
    """The same for a long or loose text, given the first frame and the end of each item found."""

    def is_near(first: int, second: int) -> bool:
        return first in spans and second in spans and spans[second][0] - spans[first][1] <= NEAR

    def reading(place: int) -> Words:
        if place not in spans or not is_choice(items[place]):
            return readings(items[place])[0]
        first, last = place - is_near(place - 1, place), place + is_near(place, place + 1)
        stretch = frames[spans[first][0] : spans[last][1]]
        return spoken_words(hmm, score, stretch, items[first : last + 1])[place - first]

    return [reading(place) for place in range(len(items))]


def _fits(match: Match, frame_shift: float) -> np.ndarray:
    """A frame [T] fits unless some stretch that ends with it has lost too much to any sound."""
    totals = np.append(0, match.gains.cumsum()) * frame_shift
    return (np.maximum.accumulate(totals) - totals)[1:] < MOST_SHORTFALL


def _match_in_pieces(
    hmm: HMM,
    score: StateScorer,
    recording: Recording,
    words: Sequence[str],
    fitting: list[list[Heard]],
) -> Match:
    """First with local means. Pieces that then disagree are tried with the found words' mean."""
    length, shift = len(recording.frames), recording.frame_shift
    reach = round(MEAN_SECONDS / shift)
    whole = Stretch.of(
        hmm, score, recording.recentred(recording.counted, reach, (0, length)), shift
    )
    cut = [part for each in _cut(whole, words, fitting) for part in each.bounded(shift)]
    matches = [match_piece(whole.part(piece.span), words, piece) for piece in cut]
    match = join_matches(cut, matches)
    if not match.words:
        return match
    in_words = within(match.words.values(), length)
    speech = around(np.maximum, in_words, round(PAUSE_SECONDS / shift)) & recording.counted
    for at, piece in enumerate(cut):
        if piece.places and not _is_whole(matches[at], len(piece.places), shift):
            frames = recording.recentred(speech, 2 * reach, piece.span)
            matches[at] = match_piece(Stretch.of(hmm, score, frames, shift), words, piece)
    return join_matches(cut, matches)


def _cut(whole: Stretch, words: Sequence[str], fitting: list[list[Heard]]) -> list[Piece]:
    """A long text is cut at the `fitting` runs of a plain alignment, or else at anchors."""
    if len(words) <= MOST_WORDS:
        runs = []
    elif sum(map(len, fitting)) >= MOSTLY * len(words):
        runs = fitting
    else:
        runs = anchors(whole, words)
    return pieces(runs, len(words), len(whole.frames))


def _is_whole(match: Match, words: int, frame_shift: float) -> bool:
    return len(match.words) == words and not match.stray_spans(SHORTEST_STRAY / frame_shift)
