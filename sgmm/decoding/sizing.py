"""Fitting a graph's file into a number of bytes."""

import tempfile
from bisect import bisect
from dataclasses import replace
from pathlib import Path

import numpy as np

from sgmm.decoding.graphs import NgramGraph, write_graph
from sgmm.hmm.trie import Trie, packed_bytes
from sgmm.language.pruning import importance, keep_ngrams


def file_bytes(graph: NgramGraph) -> int:
    with tempfile.TemporaryDirectory() as folder:
        write_graph(Path(folder, "graph"), graph)
        return Path(folder, "graph").stat().st_size


def prune_to_fit(graph: NgramGraph, room: int) -> NgramGraph:
    """With the most important n-grams that fit. It is too large only if the unigrams are."""
    if graph.commands or len(graph.trie.counts) == 1 or file_bytes(graph) <= room:
        return graph
    model = graph.language_model()
    size, worth = len(model.words), importance(model)
    # Of n-grams that tie, the shorter goes first, so none is kept without its history.
    ranks = np.argsort(-np.concatenate(worth), kind="stable").argsort()
    by_order = np.split(ranks, np.cumsum([len(each) for each in worth[:-1]]))
    # An n-gram brings a history with it if it is the first to continue that history.
    histories = np.zeros(len(ranks), bool)
    for level, own in zip(model.levels[1:], by_order, strict=True):
        starts = np.flatnonzero(np.diff(level.keys // size, prepend=-1))
        histories[np.minimum.reduceat(own, starts)] = True
    totals = np.append(0, histories.cumsum())

    def keeping(count: int) -> NgramGraph:
        smaller = keep_ngrams(model, [own < count for own in by_order])
        return replace(graph, trie=Trie.of(smaller)).identified()

    def estimate(count: int) -> int:
        return packed_bytes(size, size + count, int(totals[count]))

    count = len(ranks)
    excess = file_bytes(graph) - room
    while excess > 0 and count:
        count = max(bisect(range(count), estimate(count) - excess, key=estimate) - 1, 0)
        result = keeping(count)
        excess = file_bytes(result) - room
    return result
