"""Viterbi beam search over a state graph, for alignment and for recognition."""

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.base.settings import Settings, number
from sgmm.hmm import beam_kernels as kernels
from sgmm.hmm.graph import FINAL, JUNCTION, START, StateGraph
from sgmm.hmm.trie_kernels import END_LABEL, LEAF_WORD, MEMO, PARENT, add_crossing_costs
from sgmm.language.language_model import MARKS

SCORED_FRAMES = 2048  # scored at once
MOST_LINKS = 1 << 20  # made between prunings, unless the lattice itself needs more
MEMO_ROWS = 1 << 17  # of look-ahead costs that a thread remembers

_workspace = threading.local()


@dataclass
class SearchSettings(Settings):
    """Costs are in units of the graph's log-probabilities."""

    lm_weight: float = number(12.0, above=0)  # Acoustic and transition scores are divided by it.
    insertion_penalty: float = number(0.0, least=-math.inf)  # for each word
    beam: float = number(13.0, above=0)
    min_active: int = 200
    max_active: int = number(2500, above=0)
    pause_bonus: float = 0.0  # added to the score of each frame of silence, except for commands


class BestPath(NamedTuple):
    words: np.ndarray  # the graph's word labels
    states: np.ndarray  # [T] int32
    is_complete: bool  # False where the search reached no final node
    starts: np.ndarray = np.zeros(0, int)  # the frame at which each word begins, where it is known


@dataclass(frozen=True)
class Lattice:
    """The links near the best path, which can be weighed again without another search."""

    ends: np.ndarray  # [L, 2]: source and target token
    states: np.ndarray  # [L], negative into a junction
    words: np.ndarray  # [L]
    graph_costs: np.ndarray  # [L]
    acoustic_costs: np.ndarray  # [L], less a constant for each frame
    acoustic_offset: float  # the sum of those constants
    num_tokens: int
    is_complete: bool
    best: BestPath | None = None  # what the search would give alone, so that ties break alike
    opens: np.ndarray | None = None  # [L]: whether a word begins there

    def costs(self, settings: SearchSettings) -> np.ndarray:
        costs = self.graph_costs + self.acoustic_costs / np.float32(settings.lm_weight)
        return costs + np.float32(settings.insertion_penalty) * (self.words > 0)

    def best_path(self, settings: SearchSettings) -> BestPath:
        costs, best = self.costs(settings), np.full(self.num_tokens, np.inf)
        path = kernels.best_links(self.ends, costs, best) if len(costs) else slice(0)
        opens = None if self.opens is None else self.opens[path]
        return _path(self.words[path], self.states[path], opens, self.is_complete)


def _path(
    words: np.ndarray, states: np.ndarray, opens: np.ndarray | None, is_complete: bool
) -> BestPath:
    """From a value for each of its links."""
    emits = states >= 0
    path = BestPath(words[words > 0], states[emits], is_complete)
    return path if opens is None else path._replace(starts=(emits.cumsum() - emits)[opens])


def transition_costs(stay_probabilities: np.ndarray) -> np.ndarray:
    """[2, S]: to stay, and to enter. A state is left as often as entered, so entering pays."""
    return -np.log(np.stack([stay_probabilities, 1 - stay_probabilities]), dtype=np.float32)


def reach_of(score: Callable[..., Tensor]) -> int:
    """The frames on each side that a model, or a method of one, says that it reads."""
    return getattr(getattr(score, "__self__", score), "reach", 0)


def search(
    graph: StateGraph,
    transitions: np.ndarray,
    score: Callable[[Tensor], Tensor],
    frames: Tensor,
    settings: SearchSettings,
    lattice_beam: float = 0.0,
    reach: int | None = None,
) -> Lattice:
    """Of frames [T, D]."""
    blocks = scored_blocks(score, frames, reach)
    return search_scores(graph, transitions, blocks, settings, lattice_beam)


def search_scores(
    graph: StateGraph,
    transitions: np.ndarray,
    blocks: Iterable[Tensor],
    settings: SearchSettings,
    lattice_beam: float,
) -> Lattice:
    state = Search(graph, transitions, settings, lattice_beam, _workspace)
    for scores in blocks:
        state.consume(scores)
    return state.finish()


@torch.no_grad()
def scored_blocks(
    score: Callable[[Tensor], Tensor], frames: Tensor, reach: int | None = None
) -> Iterator[Tensor]:
    """The scores of frames [T, D] a block at a time, so that memory does not grow with T.

    Each block is scored with `reach` more frames on each side: by default, what `score` declares.
    """
    reach = reach_of(score) if reach is None else reach
    for start in range(0, len(frames), SCORED_FRAMES):
        before = min(reach, start)
        yield score(frames[start - before : start + SCORED_FRAMES + reach])[before:][:SCORED_FRAMES]


