"""Lattices of words: the best sentences in them, each word's posterior, and Kaldi's text form."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.decoding import lattice_kernels as kernels
from sgmm.hmm.beam_search import Lattice, SearchSettings

STATES_A_FRAME = 10  # at most; a lattice that would need more is made with a narrower beam
SAME_PLACE = 0.25  # seconds, within which a word counts as the same occurrence
_END = 2**31 - 1


@dataclass(frozen=True, eq=False)
class WordLattice:
    """It has one path for each sequence of words. Arcs are sorted, and lead to higher states.

    Only arcs with no word, which is 0, lead to the last state.
    """

    sources: np.ndarray  # [A]
    targets: np.ndarray
    words: np.ndarray
    graph_costs: np.ndarray
    acoustic_costs: np.ndarray
    frames: np.ndarray  # [A]: where the word became certain, which is between its ends
    settings: SearchSettings
    best: list[int] | None = None  # the labels of the sentence that comes first

    @classmethod
    def of(cls, lattice: Lattice, settings: SearchSettings, beam: float) -> "WordLattice":
        sources, size = lattice.ends[:, 0], lattice.num_tokens
        # Each token's links are written together, and after all the links into it.
        firsts = np.flatnonzero(np.diff(sources, prepend=-1))
        numbers = np.full(size, size - 1)
        numbers[sources[firsts]] = np.arange(len(firsts))
        offsets = np.append(firsts, len(sources) + np.array([0, 1, 1]))
        targets = np.append(numbers[lattice.ends[:, 1]], size)
        words = np.append(lattice.words, _END).astype(np.int64)
        acoustic = np.append(lattice.acoustic_costs.astype(float), lattice.acoustic_offset)
        costs = np.append(lattice.graph_costs, 0) + _weighed(acoustic, words % _END, settings)
        origins = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        frames = kernels.frames_of(origins, targets, np.append(lattice.states >= 0, False))
        table, most = np.zeros(0), STATES_A_FRAME * (int(frames[-1]) + 100)
        while not len(table):
            table, states = kernels.determinize(
                offsets, targets, words, costs, acoustic, beam, most
            )
            beam *= 0.7
        # A state's first token comes after that of any state that leads to it.
        places = states[:, 0].argsort(kind="stable").argsort()
        table = table[places[table[:, 0].astype(int)].argsort(kind="stable")]
        sources, targets, words = table[:, :3].astype(np.int64).T
        words, acoustic = words % _END, table[:, 4].copy()
        graph_costs = table[:, 3] - _weighed(acoustic, words, settings)
        ends = places[sources], places[targets]
        certain, best = frames[states[targets, 1]], lattice.best and lattice.best.words.tolist()
        return cls(*ends, words, graph_costs, acoustic, certain, settings, best)

    @cached_property
    def costs(self) -> np.ndarray:
        return self.graph_costs + _weighed(self.acoustic_costs, self.words, self.settings)

    @cached_property
    def _offsets(self) -> np.ndarray:
        """Each state's first arc."""
        return self.sources.searchsorted(np.arange(self.targets.max() + 2))

    def paths(self) -> Iterator[np.ndarray]:
        """The arcs of each path: that of `best`, and then the cheapest first."""
        first = np.zeros(0) if self.best is None else self._path_of(self.best)
        if len(first):
            yield first
        yield from (each for each in self._by_cost() if not np.array_equal(each, first))

    def _path_of(self, labels: list[int]) -> np.ndarray:
        """No arcs, if the lattice lacks these words."""
        arcs, state, offsets = [], 0, self._offsets
        for label in (*labels, 0):
            matches = np.flatnonzero(self.words[offsets[state] : offsets[state + 1]] == label)
            if not len(matches):
                return np.zeros(0)
            arcs.append(offsets[state] + matches[0])
            state = self.targets[arcs[-1]]
        return np.array(arcs)

    def _by_cost(self) -> Iterator[np.ndarray]:
        offsets, costs = self._offsets, self.costs
        remaining = kernels.costs_to_end(offsets, self.targets, costs)
        detours = (costs + remaining[self.targets] - remaining[self.sources]).tolist()
        # Of paths that tie, the latest goes on, so that one of them gets to the end.
        queue: list[tuple[float, int, int, Any]] = [(0.0, 0, 0, None)]
        order = count(-1, -1)
        while queue:
            detour, _, state, path = heapq.heappop(queue)
            for arc in range(offsets[state], offsets[state + 1]):
                step = detour + detours[arc], next(order), int(self.targets[arc]), (arc, path)
                heapq.heappush(queue, step)
            if state == len(remaining) - 1:
                arcs = []
                while path:
                    arc, path = path
                    arcs.append(arc)
                yield np.array(arcs[::-1])

    def labels(self, path: np.ndarray) -> list[int]:
        return self.words[path[:-1]].tolist()

    def posteriors(self, path: np.ndarray, frame_shift: float = SHIFT_SECONDS) -> np.ndarray:
        """For each word of a path, the share of all paths that have that word about there."""
        if len(path) == 1:
            return np.zeros(0)
        near = SAME_PLACE / frame_shift
        # On this line, different words lie far apart.
        places = self.words * (self.frames.max() + 2 * near) + self.frames
        order = places[path[:-1]].argsort(kind="stable")
        own = places[path[:-1]][order]
        nearest = ((own[1:] + own[:-1]) / 2).searchsorted(places)
        shares = kernels.arc_posteriors(self.sources, self.targets, self.costs)
        shares *= np.abs(places - own[nearest]) <= near
        return np.minimum(np.bincount(order[nearest], shares, len(own)), 1)

    def as_kaldi(self, name: str) -> str:
        """A CompactLattice in an archive's text form, without alignments."""
        lines = [f"{'_'.join(name.split())} "]
        columns = self.sources, self.targets, self.words, self.graph_costs, self.acoustic_costs
        for source, target, word, graph, acoustic in zip(*columns, strict=True):
            arc = f"{source}\t{target}\t{word}" if word else source
            lines.append(f"{arc}\t{graph:.4f},{acoustic:.3f},")
        return "\n".join([*lines, "", ""])


def _weighed(acoustic: np.ndarray, words: np.ndarray, settings: SearchSettings) -> np.ndarray:
    return acoustic / settings.lm_weight + settings.insertion_penalty * (words > 0)
