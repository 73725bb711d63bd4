"""Growing the state-tying trees, with questions found by clustering the phones."""

import heapq
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.alignment.forced import FIRST_WORD
from sgmm.features.aligned import Aligned
from sgmm.features.feature_set import pieces_of
from sgmm.features.maps import on_device
from sgmm.hmm.topology import FIRST, LAST, PLACES, POSITIONS, SILENCE, SPECIAL_PHONES
from sgmm.hmm.tree import LEAF, LEFT, PLACE, RIGHT, Tree
from sgmm.models.gmm import state_moments
from sgmm.ops.ragged import row_sums
from sgmm.ops.tables import pieces

LEAST_FRAMES = 40  # in a tied state
LEAST_GAIN = 200.0  # in log-likelihood, for a split
BARE = np.array([LEAF, 0, 0, 0], np.int32)  # a leaf that has no state yet
# Every way to part the places in two: a bit for each place, and as masks [7, PLACES].
PLACE_QUESTIONS = np.arange(1, 2 ** (PLACES - 1))
PLACE_MASKS = (PLACE_QUESTIONS[:, None] >> np.arange(PLACES) & 1).astype(bool)


class Contexts(NamedTuple):
    """The contexts that an alignment has, and the same alignment to their numbers."""

    seen: np.ndarray  # [C, 4]: monophone state, left phone, right phone, place in the word
    data: Aligned
    num_phones: int

    @classmethod
    def of(cls, data: Aligned, tree: Tree, has_places: bool = False) -> "Contexts":
        """Of alignments made with `tree`. Without places, every phone counts as inside a word."""
        flat, firsts = np.concatenate(data.states), np.cumsum([0, *data.lengths])
        runs = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))
        roots, starts = tree.monophone_states[flat[runs]], tree.phone_starts(flat[runs])
        phones, begins = roots[starts] // POSITIONS, np.isin(runs[starts], firsts)
        ends, places = np.roll(begins, -1), np.zeros_like(phones)
        if has_places:
            labels = np.concatenate(data.labels)
            places += FIRST * (begins | (labels != np.roll(labels, 1)))
            places += LAST * (ends | (labels != np.roll(labels, -1)))
            places *= labels >= FIRST_WORD
        left = np.where(begins, SILENCE, np.roll(phones, 1))
        right = np.where(ends, SILENCE, np.roll(phones, -1))
        shape = POSITIONS * tree.num_phones, tree.num_phones, tree.num_phones, PLACES
        around = np.ravel_multi_index((left, right, places), shape[1:])[starts.cumsum() - 1]
        keys, numbers = np.unique(roots * np.prod(shape[1:]) + around, return_inverse=True)
        by_frame = numbers.astype(np.int32).repeat(np.diff(runs, append=len(flat)))
        numbered = Aligned(data.features, pieces_of(by_frame, data.lengths), data.labels)
        return cls(np.stack(np.unravel_index(keys, shape), 1), numbered, tree.num_phones)

    def in_states_of(self, tree: Tree) -> Aligned:
        return self.data.relabelled(tree.find(self.seen))


def _log_likelihood(sums: Tensor, floor: Tensor) -> Tensor:
    """Of the frames in sums [..., 2 D + 1] under their own Gaussian, less a constant."""
    counts = sums[..., -1]
    means, squares = (sums[..., :-1] / counts[..., None].clamp(min=1e-6)).chunk(2, -1)
    return -0.5 * counts * squares.addcmul_(means, means, value=-1).clamp_(min=floor).log_().sum(-1)


def find_questions(by_state: Tensor, floor: Tensor) -> np.ndarray:
    """Sets of phones [Q, P]: every cluster met while merging the most alike, bottom up.

    `by_state` [3 P, 2 D + 1] are the monophone states' sums. Phones are compared by each state
    position alone, and by all three together.
    """
    by_phone, floor = by_state.cpu().unflatten(0, (-1, POSITIONS)), floor.cpu()
    phones = len(by_phone)
    questions = list(np.eye(phones, dtype=bool))

    def fit(sums: Tensor) -> np.ndarray:
        return _log_likelihood(sums, floor).sum(-1).numpy()

    for positions in ([0], [1], [2], [0, 1, 2]):
        sums, members = by_phone[:, positions], np.eye(phones, dtype=bool)
        own = fit(sums)
        losses, is_open = own[:, None] + own - fit(sums[:, None] + sums), np.ones(phones, bool)
        for _ in range(phones - 2):
            allowed = np.triu(is_open[:, None] & is_open, 1)
            kept, merged = divmod(int(np.where(allowed, losses, np.inf).argmin()), phones)
            own[kept] += own[merged] - losses[kept, merged]
            sums[kept] += sums[merged]
            members[kept] |= members[merged]
            is_open[merged] = False
            questions.append(members[kept].copy())
            losses[kept] = losses[:, kept] = own[kept] + own - fit(sums[kept] + sums)
    return np.unique(questions, axis=0)