class Search:
    """One utterance's search. Its buffers stay in `workspace`, which serves one search at a time.

    Fresh pages cost more than a short search does.
    """

    def __init__(
        self,
        graph: StateGraph,
        transitions: np.ndarray,
        settings: SearchSettings,
        beam: float,
        workspace: Any,
        links: int | None = None,
    ) -> None:
        self.graph, self.settings, self.beam = graph, settings, float(beam)
        self.rules = kernels.Rules(
            graph.offsets,
            graph.arcs.view(kernels.ARC)[:, 0],
            transitions,
            scale=np.float32(1 / settings.lm_weight),
            penalty=np.float32(settings.insertion_penalty),
            beam=float(settings.beam),
            link_beam=np.float32(beam),
            least=min(settings.min_active, settings.max_active),
            most=settings.max_active,
        )
        slots, *rows = getattr(workspace, "buffers", None) or (
            np.zeros(0, np.int32),
            np.empty(links or MOST_LINKS, kernels.TOKEN),
            np.empty(links or MOST_LINKS, kernels.LINK),
        )
        if len(slots) < (size := 1 << int(8 * min(settings.max_active, 1 << 18)).bit_length()):
            slots = np.zeros(size, np.int32)
        workspace.buffers, memo, history = (slots, *rows), np.zeros(1, MEMO), 0
        if graph.look_ahead is not None:
            if getattr(workspace, "memo_of", lambda: None)() is not graph:
                workspace.memo, workspace.memo_of = np.zeros(MEMO_ROWS, MEMO), weakref.ref(graph)
            memo, history = workspace.memo, graph.look_ahead.start
        progress = np.array([(0, 1, 0, 0.0)], kernels.PROGRESS)
        queue, histogram = np.empty(len(rows[0]), np.int32), np.empty(kernels.BINS + 1, np.int32)
        stay, enter = np.empty(transitions.shape, np.float32)
        self.space = kernels.Space(
            progress, rows[0], rows[1], slots, memo, stay, enter, queue, histogram
        )
        self.space.tokens[0] = START, JUNCTION, 0, history, 0
        self.done = self.space.progress[0]

    def consume(self, scores: Tensor) -> None:
        """The next frames' scores [T, S]."""
        rows = scores.float().contiguous().cpu().numpy()
        if rows.shape[1] != len(self.space.stay):
            raise ValueError(f"{rows.shape[1]} scores for {len(self.space.stay)} states")
        if not np.isfinite(rows.sum()):  # The kernels index by cost.
            raise FloatingPointError("the model gave a score that is not finite")
        self._advance(rows)

    def _advance(self, scores: np.ndarray, is_end: bool = False) -> None:
        while True:
            count = kernels.advance(self.rules, self.graph.look_ahead, self.space, scores, is_end)
            if not len(scores := scores[count:]):
                return
            self._prune(self.beam)
            tokens, links = self.space.tokens, self.space.links
            if (needed := 2 * (self.done["links"] if count else len(links))) > len(links):
                tokens, links = (np.resize(each, needed * 3 // 2) for each in (tokens, links))
                queue = np.empty(len(tokens), np.int32)
                self.space = self.space._replace(tokens=tokens, links=links, queue=queue)

    def _prune(self, beam: float) -> None:
        kernels.prune(self.space, self.done["first"], self.done["tokens"], beam)

    def so_far(self) -> BestPath:
        """The best path up to now. The search can go on."""
        self._prune(self.beam)
        links = self.space.links.take(kernels.trace_back(self.space))
        labels, states = self._arcs(links)[1], self.space.tokens["state"][links["reached"]]
        return _path(self._words(labels), states, self._opens(labels), False)

    def finish(self) -> Lattice:
        self._prune(self.beam)
        before = self.done.copy()
        self._advance(np.zeros((1, len(self.space.stay)), np.float32), is_end=True)
        ends = self.space.tokens[self.done["first"] : self.done["tokens"]]["node"] == FINAL
        if is_complete := bool(ends.any()):
            final = self.done["first"] + ends.argmax()
        else:
            self.space.progress[0] = before
            last = self.space.tokens[before["first"] : before["tokens"]]
            final = before["first"] + np.where(last["state"] >= 0, last["cost"], np.inf).argmin()
        kernels.prune(self.space, final, final + 1, self.beam)
        lattice = narrowest = self._lattice(is_complete)
        if self.beam:
            self._prune(0.0)
            narrowest = self._lattice(is_complete)
        return replace(lattice, best=narrowest.best_path(self.settings))

    def _arcs(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their costs and words, which are zeros for a self-loop."""
        arcs, is_arc = self.rules.arcs.take(links["arc"]), links["arc"] != kernels.SELF_LOOP
        return np.where(is_arc, arcs["cost"], np.float32(0)), arcs["word"] * is_arc

    def _words(self, labels: np.ndarray) -> np.ndarray:
        if self.graph.look_ahead is None:
            return labels
        numbers = self.graph.look_ahead.labels[labels, LEAF_WORD]
        return np.maximum(numbers - np.int32(len(MARKS) - 1), 0)

    def _opens(self, labels: np.ndarray) -> np.ndarray | None:
        if self.graph.look_ahead is None:
            return None
        is_under_root = self.graph.look_ahead.labels[labels, PARENT] == 0
        return is_under_root & (labels != 0) & (labels != END_LABEL)

    def _lattice(self, is_complete: bool) -> Lattice:
        tokens, links = self.space.tokens, self.space.links[: self.done["links"]]
        (graph_costs, labels), sources = self._arcs(links), links["source"]
        if self.graph.look_ahead is not None:
            crossed = tokens["history"][sources], labels
            add_crossing_costs(self.graph.look_ahead, self.space.memo, *crossed, graph_costs)
        words, scaled = self._words(labels), links["total"] - tokens["cost"][sources] - graph_costs
        scaled -= self.rules.penalty * (words > 0)
        return Lattice(
            np.column_stack([sources, links["reached"]]),
            tokens["state"][links["reached"]],
            words,
            graph_costs,
            scaled * np.float32(self.settings.lm_weight),
            float(self.done["removed"]) * self.settings.lm_weight,
            int(self.done["tokens"]),
            is_complete,
            opens=self._opens(labels),
        )
