"""Finding a text's words in a recording of any length, which may not match it."""

from collections.abc import Sequence
from itertools import groupby
from os import PathLike
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.alignment.anchors import Heard, anchors, pieces
from sgmm.alignment.any_sound import Stretch
from sgmm.alignment.forced import StateScorer, align, spans_by_place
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
from sgmm.alignment.readings import spoken_words_at
from sgmm.base.errors import InputError
from sgmm.features.recordings import Recording
from sgmm.features.windows import around
from sgmm.hmm.model import HMM
from sgmm.hmm.tree import Tree
from sgmm.language.choices import is_choice
from sgmm.language.tags import is_tag

Source = str | PathLike[str] | None

MOST_SHORTFALL = 1.5  # of gain times seconds, in a stretch that still counts as fitting
MOSTLY = 0.9  # If so many words fit where plain alignment puts them, they serve as anchors.
MEAN_SECONDS = 2.5  # on each side, of a local mean
PAUSE_SECONDS = 0.35  # beside a word, which count toward the mean of speech


class Found(NamedTuple):
    """A text with a reading chosen for each of its numbers, and its match."""

    words: list[str]
    firsts: list[int]  # for each item of the text, its first word's place; then the words' number
    match: Match


def find_text(hmm: HMM, score: StateScorer, recording: Recording, items: Sequence[str]) -> Found:
    """Blank frames are not searched: a pause's few states cannot fit both them and the room."""
    kept, frames = recording.kept, recording.spoken
    heard = recording._replace(frames=frames, kept=kept[kept], counted=recording.counted[kept])
    words, firsts = list(items), list(range(len(items) + 1))
    match = match_text(hmm, score, heard, items)
    if any(map(is_choice, items)):
        spoken = spoken_words_at(hmm, score, frames, items, match.words)
        words = [word for reading in spoken for word in reading]
        firsts = np.cumsum([0, *map(len, spoken)]).tolist()
        match = match_text(hmm, score, heard, words)
    return Found(words, firsts, match.spread(kept, hmm.tree))


@torch.no_grad()
def match_text(hmm: HMM, score: StateScorer, recording: Recording, words: Sequence[str]) -> Match:
    """Where text and audio agree throughout, this is plain forced alignment."""
    shift = recording.frame_shift
    plain = plain_match(Stretch.of(hmm, score, recording.frames, shift), words)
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


def word_times(
    hmm: HMM,
    score: StateScorer,
    frames: Tensor,
    words: Sequence[str],
    source: Source = None,
    frame_shift: float = 0.01,
) -> list[tuple[str, float, float]]:
    """Words that are known to be all that was spoken, as those just recognised are.

    Their starts and ends are whole numbers of frames, in seconds.
    """
    if not words:
        return []
    path = align(hmm, score, frames, words)
    if not path.is_complete:
        raise InputError("cannot align: the audio is too short for these words", source)
    return [
        (words[place], round(start * frame_shift, 6), round(end * frame_shift, 6))
        for place, (start, end) in spans_by_place(path, hmm.tree).items()
        if not is_tag(words[place])
    ]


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