def _best_questions(
    sums: Tensor, values: Tensor, leaves: Tensor, count: int, masks: list[Tensor], floor: Tensor
) -> tuple[Tensor, Tensor]:
    """The gain and the number [count] of each leaf's best question.

    The C contexts in those leaves have `sums` [C, 2 D + 1], `values` [C, 3] and `leaves` [C].
    `masks` are the questions about each of the three values.
    """
    by_value = [
        row_sums(sums, leaves * len(mask.T) + own, count * len(mask.T)).view(count, len(mask.T), -1)
        for mask, own in zip(masks, values.T, strict=True)
    ]
    found = []
    for parts in pieces(16 * sum(map(len, masks)) * sums.shape[1], *by_value):
        yes = torch.cat([mask @ part for mask, part in zip(masks, parts, strict=True)], 1)
        whole = parts[0].sum(1, keepdim=True)
        no = whole - yes
        gains = _log_likelihood(yes, floor) + _log_likelihood(no, floor)
        # Rounded, so that equal questions tie the same way however the sums were ordered.
        gains = (gains - _log_likelihood(whole, floor)).round(decimals=3)
        is_small = torch.minimum(yes[..., -1], no[..., -1]) < LEAST_FRAMES - 0.5
        found.append(gains.masked_fill(is_small, -torch.inf).max(1))
    gains, best = map(torch.cat, zip(*found, strict=True))
    return gains, best


def grow_tree(contexts: Contexts, num_states: int) -> Tree:
    """The tree that splitting the leaf that gains most would give, grown a level at a time.

    It ends at `num_states`, or where no split gains enough. A split is reached only through those
    above it, so it is worth the least gain on the way, and only the worthiest need be looked below.
    """
    stats = state_moments(contexts.data, len(contexts.seen))
    device, floor = stats.sums.device, 0.01 * stats.pooled_variance()
    roots, seen = POSITIONS * contexts.num_phones, on_device(contexts.seen, device)
    questions = find_questions(row_sums(stats.sums, seen[:, 0], roots), floor)
    # All that a node can ask, as a side and a question, and as a mask over that side's values.
    asked = [(side, row) for side in (LEFT, RIGHT) for row in range(len(questions))]
    asked += [(PLACE, bits) for bits in PLACE_QUESTIONS]
    masks = [on_device(mask.astype(float), device) for mask in (questions, questions, PLACE_MASKS)]
    nodes, (gains, worths) = np.tile(BARE, (roots, 1)), np.zeros((2, roots))
    level, splits = np.arange(POSITIONS * len(SPECIAL_PHONES), roots), max(0, num_states - roots)
    homes, limits = contexts.seen[:, 0], np.full(len(level), np.inf)
    while splits and len(rows := np.flatnonzero(np.isin(homes, level))):
        leaves, chosen = level.searchsorted(homes[rows]), on_device(rows, device)
        own = stats.sums[chosen], seen[chosen, 1:], on_device(leaves, device), len(level)
        gains[level], best = (part.cpu().numpy() for part in _best_questions(*own, masks, floor))
        worths[level] = np.minimum(gains[level], limits)
        is_split = (worths[level] >= np.sort(worths)[-splits:][0]) & (gains[level] > LEAST_GAIN)
        parents, level = level[is_split], len(nodes) + np.arange(2 * is_split.sum())
        nodes[parents] = np.hstack([np.array(asked)[best[is_split]], level.reshape(-1, 2)])
        nodes = np.concatenate([nodes, np.tile(BARE, (len(level), 1))])
        gains, worths = (np.pad(each, (0, len(level))) for each in (gains, worths))
        nodes[nodes[:, 0] == LEAF, 1] = np.flatnonzero(nodes[:, 0] == LEAF)
        homes, limits = Tree(nodes, questions).find(contexts.seen), worths[parents].repeat(2)
    return _pruned(nodes, questions, _best_first(nodes, gains, roots, splits))


def _best_first(nodes: np.ndarray, gains: np.ndarray, roots: int, count: int) -> np.ndarray:
    """Up to `count` of the tree's splits, each the best whose parent has been taken."""
    costs = np.where(nodes[:, 0] == LEAF, np.inf, -gains).tolist()
    waiting, taken = sorted((costs[root], root) for root in range(roots)), list[int]()
    while len(taken) < count and waiting[0][0] < np.inf:
        taken.append(heapq.heappop(waiting)[1])
        for child in nodes[taken[-1], 2:].tolist():
            heapq.heappush(waiting, (costs[child], child))
    return np.array(taken, int)


def _pruned(nodes: np.ndarray, questions: np.ndarray, splits: np.ndarray) -> Tree:
    """The tree of only these splits, with its states numbered root by root."""
    kept = np.union1d(np.arange(POSITIONS * questions.shape[1]), nodes[splits, 2:])
    table, is_leaf = nodes[kept], ~np.isin(kept, splits)
    table[:, 2:] = kept.searchsorted(table[:, 2:])
    table[is_leaf] = BARE
    leaves = np.flatnonzero(is_leaf)
    by_root = leaves[Tree(table, questions).roots[leaves].argsort(kind="stable")]
    table[by_root, 1] = np.arange(len(leaves))
    return Tree(table, questions)
