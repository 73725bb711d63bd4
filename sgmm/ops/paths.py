"""The best path and the sum over paths, for a batch of sequences with a graph each.

The frames of all sequences are joined, so that nothing is scored or stored for padding.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sgmm.ops.dispatch import op
from sgmm.ops.tables import Table

IMPOSSIBLE = -1e30  # A log-weight that is as good as -inf, and gives no NaN in a gradient.


@dataclass(frozen=True, eq=False)
class Chains(Table):
    """B graphs, padded to N nodes with P arcs into each. Every node emits.

    Arc 0 is a node's self-loop. Padding has the weight IMPOSSIBLE, and comes last.
    """

    columns: Tensor  # [B, N]: the column of the scores that each node reads
    sources: Tensor  # [B, N, P]
    weights: Tensor  # [B, N, P], as logarithms, like the next two
    initial: Tensor  # [B, N]
    final: Tensor  # [B, N]


def _rows(lengths: list[int], device: torch.device) -> tuple[Tensor, Tensor]:
    """Each sequence's joined row at each time [T, B], and whether it has ended by then."""
    sizes = torch.tensor(lengths, device="cpu").to(device, non_blocking=True)
    times = torch.arange(max(lengths), device=device)[:, None]
    return sizes.cumsum(0) - sizes + torch.minimum(times, sizes - 1), times >= sizes


def _arrivals(totals: Tensor, chains: Chains) -> Tensor:
    """[B, N, P]: the total through each arc, from `totals` [B, N] a frame earlier."""
    return totals.gather(1, chains.sources.flatten(1)).view_as(chains.weights) + chains.weights


@op
def best_paths(scores: Tensor, lengths: list[int], chains: Chains) -> tuple[Tensor, Tensor]:
    """Viterbi, for scores [sum of lengths, K]. Every length is at least 1.

    Returns each frame's node [sum of lengths], and each path's total [B]. Where no path fits, the
    total is below IMPOSSIBLE / 2 and the nodes mean nothing.
    """
    rows, has_ended = _rows(lengths, scores.device)
    emitted = scores[rows[..., None], chains.columns]
    totals, arcs = chains.initial + emitted[0], []
    for frame in range(1, len(rows)):
        best, arc = _arrivals(totals, chains).max(2)
        totals = torch.where(has_ended[frame, :, None], totals, best + emitted[frame])
        arcs.append(arc.to(torch.int16))
    total, node = (totals + chains.final).max(1)
    nodes, sequences = [node], torch.arange(len(node), device=node.device)
    for frame in reversed(range(1, len(rows))):
        before = chains.sources[sequences, node, arcs[frame - 1][sequences, node].long()]
        node = torch.where(has_ended[frame], node, before)
        nodes.append(node)
    # After its end a sequence repeats its last row and its last node, so all writes agree.
    return node.new_empty(len(scores)).index_put((rows,), torch.stack(nodes[::-1])), total


@op
def path_sums(scores: Tensor, lengths: list[int], chains: Chains) -> Tensor:
    """The forward algorithm: the log [B] of the sum over all paths. It is differentiable."""
    rows, has_ended = _rows(lengths, scores.device)
    first, *later = scores[rows[..., None], chains.columns].unbind()
    totals, shift = chains.initial + first, scores.new_zeros(len(lengths), 1)
    for emitted, is_over in zip(later, has_ended[1:, :, None], strict=True):
        # Totals are kept near zero, or float32 would lose the posteriors of a long sequence.
        peak = totals.detach().amax(1, keepdim=True).masked_fill(is_over, 0)
        onward = (_arrivals(totals - peak, chains).logsumexp(2) + emitted).clamp(min=IMPOSSIBLE)
        totals, shift = torch.where(is_over, totals, onward), shift + peak
    return (totals + chains.final).logsumexp(1) + shift[:, 0]
