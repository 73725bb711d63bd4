"""Lattice-free MMI: a graph of all state sequences, and the loss of chunks in it."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sgmm.hmm.tree import Tree
from sgmm.ops.occupancies import Denominator, forward_backward

LOG_FLOOR = -30.0  # below a frame's best state; it keeps float32 products from going denormal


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
