"""What gradient training minimises, with its gradient in the scores written out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.base.settings import Settings, number
from sgmm.hmm.tree import Tree
from sgmm.ops.criteria import cross_entropy_loss, mmi_loss
from sgmm.ops.occupancies import Denominator
from sgmm.training.gradient.shuffling import Examples

CRITERIA = ("cross_entropy", "mmi")
COUNTED_AT_ONCE = 500  # utterances


@dataclass
class CriterionSettings(Settings):
    cross_entropy: float = 0.25  # This and the next are the weights of the criteria.
    mmi: float = 1.0
    frame_scale: float = number(0.4, above=0)  # multiplies scores in cross-entropy
    acoustic_scale: float = number(0.4, above=0)  # multiplies them in MMI
    stride: int = number(3, above=0)  # One frame in so many is scored: neighbours say the same.
    boost: float = 0.2  # the margin that MMI asks for at each scored frame
    tolerance: int = 1  # scored frames by which MMI lets an aligned boundary move
    phone_history: bool = False  # whether a node of MMI's graph knows the phone before its own


class Criteria(NamedTuple):
    """The weighted losses of one training, with what they know of its alignments."""

    settings: CriterionSettings
    log_priors: Tensor  # [S]
    denominator: Denominator | None

    @classmethod
    def of(cls, settings: CriterionSettings, train: Examples, tree: Tree) -> "Criteria":
        device, counts = train.data.features.device, train.data.state_counts(tree.num_states) + 1
        counts[list(train.ignored)] = 1
        log_priors = torch.from_numpy(counts / counts.sum()).log().float().to(device)
        if not settings.mmi:
            return cls(settings, log_priors, None)
        given = train.alignments(tree.num_states), tree, settings.phone_history, device
        return cls(settings, log_priors, count_denominator(*given, settings.stride))

    @property
    def weights(self) -> dict[str, float]:
        """Those in use, by name."""
        return {name: weight for name in CRITERIA if (weight := getattr(self.settings, name))}

    @property
    def steepest(self) -> float:
        """The largest gradient that one score can have. A frame's sum to twice that at most."""
        own = self.settings
        return own.cross_entropy * own.frame_scale + own.mmi * own.acoustic_scale

    def __call__(self, scores: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Each loss in use, summed over frames, and the gradient [B, T, S] of their weighted sum.

        `scores` are [B, T, S], and `states` [B, T].
        """
        own, losses, gradient = self.settings, [], None
        if own.cross_entropy:
            frame_terms = self.log_priors, own.frame_scale, own.cross_entropy
            loss, gradient = cross_entropy_loss(scores, states, *frame_terms)
            losses.append(loss)
        if self.denominator is not None:
            mmi_terms = own.acoustic_scale, own.boost, own.tolerance
            loss, slopes = mmi_loss(self.denominator, scores, states, *mmi_terms)
            gradient = (
                slopes * own.mmi if gradient is None else gradient.add_(slopes, alpha=own.mmi)
            )
            losses.append(loss)
        assert gradient is not None
        return torch.stack(losses), gradient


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

    def moves_in(states: np.ndarray) -> np.ndarray:
        nodes = states.astype(np.int64) * tree.num_phones
        if knows_last_phone:
            nodes += tree.contexts(states)[:, 1]
        # Chunks run from one utterance into the next, so an end must lead to a beginning.
        return nodes * size + np.roll(nodes, -stride)

    spoken = list(filter(len, alignments))
    groups = (spoken[at : at + COUNTED_AT_ONCE] for at in range(0, len(spoken), COUNTED_AT_ONCE))
    moves = [np.unique(np.concatenate([*map(moves_in, x)]), return_counts=True) for x in groups]
    arcs, places = np.unique(np.concatenate([own for own, _ in moves]), return_inverse=True)
    seen = np.bincount(places, np.concatenate([counts for _, counts in moves]))
    nodes, ends = np.unique(np.concatenate(np.divmod(arcs, size)), return_inverse=True)
    sources, targets = ends.reshape(2, -1)
    visits = np.bincount(sources, seen)
    initial, weights = (part.astype("f4") for part in (visits / seen.sum(), seen / visits[sources]))
    arrays = nodes // tree.num_phones, initial, sources, targets, weights
    return Denominator(*(torch.from_numpy(array).to(device) for array in arrays))
