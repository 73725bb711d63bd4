"""A recognizer for the phones of another language, each of which borrows the nearest's states."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sgmm.hmm.model import HMM
from sgmm.hmm.topology import POSITIONS, SPECIAL_PHONES, Vocabulary
from sgmm.hmm.tree import LEAF, LEFT, RIGHT, Tree
from sgmm.language.phone_map import PhoneMap
from sgmm.models.base import AcousticModel
from sgmm.models.borrowed import Borrowed
from sgmm.models.gmm import GMM
from sgmm.recognition.passes import Parts


def borrowed_parts(parts: Parts, vocabulary: Vocabulary, phones: PhoneMap) -> Parts:
    """For aligning. Each new phone has states of its own, so it can be adapted on its own."""
    hmm, lent = parts.decoder.hmm, {phone: (phone,) for phone in SPECIAL_PHONES} | phones
    numbers = [[*map(hmm.vocabulary.phones.index, lent[phone])] for phone in vocabulary.phones]
    # Of two phones, the first gives one state and the second two.
    lenders = np.array([[own[0], own[len(own) // 2], own[-1]] for own in numbers])
    roots = (POSITIONS * lenders + np.arange(POSITIONS)).ravel()
    tree, states = _borrowed_tree(hmm.tree, roots, lenders)
    device = parts.monophones.device
    return Parts(
        Borrowed(parts.model, torch.from_numpy(states).to(device)),
        parts.front_end,
        replace(parts.decoder, hmm=HMM(vocabulary, tree, hmm.stay_probabilities[states])),
        _copied_states(parts.monophones, torch.from_numpy(roots).to(device)),
    )


def _borrowed_tree(tree: Tree, roots: np.ndarray, lenders: np.ndarray) -> tuple[Tree, np.ndarray]:
    """A copy of the subtree of each of `roots`, and the state [S] that each new one stands for."""
    below = [np.flatnonzero(tree.roots == root) for root in roots]
    nodes, states = np.empty((sum(map(len, below)), 4), np.int32), list[int]()
    free = len(roots)
    for root, old in enumerate(below):
        new, own = np.append(root, free + np.arange(len(old) - 1)), tree.nodes[old]
        is_leaf, free = own[:, 0] == LEAF, free + len(old) - 1
        own[~is_leaf, 2:] = new[old.searchsorted(own[~is_leaf, 2:])]
        own[own[:, 0] == RIGHT, 1] += len(tree.questions)
        lent, own[is_leaf, 1] = own[is_leaf, 1], len(states) + np.arange(is_leaf.sum())
        nodes[new], states = own, [*states, *lent]
    # A neighbour on the left is heard by its end, and one on the right by its start.
    sides = {LEFT: tree.questions[:, lenders[:, -1]], RIGHT: tree.questions[:, lenders[:, 0]]}
    return Tree(nodes, np.concatenate([*sides.values()])), np.array(states, np.int64)


@torch.no_grad()
def _copied_states(model: AcousticModel, states: Tensor) -> AcousticModel:
    if not isinstance(model, GMM):
        return Borrowed(model, states)
    rows = torch.arange(model.num_gaussians, device=model.device).split(
        model.offsets.diff().tolist()
    )
    chosen, sizes = torch.cat([rows[x] for x in states.tolist()]), model.offsets.diff()[states]
    offsets = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
    return GMM(model.log_weights[chosen], model.means[chosen], model.log_variances[chosen], offsets)
