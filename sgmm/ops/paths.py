"""The best path and the sum over paths, for a batch of sequences with a graph each.

The frames of all sequences are joined, and so are their graphs, so nothing is stored for padding.
"""

import math
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.ops.dispatch import op
from sgmm.ops.mixtures import MixtureTable, score_mixtures
from sgmm.ops.ragged import owners_of, padded_members
from sgmm.ops.tables import Table, remember_by_table

IMPOSSIBLE = -1e30  # A log-weight that is as good as -inf, and gives no NaN in a gradient.


@dataclass(frozen=True, eq=False)
class Chains(Table):
    """B graphs with N nodes and A arcs in all. Every node emits, and arcs lead to later nodes."""

    sizes: list[int]  # the nodes of each graph
    columns: Tensor  # [N]: the column of the scores that each node reads
    stays: Tensor  # [N]: its self-loop's weight, as a logarithm like all the others
    initial: Tensor  # [N]
    final: Tensor  # [N]
    offsets: Tensor  # [N + 1]: the first of the arcs into each node
    sources: Tensor  # [A]
    weights: Tensor  # [A]

    @remember_by_table
    def bounds(self) -> Tensor:
        """Each graph's first node [B + 1]."""
        return _bounds(self.sizes, self.columns.device)

    @remember_by_table
    def incoming(self) -> tuple[Tensor, Tensor]:
        """The sources and the weights [N, P] of the arcs into each node, its self-loop first."""
        arcs, absent = padded_members(self.offsets.long(), int(self.offsets.diff().max()))
        nodes = torch.arange(len(self.stays), device=arcs.device)[:, None]
        sources = torch.where(absent, nodes, self.sources[arcs])
        weights = self.weights[arcs].masked_fill(absent, IMPOSSIBLE)
        return torch.cat([nodes, sources], 1), torch.cat([self.stays[:, None], weights], 1)

    def by_graph(self, values: Tensor) -> Tensor:
        """A value for each node [N] as [B, the largest size], padded with IMPOSSIBLE."""
        nodes, absent = padded_members(self.bounds(), max(self.sizes))
        return values[nodes].masked_fill(absent, IMPOSSIBLE)


def _bounds(sizes: list[int], device: torch.device) -> Tensor:
    return torch.tensor([0, *accumulate(sizes)], device="cpu").to(device, non_blocking=True)


def _by_time(scores: Tensor, lengths: list[int], chains: Chains) -> tuple[Tensor, ...]:
    """Each node's graph [N] and scores [T, N]; each graph's row [T, B], and if it has ended."""
    bounds = _bounds(lengths, scores.device)
    rows = bounds[:-1] + torch.arange(max(lengths), device=scores.device)[:, None]
    rows, has_ended = torch.minimum(rows, bounds[1:] - 1), rows >= bounds[1:]
    owners = owners_of(chains.bounds(), len(chains.columns))
    return owners, scores[rows[:, owners], chains.columns], rows, has_ended


@op
def best_paths(
    scores: Tensor, lengths: list[int], chains: Chains, beam: float = math.inf
) -> tuple[Tensor, Tensor]:
    """Viterbi, for scores [sum of lengths, K]. Every length is at least 1.

    Returns each frame's node [sum of lengths], and each path's total [B]. Where no path fits, the
    total is below IMPOSSIBLE / 2 and the nodes mean nothing. A form may drop a path that falls
    `beam` behind the best, so long as another reaches the end.
    """
    owners, emitted, rows, has_ended = _by_time(scores, lengths, chains)
    sources, weights = chains.incoming()
    totals, arcs = chains.initial + emitted[0], []
    for frame in range(1, len(rows)):
        best, arc = (totals[sources] + weights).max(1)
        totals = torch.where(has_ended[frame, owners], totals, best + emitted[frame])
        arcs.append(arc.to(torch.int16))
    total, place = chains.by_graph(totals + chains.final).max(1)
    nodes = [node := torch.minimum(chains.bounds()[:-1] + place, chains.bounds()[1:] - 1)]
    for frame in reversed(range(1, len(rows))):
        node = torch.where(has_ended[frame], node, sources[node, arcs[frame - 1][node].long()])
        nodes.append(node)
    # After its end a sequence repeats its last row and its last node, so all writes agree.
    return node.new_empty(len(scores)).index_put((rows,), torch.stack(nodes[::-1])), total


@op
def path_sums(scores: Tensor, lengths: list[int], chains: Chains) -> Tensor:
    """The forward algorithm: the log [B] of the sum over all paths. It is differentiable."""
    owners, emitted, _, has_ended = _by_time(scores, lengths, chains)
    (sources, weights), (first, *later) = chains.incoming(), emitted.unbind()
    totals, shift = chains.initial + first, scores.new_zeros(len(lengths))
    for own, is_over in zip(later, has_ended[1:], strict=True):
        # Totals are kept near zero, or float32 would lose the posteriors of a long sequence.
        peak = chains.by_graph(totals.detach()).amax(1).masked_fill(is_over, 0)
        onward = ((totals - peak[owners])[sources] + weights).logsumexp(1) + own
        totals = torch.where(is_over[owners], totals, onward.clamp(min=IMPOSSIBLE))
        shift = shift + peak
    return chains.by_graph(totals + chains.final).logsumexp(1) + shift


@op
def score_own_states(
    frames: Tensor, lengths: list[int], table: MixtureTable, states: Tensor
) -> Tensor:
    """[sum of lengths, K]: each sequence's frames in its own row of `states` [B, K].

    A row ends in as many -1 as it needs, and those score 0.
    """
    parts = []
    for part, own in zip(frames.split(lengths), states, strict=True):
        scores = score_mixtures(part, table, own[own >= 0])
        parts.append(pad(scores, (0, len(own) - scores.shape[1])))
    return torch.cat(parts)


@op
def align_mixtures(
    frames: Tensor,
    lengths: list[int],
    table: MixtureTable,
    states: Tensor,
    chains: Chains,
    beam: float,
) -> tuple[Tensor, Tensor]:
    """`best_paths` through `score_own_states`. A form that prunes need not score what it drops."""
    return best_paths(score_own_states(frames, lengths, table, states), lengths, chains, beam)
