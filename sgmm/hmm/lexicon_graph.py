"""The graph of a lexicon alone: a tree of the words' starts, whose ends are shared again."""

import numpy as np

from sgmm.hmm.graph import (
    COST,
    FINAL,
    LABEL,
    NO_PHONE,
    TARGET,
    WORD,
    PhoneGraph,
    StateGraph,
    expand,
)
from sgmm.hmm.packed_lexicon import PackedLexicon
from sgmm.hmm.pauses import PauseModel
from sgmm.hmm.topology import FIRST, LAST, PLACE_SHIFT, SILENCE
from sgmm.hmm.tree import Tree
from sgmm.hmm.trie import CODES, Trie, unpack
from sgmm.hmm.trie_kernels import EMPTY, END_LABEL, LookAhead, follow
from sgmm.language.language_model import END_NUMBER, MARKS, START_NUMBER

AFTER_PAUSE, AFTER_WORD = 0, 1  # Roots. From the second on, each level of pauses has one.
LEAST_UNIGRAM = 1e-12  # for look-ahead alone: a word may be possible only after others


def lexicon_graph(
    lexicon: PackedLexicon, trie: Trie, tree: Tree, pauses: PauseModel | None = None
) -> StateGraph:
    """A graph of states with look-ahead. The trie's words are the first of the lexicon."""
    arrays, size = trie.arrays, int(trie.counts[0])
    unigrams = arrays.ngrams[: -(-size // 32) * arrays.ngram_width + 1]
    chances = arrays.probabilities[unpack(unigrams, arrays.ngram_width, size) % CODES]
    chances = np.maximum(chances, LEAST_UNIGRAM)
    builder = _Builder(lexicon, chances, tree.asks_places, pauses or PauseModel())
    # A word that is possible only after others has a huge cost, which its label takes back.
    graph = expand(builder.phone_graph(), tree, bool(chances[len(MARKS) :].min() > LEAST_UNIGRAM))
    graph.arcs[graph.arcs[:, TARGET] == FINAL, WORD] = END_LABEL
    start = follow(arrays, EMPTY, START_NUMBER)[0]
    return StateGraph(graph.offsets, graph.arcs, LookAhead(arrays, *builder.labels(), start))


class _Builder:
    """Sorted pronunciations, taken a depth at a time. Pronunciation p has the label p + 1."""

    def __init__(
        self, lexicon: PackedLexicon, chances: np.ndarray, marks_places: bool, pauses: PauseModel
    ) -> None:
        owners = np.arange(len(MARKS), len(chances))
        words = owners.repeat(lexicon.counts[: len(owners)])
        lengths = lexicon.lengths[: len(words)]
        # Phone p is p + 1 here, and a row ends in zeros. Big-endian rows sort as bytes do.
        rows = np.zeros((len(words), lengths.max() + 1), ">u2")
        rows[np.arange(rows.shape[1]) < lengths[:, None]] = lexicon.phones[: lengths.sum()] + 1
        if marks_places:
            rows[:, 0] += FIRST << PLACE_SHIFT
            rows[np.arange(len(rows)), lengths - 1] += LAST << PLACE_SHIFT
        order = rows.view(f"S{2 * rows.shape[1]}")[:, 0].argsort(kind="stable")
        self.phones = rows[order].astype(np.int32) - 1  # NO_PHONE after the end
        self.words, self.lengths, self.size = words[order], lengths[order], len(chances)
        self.chances, self.costs = chances[self.words], -np.log(lexicon.probabilities[order])
        is_same = (self.phones[1:] == self.phones[:-1]) & (self.phones[1:] != NO_PHONE)
        self.common = np.pad(is_same.argmin(1), 1)  # phones shared with the one before
        self.depths = np.maximum(self.common[:-1], self.common[1:])  # where each leaves the tree

        self.pauses = np.array(pauses.levels)
        levels = np.array(pauses.level_of(lexicon.words[: len(owners)]))
        self.ends = AFTER_WORD + levels[self.words - len(MARKS)]  # the root that each leads to

        self.num_nodes, self.arcs = AFTER_WORD + len(self.pauses), list[np.ndarray]()
        # Where each pronunciation has got to: its node, its last label and the mass there.
        self.nodes, self.parents = np.zeros((2, len(order)), np.int64)
        self.masses = np.ones(len(order))
        self.branches = [np.array([[0, END_NUMBER, 0, 0]])]  # the sentence's end comes first
        self.branch_masses: list[np.ndarray] = [np.ones(1)]
        self.runs = [np.zeros((0, 2), np.int64)]
        for depth in range(self.depths.max()):
            self._branch(depth)

    def _add_arcs(self, *columns: np.ndarray | float) -> None:
        """Sources, targets, phones, labels and costs."""
        self.arcs.append(np.column_stack(np.broadcast_arrays(*columns)).astype(float))

    def _new_nodes(self, count: int) -> np.ndarray:
        self.num_nodes += count
        return np.arange(self.num_nodes - count, self.num_nodes)

    def _branch(self, depth: int) -> None:
        """Take the phone at this depth, in each group of pronunciations that still share it."""
        inside = np.flatnonzero(self.depths > depth)
        is_first = self.common[inside] <= depth
        groups, firsts = is_first.cumsum() - 1, inside[is_first]
        masses, nodes = np.bincount(groups, self.chances[inside]), self._new_nodes(len(firsts))
        # An arc that rules out no word needs no label.
        sizes = np.bincount(groups)
        is_fork = (np.bincount(self.nodes)[self.nodes[firsts]] > sizes) | (depth == 0)
        labels = -(sum(map(len, self.branches)) + is_fork.cumsum()) * is_fork
        costs = np.log(self.masses[firsts] / masses)
        self._add_arcs(self.nodes[firsts], nodes, self.phones[firsts, depth], labels, costs)

        pairs = np.sort((groups * (self.size + 1) + self.words[inside])[is_fork[groups]])
        begins = pairs[np.diff(pairs, prepend=-2) > 1]
        ends = pairs[np.diff(pairs, append=2**62) > 1] + 1
        spans = (begins // (self.size + 1)).searchsorted(np.flatnonzero(is_fork)[:, None] + [0, 1])
        spans += sum(map(len, self.runs))
        self.runs.append(np.column_stack([begins, ends]) % (self.size + 1))
        parents = self.parents[firsts[is_fork]]
        self.branches.append(np.column_stack([parents, np.zeros_like(parents), spans]))
        self.branch_masses.append(masses[is_fork])

        self.parents[inside] = np.where(is_fork, labels, self.parents[firsts])[groups]
        self.nodes[inside], self.masses[inside] = nodes[groups], masses[groups]

    def _tails(self) -> np.ndarray:
        """The node from which each pronunciation's phones after its leaf are spoken."""
        nodes, left = self.ends.copy(), self.lengths - self.depths - 1
        for back in range(1, left.max() + 1):
            inside, base = np.flatnonzero(left >= back), self.num_nodes
            keys = self.phones[inside, self.lengths[inside] - back].astype(np.int64) * base
            keys, groups = np.unique(keys + nodes[inside], return_inverse=True)
            sources = self._new_nodes(len(keys))
            self._add_arcs(sources, keys % base, keys // base, 0, 0.0)
            nodes[inside] = sources[groups]
        return nodes

    def phone_graph(self) -> PhoneGraph:
        places = np.arange(len(self.words))
        costs = np.log(self.masses / self.chances) + self.costs
        phones = self.phones[places, self.depths]
        self._add_arcs(self.nodes, self._tails(), phones, places + 1, costs)
        table = np.concatenate(self.arcs)
        starts = table[table[:, 0] == AFTER_PAUSE]
        for root, pause in enumerate(self.pauses, AFTER_WORD):
            self.arcs.append(starts + np.array([root, 0, 0, 0, -np.log(1 - pause)]))
            self._add_arcs(root, AFTER_PAUSE, SILENCE, 0, -np.log(pause))
        table = np.concatenate(self.arcs)
        table = table[table[:, 0].argsort(kind="stable")]
        arcs = np.empty((len(table), 4), np.int32)
        arcs[:, [TARGET, LABEL, WORD]], arcs.view(np.float32)[:, COST] = table[:, 1:4], table[:, 4]
        final_costs = np.full(self.num_nodes, np.inf, np.float32)
        final_costs[: AFTER_WORD + len(self.pauses)] = [0, *-np.log(1 - self.pauses)]
        offsets = table[:, 0].searchsorted(np.arange(self.num_nodes + 1)).astype(np.int32)
        return PhoneGraph(offsets, arcs, final_costs, AFTER_WORD)

    def labels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels, runs and masses of a `LookAhead`."""
        leaves = np.pad(np.column_stack([self.parents, self.words]), ((1, 0), (0, 2)))
        labels = np.concatenate([leaves, np.concatenate(self.branches)[::-1]], dtype=np.int32)
        masses = np.concatenate([[1.0], self.chances, np.concatenate(self.branch_masses)[::-1]])
        return labels, np.concatenate(self.runs, dtype=np.int32), masses
