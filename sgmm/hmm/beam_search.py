"""Viterbi beam search over a state graph, for alignment and for recognition."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.hmm import beam_kernels as kernels
from sgmm.hmm.graph import COST, FINAL, JUNCTION, LABEL, START, WORD, StateGraph, with_room

SCORED_FRAMES = 2048  # scored at once
MOST_LINKS = 1 << 20  # made between prunings, unless the lattice itself needs more

_workspace = threading.local()


@dataclass
class SearchSettings:
    """Costs are in units of the graph's log-probabilities."""

    lm_weight: float = 12.0  # Acoustic and transition scores are divided by it.
    insertion_penalty: float = 0.0  # for each word
    beam: float = 13.0
    min_active: int = 200
    max_active: int = 2500


class BestPath(NamedTuple):
    words: np.ndarray  # the graph's word labels
    states: np.ndarray  # [T] int32
    is_complete: bool  # False where the search reached no final node


@dataclass(frozen=True)
class Lattice:
    """The links near the best path, which can be weighed again without another search."""

    ends: np.ndarray  # [L, 2]: source and target token
    states: np.ndarray  # [L], negative into a junction
    words: np.ndarray  # [L]
    graph_costs: np.ndarray  # [L]
    acoustic_costs: np.ndarray  # [L], less a constant for each frame
    num_tokens: int
    is_complete: bool

    def best_path(self, settings: SearchSettings) -> BestPath:
        costs = self.graph_costs + self.acoustic_costs / np.float32(settings.lm_weight)
        costs += np.float32(settings.insertion_penalty) * (self.words > 0)
        best = np.full(self.num_tokens, np.inf)
        path = kernels.best_links(self.ends, costs, best) if len(costs) else slice(0)
        words, states = self.words[path], self.states[path]
        return BestPath(words[words > 0], states[states >= 0], self.is_complete)


def transition_costs(stay_probabilities: np.ndarray) -> np.ndarray:
    """[2, S]: to stay, and to enter. A state is left as often as entered, so entering pays."""
    return -np.log(np.stack([stay_probabilities, 1 - stay_probabilities]), dtype=np.float32)


@torch.no_grad()
def search(
    graph: StateGraph,
    transitions: np.ndarray,
    score: Callable[[Tensor], Tensor],
    frames: Tensor,
    settings: SearchSettings,
    lattice_beam: float = 0.0,
) -> Lattice:
    """Search frames [T, D], scoring them a block at a time, so memory does not grow with T."""
    state = _Search(graph, transitions, settings, lattice_beam)
    for start in range(0, len(frames), SCORED_FRAMES):
        scores = score(frames[start : start + SCORED_FRAMES]).float().contiguous().cpu().numpy()
        if scores.shape[1] != transitions.shape[1]:
            raise ValueError(f"{scores.shape[1]} scores for {transitions.shape[1]} states")
        if not np.isfinite(scores.sum()):  # The kernels index by cost.
            raise FloatingPointError("the model gave a score that is not finite")
        state.consume(scores)
    return state.finish()


class _Search:
    slots: np.ndarray
    tokens: np.ndarray
    links: np.ndarray

    def __init__(
        self, graph: StateGraph, transitions: np.ndarray, settings: SearchSettings, beam: float
    ) -> None:
        self.graph, self.transitions, self.settings, self.beam = graph, transitions, settings, beam
        # Fresh pages cost more than a short search does, so each thread keeps its buffers.
        self.slots, self.tokens, self.links = getattr(_workspace, "buffers", None) or (
            np.zeros(0, np.int32),
            np.empty((MOST_LINKS, 3), np.int32),
            np.empty((MOST_LINKS, 4), np.int32),
        )
        if len(self.slots) < len(graph.offsets):
            self.slots = np.zeros(len(graph.offsets), np.int32)
        _workspace.buffers = self.slots, self.tokens, self.links
        self.tokens[0] = START, JUNCTION, 0
        self.counts = np.array([0, 1, 0])

    def consume(self, scores: np.ndarray, is_end: bool = False) -> None:
        settings = self.settings
        while True:
            done = kernels.advance(
                self.graph.offsets,
                self.graph.arcs,
                scores,
                self.transitions,
                (1 / settings.lm_weight, float(settings.insertion_penalty)),
                (float(settings.beam), float(self.beam)),
                (min(settings.min_active, settings.max_active), settings.max_active),
                is_end,
                self.slots,
                self.tokens,
                self.links,
                self.counts,
            )
            scores = scores[done:]
            if not len(scores):
                return
            self._prune(*self.counts[:2])
            needed = 2 * (int(self.counts[2]) if done else len(self.links))
            self.tokens, self.links = with_room(self.tokens, needed), with_room(self.links, needed)

    def _prune(self, first: int, stop: int) -> None:
        kernels.prune(self.tokens, self.links, self.counts, first, stop, float(self.beam))

    def finish(self) -> Lattice:
        self._prune(*self.counts[:2])
        before = self.counts.copy()
        self.consume(np.zeros((1, self.transitions.shape[1]), np.float32), is_end=True)
        first, stop, _ = self.counts
        finals = first + np.flatnonzero(self.tokens[first:stop, kernels.NODE] == FINAL)
        if len(finals):
            final = finals[0]
        else:
            self.counts = before
            last = self.tokens[before[0] : before[1]]
            costs = last.view(np.float32)[:, kernels.TOKEN_COST]
            costs = np.where(last[:, kernels.STATE] >= 0, costs, np.inf)
            final = before[0] + costs.argmin()
        self._prune(final, final + 1)
        return self._lattice(is_complete=len(finals) > 0)

    def _lattice(self, is_complete: bool) -> Lattice:
        links = self.links[: self.counts[2]]
        is_arc = links[:, kernels.ARC] != kernels.SELF_LOOP
        arcs = self.graph.arcs[links[:, kernels.ARC]] * is_arc[:, None]
        arcs[:, LABEL] = self.tokens[links[:, kernels.REACHED], kernels.STATE]
        graph_costs, words = arcs.view(np.float32)[:, COST].copy(), arcs[:, WORD].copy()
        before = self.tokens.view(np.float32)[links[:, kernels.SOURCE], kernels.TOKEN_COST]
        scaled = links.view(np.float32)[:, kernels.TOTAL] - before - graph_costs
        scaled -= np.float32(self.settings.insertion_penalty) * (words > 0)
        return Lattice(
            links[:, :2].copy(),
            arcs[:, LABEL].copy(),
            words,
            graph_costs,
            scaled * np.float32(self.settings.lm_weight),
            int(self.counts[1]),
            is_complete,
        )
