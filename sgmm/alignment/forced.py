"""Forced alignment of transcripts to frames."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sgmm.hmm.beam_search import BestPath, SearchSettings, reach_of, search
from sgmm.hmm.graph import COST, LABEL, NO_PHONE, PhoneGraph, StateGraph, expand
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import EVEN_PAUSE, POSITIONS, SILENCE, Vocabulary, with_place
from sgmm.hmm.tree import Tree
from sgmm.language.choices import WordArc, usual_words, word_arcs

# Frames [T, D] and states [K] to log-likelihoods [T, K].
StateScorer = Callable[[Tensor, Tensor], Tensor]

NARROW = SearchSettings(lm_weight=10.0, beam=12.0, min_active=20, max_active=500)
WIDE = replace(NARROW, beam=200.0, max_active=5000)
# In a transcript's graph each phone has a label: PAUSE, or FIRST_WORD + its word's place.
PAUSE, FIRST_WORD = 1, 2

Row = tuple[int, int, int, int, float]  # an arc's source, target, phone, label and cost


def transcript_graph(
    words: Sequence[str], vocabulary: Vocabulary, pause: float = EVEN_PAUSE
) -> PhoneGraph:
    """The words in order, by any of their pronunciations, with pauses of this probability."""
    rows, count = transcript_rows(words, vocabulary, pause)
    return graph_of(rows, count, 2 * len(words) + 1)


def transcript_rows(
    words: Sequence[str], vocabulary: Vocabulary, pause: float = EVEN_PAUSE
) -> tuple[list[Row], int]:
    """Its arcs, and its number of nodes. All readings of a choice have the label of its place."""
    arcs, nodes = word_arcs(words)
    return word_rows(arcs, nodes, [arc.place for arc in arcs], vocabulary, pause)


def word_rows(
    arcs: Sequence[WordArc],
    nodes: int,
    places: Sequence[int],
    vocabulary: Vocabulary,
    pause: float = EVEN_PAUSE,
) -> tuple[list[Row], int]:
    """The same for a graph of words, whose arcs are labelled FIRST_WORD + `places`."""
    # Node 2 k comes before the pause at the words' node k, and node 2 k + 1 after it.
    rows: list[Row] = []
    for node in range(nodes):
        rows.append((2 * node, 2 * node + 1, SILENCE, PAUSE, -math.log(pause)))
        rows.append((2 * node, 2 * node + 1, NO_PHONE, 0, -math.log(1 - pause)))
    count = 2 * nodes
    for arc, place in zip(arcs, places, strict=True):
        label = FIRST_WORD + place
        for phones, cost in vocabulary.spellings(arc.word):
            path = [2 * arc.source + 1, *range(count, count + len(phones) - 1), 2 * arc.target]
            count += len(phones) - 1
            for step, phone in enumerate(phones):
                placed = with_place(phone, step, len(phones))
                rows.append((path[step], path[step + 1], placed, label, cost * (step == 0)))
    return rows, count


def graph_of(rows: Sequence[Row], count: int, final: int | slice) -> PhoneGraph:
    """A graph of `count` nodes that starts at node 0."""
    table = np.array(sorted(rows))
    arcs = np.ascontiguousarray(table[:, 1:], np.int32)
    arcs.view(np.float32)[:, COST] = table[:, -1]
    final_costs = np.full(count, np.inf, np.float32)
    final_costs[final] = 0
    offsets = np.searchsorted(table[:, 0], np.arange(count + 1)).astype(np.int32)
    return PhoneGraph(offsets, arcs, final_costs, 0)


def align(
    hmm: HMM, score: StateScorer, frames: Tensor, words: Sequence[str], pause: float = EVEN_PAUSE
) -> BestPath:
    """The best path through a transcript, scoring only the states that it can use."""
    phones = transcript_graph(words, hmm.vocabulary, pause)
    return path_through(hmm, score, frames, phones, (NARROW, WIDE))


def path_through(
    hmm: HMM,
    score: StateScorer,
    frames: Tensor,
    phones: PhoneGraph,
    attempts: Sequence[SearchSettings],
) -> BestPath:
    """By the first of the searches that reaches the end, or else by the last."""
    graph = expand(phones, hmm.tree)
    arcs, emits = graph.arcs, graph.arcs[:, LABEL] >= 0
    used, arcs[emits, LABEL] = np.unique(arcs[emits, LABEL], return_inverse=True)
    states = torch.from_numpy(used).long().to(frames.device)
    local, transitions = StateGraph(graph.offsets, arcs), hmm.transitions[:, used].copy()
    for settings in attempts:
        lattice = search(
            local,
            transitions,
            lambda block: score(block, states),
            frames,
            settings,
            0.0,
            reach_of(score),
        )
        if lattice.is_complete:
            break
    path = lattice.best_path(settings)
    return path._replace(states=used[path.states])


def labelled_phones(path: BestPath, tree: Tree) -> list[tuple[int, int, int]]:
    """The label, first frame and end of each phone, in a graph that labels every phone."""
    bounds = [*np.flatnonzero(tree.phone_starts(path.states)).tolist(), len(path.states)]
    return list(zip(path.words.tolist(), bounds[:-1], bounds[1:], strict=path.is_complete))


def spans_by_place(path: BestPath, tree: Tree) -> dict[int, tuple[int, int]]:
    """The first frame and the end of each word of a path from `align`, by its place."""
    spans: dict[int, tuple[int, int]] = {}
    for label, start, end in labelled_phones(path, tree):
        if (place := label - FIRST_WORD) >= 0:
            spans[place] = spans.get(place, (start,))[0], end
    return spans


def align_evenly(vocabulary: Vocabulary, num_frames: int, words: Sequence[str]) -> np.ndarray:
    """A flat start in monophone states: equal time for each, with a pause at both ends."""
    spoken = [phone for word in usual_words(words) for phone in vocabulary.spellings(word)[0][0]]
    phones = np.array([SILENCE, *spoken, SILENCE], np.int32)
    states = (POSITIONS * phones[:, None] + np.arange(POSITIONS, dtype=np.int32)).ravel()
    if num_frames < len(states):
        return states[:0]
    return states[np.arange(num_frames) * len(states) // num_frames]
