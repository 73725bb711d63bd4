"""Which groups of states each frame is scored in, and which scores a gradient reaches."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sgmm.ops.dispatch import op
from sgmm.ops.ragged import owners_of
from sgmm.ops.tables import Table

GROUP_STATES = 64


@dataclass(frozen=True, eq=False)
class Choice(Table):
    """S states lie in M runs, called groups. A state that is not chosen gets its back-off."""

    groups: Tensor  # [M + 1], the first state of each
    chosen: Tensor  # [T, M], bool
    back_off: Tensor  # [T, M]

    @classmethod
    def of_all(cls, groups: Tensor, frames: Tensor) -> "Choice":
        shape = frames.shape[0], len(groups) - 1
        return cls(groups, frames.new_ones(shape, dtype=torch.bool), frames.new_zeros(shape))

    def with_back_offs(self, scores: Tensor) -> Tensor:
        """Of the scores [T, S] of every state, those that were chosen; for the rest, back-offs."""
        owners = owners_of(self.groups, scores.shape[1])
        return torch.where(self.chosen[:, owners], scores, self.back_off[:, owners])

    def count(self, sizes: Tensor) -> int:
        """The sum over frames of the chosen groups' `sizes` [M]."""
        return int((self.chosen.sum(0) * sizes).sum())


class Pairs(NamedTuple):
    """The entries of a sparse gradient [T, S], row by row."""

    rows: Tensor  # [P]
    states: Tensor  # [P]
    weights: Tensor  # [P]


@op
def sample_pairs(gradient: Tensor, least: float, phases: Tensor, most: int) -> Pairs:
    """A sparse gradient whose mean, over uniform `phases` [T] in [0, 1), is `gradient` [T, S].

    An entry smaller than `least` is raised to it or dropped: a row takes those at which its running
    sum of min(|g|, least) passes a multiple of it, and that must happen at most `most` times.
    So that no shape follows the values, this form gives every row `most`, some with no weight.
    """
    (count, size), device = gradient.shape, gradient.device
    running = (gradient.double().abs() / least).clamp(max=1).cumsum(1) + phases[:, None]
    marks = torch.arange(1, most + 1, device=device).expand(count, -1)
    states = torch.searchsorted(running, marks.double().contiguous())
    is_spare, rows = states == size, torch.arange(count, device=device)[:, None].expand(-1, most)
    states = torch.where(is_spare, (rows * most + marks) % size, states)  # No state gets them all.
    values = gradient.gather(1, states)
    weights = values.abs().clamp(min=least).copysign(values).masked_fill(is_spare, 0)
    return Pairs(rows.flatten(), states.flatten(), weights.flatten())


def even_groups(num_states: int, device: torch.device) -> Tensor:
    """Groups for a method that needs none: their Gaussians stay in the cache while frames pass."""
    return torch.arange(0, num_states + GROUP_STATES, GROUP_STATES, device=device).clamp(
        max=num_states
    )
