"""Aligning a text that may not match: any sound may be in no word, and any words may be unspoken.

Each frame may be given to "any sound", whose likelihood is the mean over all of the model's
states. Words that are spoken score above that, and other words well below it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.features.windows import covered
from sgmm.hmm.alignment import (
    HMM,
    NARROW,
    PAUSE,
    Row,
    StateScorer,
    graph_of,
    path_through,
    spans_by_place,
    transcript_rows,
)
from sgmm.hmm.beam_search import BestPath, SearchSettings
from sgmm.hmm.graph import NO_PHONE, PhoneGraph
from sgmm.hmm.topology import NOISE, SILENCE, SILENCE_COST, Vocabulary

ANY_SOUND_PENALTY = 1.5  # a frame, which puts it midway between right words and wrong ones
ANY_SOUND_STAY = 0.75
LEAVING_COST, SKIPPING_COST = 5.0, 9.0  # in the graph's units: to leave the text; to jump in it
# A path that waits for its words lags far behind one that finds their like, so none is pruned.
TOLERANT = replace(NARROW, beam=1e4, max_active=1 << 16)
MOST_WORDS = 300  # in one graph
FRAMES_AT_ONCE = 2048

Span = tuple[int, int]  # a first frame, and an end


class Match(NamedTuple):
    words: dict[int, Span]  # those that were found, by their place in the text
    unmatched: list[Span]  # sound that is in no word


@dataclass(frozen=True)
class Matcher:
    """One recording, in which the noise phone stands for any sound."""

    hmm: HMM
    score: StateScorer
    frames: Tensor  # [T, D]
    any_sound: Tensor  # [T]

    @classmethod
    @torch.no_grad()
    def of(cls, hmm: HMM, score: StateScorer, frames: Tensor) -> "Matcher":
        states = torch.arange(hmm.tree.num_states, device=frames.device)
        # Into one tensor: small ones kept between the blocks would fragment the heap.
        sums = frames.new_empty(len(frames))
        for start in range(0, len(frames), FRAMES_AT_ONCE):
            block = slice(start, start + FRAMES_AT_ONCE)
            sums[block] = score(frames[block], states).logsumexp(1)
        stays = hmm.stay_probabilities.copy()
        stays[hmm.tree.states_of(NOISE)] = ANY_SOUND_STAY
        any_sound = sums - math.log(len(states)) - ANY_SOUND_PENALTY
        return cls(replace(hmm, stay_probabilities=stays), score, frames, any_sound)

    def path(self, graph: PhoneGraph, span: Span, settings: SearchSettings) -> BestPath:
        """Through the frames of `span`."""
        noise = torch.from_numpy(self.hmm.tree.states_of(NOISE)).to(self.frames.device)

        def score(block: Tensor, states: Tensor) -> Tensor:
            own = self.score(block[:, :-1], states)
            return torch.where((states[:, None] == noise).any(1), block[:, -1:], own)

        rows = slice(*span)
        both = torch.cat([self.frames[rows], self.any_sound[rows, None]], 1)
        return path_through(self.hmm, score, both, graph, [settings])

    @torch.no_grad()
    def shortfalls(self, states: np.ndarray, first: int = 0) -> np.ndarray:
        """By how much any sound beats `states` [T], at each frame from `first` on."""
        frames = self.frames[first:][: len(states)]
        found = self.any_sound[first:][: len(states)].cpu().numpy().astype(np.float64)
        for start in range(0, len(states), FRAMES_AT_ONCE):
            block = slice(start, start + FRAMES_AT_ONCE)
            used, columns = np.unique(states[block], return_inverse=True)
            scores = self.score(frames[block], torch.from_numpy(used).long().to(frames.device))
            found[block] -= scores.cpu().numpy()[np.arange(len(columns)), columns]
        return found

    def match(self, words: Sequence[str], places: range, span: Span) -> Match:
        """The words at `places` of a text, in the frames of `span`."""
        # Anchors would have found any speech of a longer passage, except near its ends.
        half = MOST_WORDS // 2
        kept = [*places[:half], *places[half:][-half:]]
        graph = _tolerant_graph([words[place] for place in kept], self.hmm.vocabulary)
        path, tree, first = self.path(graph, span, TOLERANT), self.hmm.tree, span[0]
        spans = spans_by_place(path, tree)
        if spans and not path.is_complete:
            spans.popitem()  # It may have been cut short.
        is_noise = np.isin(path.states, tree.states_of(NOISE))
        is_stray = is_noise & ~_within(spans.values(), len(is_noise))
        if is_stray.any() or len(spans) < len(kept):
            shortfalls = self.shortfalls(path.states, first) * ~is_noise
            for island in _islands(spans, is_stray):
                # Forcing a word or two onto other sounds can be cheaper than a jump past them.
                if sum(shortfalls[slice(*spans[at])].sum() for at in island) > 0:
                    is_stray |= _within([spans.pop(at) for at in island], len(is_stray))
        edges = [0, *(edge for each in spans.values() for edge in each), len(is_stray)]
        gaps = zip(edges[::2], edges[1::2], strict=True)
        strays = [first + start + np.flatnonzero(is_stray[start:end]) for start, end in gaps]
        return Match(
            {kept[at]: (first + start, first + end) for at, (start, end) in spans.items()},
            [(int(frames[0]), int(frames[-1]) + 1) for frames in strays if len(frames)],
        )


def _within(spans: Iterable[Span], length: int) -> np.ndarray:
    return covered(np.array([*spans], np.int64).reshape(-1, 2), length)


def _islands(spans: dict[int, Span], is_stray: np.ndarray) -> list[list[int]]:
    """The places of words that follow each other, in the text and in the audio."""
    islands = [[place] for place in [*spans][:1]]
    for before, place in pairwise(spans):
        if place > before + 1 or is_stray[spans[before][1] : spans[place][0]].any():
            islands.append([])
        islands[-1].append(place)
    return islands


def _tolerant_graph(words: Sequence[str], vocabulary: Vocabulary) -> PhoneGraph:
    """A transcript's graph, which a path may leave at any word, to return there or further on.

    Jumps pass through a hub for each group of words, so that neither their number nor their
    depth grows with the square of the text.
    """
    rows, count = transcript_rows(words, vocabulary)
    places = len(words) + 1
    size = math.isqrt(places)
    groups = -(-places // size)
    away, jumping = count, count + places
    leaving, arriving = count + 2 * places, count + 2 * places + groups

    def free(source: int, target: int) -> Row:
        return source, target, NO_PHONE, 0, 0.0

    for place in range(places):
        before, after, group = 2 * place, 2 * place + 1, place // size
        for phone in (NOISE, SILENCE):
            rows.append((before, away + place, phone, PAUSE, LEAVING_COST))
            rows.append((away + place, away + place, phone, PAUSE, SILENCE_COST))
        rows.append(free(away + place, after))
        # A pause starts each jump, so that no phone's context has to be carried across it.
        rows.append((away + place, jumping + place, SILENCE, PAUSE, SKIPPING_COST))
        rows.append((before, jumping + place, SILENCE, PAUSE, LEAVING_COST + SKIPPING_COST))
        later = range(place + 1, min((group + 1) * size, places))
        rows += [free(jumping + place, 2 * other + 1) for other in later]
        if group + 1 < groups:
            rows.append(free(jumping + place, leaving + group))
        rows.append(free(arriving + group, after))
    rows += [free(leaving + a, arriving + b) for b in range(groups) for a in range(b)]
    # There is nothing to jump to from the end.
    rows = [row for row in rows if row[1] != jumping + places - 1]
    return graph_of(rows, arriving + groups, 2 * len(words) + 1)
