"""Lattice-free MMI: a graph of all state sequences, and forward-backward over chunks."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import as_array, fits_kernel
from sgmm.hmm.tree import Tree
from sgmm.ops.cpu.gradients import forward_backward_lanes
from sgmm.ops.cpu.simd import LANES
from sgmm.ops.ragged import row_sums

LEAK = 1e-3  # The weight of starting afresh at any frame, which makes every sequence possible.
LOG_FLOOR = -30.0  # below a frame's best state; it keeps float32 products from going denormal


class Denominator(NamedTuple):
    """A Markov chain of N nodes and A arcs, self-loops among them. Every node emits."""

    states: Tensor  # [N]
    initial: Tensor  # [N]
    sources: Tensor  # [A]
    targets: Tensor  # [A]
    weights: Tensor  # [A]


def count_denominator(
    alignments: Sequence[np.ndarray],
    tree: Tree,
    knows_last_phone: bool,
    device: torch.device,
    stride: int = 1,
) -> Denominator:
    """The unsmoothed bigram of the nodes of aligned frames that are `stride` apart.

    A node is a tied state, alone or with the phone before its own. A state already says much of
    both neighbours, so the chain lies between a phone bigram and a trigram.
    """
    size = tree.num_states * tree.num_phones
    counts: Counter[int] = Counter()
    for states in filter(len, alignments):
        nodes = states.astype(np.int64) * tree.num_phones
        if knows_last_phone:
            nodes += tree.contexts(states)[:, 1]
        # Chunks run from one utterance into the next, so an end must lead to a beginning.
        counts.update((nodes * size + np.roll(nodes, -stride)).tolist())
    arcs, seen = np.array(list(counts.items())).T
    nodes, ends = np.unique(np.concatenate(np.divmod(arcs, size)), return_inverse=True)
    sources, targets = ends.reshape(2, -1)
    visits = np.bincount(sources, seen)
    # Diagonal by diagonal: an arc then seldom waits for the sum that the one before it stored.
    order = np.lexsort((sources, targets - sources))
    initial, weights = (part.astype("f4") for part in (visits / seen.sum(), seen / visits[sources]))
    arrays = nodes // tree.num_phones, initial, sources[order], targets[order], weights[order]
    return Denominator(*(torch.from_numpy(array).to(device) for array in arrays))


def forward_backward(graph: Denominator, likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the sum over paths [B], and occupancies [T, S, B], for likelihoods [T, S, B]."""
    if not fits_kernel(likelihoods):
        return forward_backward_by_torch(graph, likelihoods)
    arrays, totals, occupancies = list(map(as_array, graph)), [], []
    for part in likelihoods.split(LANES, 2):
        count = part.shape[2]
        lanes = part if count == LANES else pad(part, (0, LANES - count), value=1.0)
        scales, occupied = forward_backward_lanes(*arrays, LEAK, as_array(lanes))
        totals.append(torch.from_numpy(scales)[:, :count].log().sum(0))
        occupancies.append(torch.from_numpy(occupied)[..., :count])
    return torch.cat(totals), torch.cat(occupancies, 2) if len(totals) > 1 else occupancies[0]


def forward_backward_by_torch(graph: Denominator, likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    initial, weights = (part[:, None].to(likelihoods) for part in (graph.initial, graph.weights))
    size, predicted, alphas, scales = len(initial), initial, [], []
    for emitted in likelihoods:
        alpha = predicted * emitted[graph.states]
        scales.append(alpha.sum(0))
        alphas.append(alpha / scales[-1])
        carried = row_sums(weights * alphas[-1][graph.sources], graph.targets, size)
        predicted = carried + LEAK * initial
    occupancies, beta = torch.zeros_like(likelihoods), torch.ones_like(predicted)
    for frame in reversed(range(len(likelihoods))):
        occupancies[frame].index_add_(0, graph.states, alphas[frame] * beta)
        weighed = beta / scales[frame] * likelihoods[frame][graph.states]
        carried = row_sums(weights * weighed[graph.targets], graph.sources, size)
        beta = carried + LEAK * (initial * weighed).sum(0)
    return torch.stack(scales).log().sum(0), occupancies


def mmi_loss(
    graph: Denominator, scores: Tensor, states: Tensor, scale: float, boost: float, tolerance: int
) -> tuple[Tensor, Tensor]:
    """The summed loss of chunks of scores [B, T, S] aligned to states [B, T], and its gradient.

    The numerator is the same graph, with each frame held to the states that the alignment has
    within `tolerance` frames of it. In the denominator those states lose `boost`.
    """
    length = states.shape[1]
    shifts = torch.arange(-tolerance, tolerance + 1, device=states.device)
    times = torch.arange(length, device=states.device)[:, None] + shifts
    near = states.T[times.clamp(0, length - 1)]  # [T, 2 tolerance + 1, B]
    # As a matrix, since torch transposes those in blocks.
    scaled = scores.flatten(1).T.clone(memory_format=torch.contiguous_format)
    scaled = scaled.view(length, -1, len(scores)).mul_(scale)
    allowed = scaled.gather(1, near)
    rivals, rival_peaks = _likelihoods(scaled.scatter_(1, near, allowed - boost))
    rival_totals, rival_occupancies = forward_backward(graph, rivals)
    own, own_peaks = _likelihoods(allowed)
    own = rivals.fill_(math.exp(LOG_FLOOR)).scatter_(1, near, own)
    own_totals, own_occupancies = forward_backward(graph, own)
    loss = (rival_totals - own_totals).sum() + (rival_peaks - own_peaks).sum()
    gradient = rival_occupancies.sub_(own_occupancies).mul_(scale)
    return loss, gradient.flatten(0, 1).T.contiguous().view_as(scores)


def _likelihoods(scores: Tensor) -> tuple[Tensor, Tensor]:
    """In place, and relative to each frame's best score, which is also returned."""
    peaks = scores.amax(1, keepdim=True)
    return scores.sub_(peaks).clamp_(min=LOG_FLOOR).exp_(), peaks
