"""Scoring by table look-up (Vasilache, section 2.3).

Neighbouring fields of a packed Gaussian join into groups of up to a byte. Each frame gets a table
for each group, with an entry for each value of its bits. A Gaussian's score is a sum of entries.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from sgmm.ops.packing import unpack_bits
from sgmm.ops.ragged import members_of, offsets_of, owners_of, row_logsumexp, row_sums
from sgmm.ops.tables import pieces


class Tables(NamedTuple):
    """How to fill the E entries of a frame: each sums a term for each axis of its group."""

    widths: Tensor  # [groups]
    constants: Tensor  # [E]
    entries: Tensor  # [N], the entry that each term adds to
    axes: Tensor  # [N]
    means: Tensor  # [N]
    inverse_deviations: Tensor  # [N]

    @classmethod
    def of(cls, axes: Tensor, widths: Tensor, means: Tensor, inverse: Tensor) -> "Tables":
        """For fields [D] in packed order, and the values [D, index] of each axis's joint index."""
        totals, groups, shifts = [0], [], []
        for width in widths.tolist():
            if totals[-1] and totals[-1] + width > 8:
                totals.append(0)
            groups.append(len(totals) - 1)
            shifts.append(totals[-1])
            totals[-1] += width
        starts = offsets_of(2 ** widths.new_tensor(totals))
        group, shift = widths.new_tensor([groups, shifts])
        entries, offsets = members_of(starts, group)
        fields = owners_of(offsets, len(entries))
        joint = (entries - starts[group[fields]] >> shift[fields]) % 2 ** widths[fields]
        axes = axes[fields]
        means, inverse = means[axes, joint], inverse[axes, joint]
        constants = row_sums(inverse.log() - 0.5 * math.log(2 * math.pi), entries, int(starts[-1]))
        return cls(widths.new_tensor(totals), constants, entries, axes, means, inverse)


def look_up(
    frames: Tensor, codes: Tensor, log_weights: Tensor, offsets: Tensor, tables: Tables
) -> Tensor:
    """Log-likelihoods [T, S] in the mixtures of packed Gaussians `codes` [G, bytes]."""
    if not len(frames):  # On several threads, embedding_bag fails for a table of no columns.
        return frames.new_zeros(0, len(offsets) - 1)
    chosen = unpack_bits(codes, tables.widths) + offsets_of(2**tables.widths)[:-1]
    owners, scores = owners_of(offsets, len(codes)), []
    for (part,) in pieces(len(codes) + len(tables.axes), frames):
        distances = (part[:, tables.axes] - tables.means) * tables.inverse_deviations
        entries = row_sums(-0.5 * distances.T.square(), tables.entries, len(tables.constants))
        sums = embedding_bag(chosen, entries + tables.constants[:, None], mode="sum")
        scores.append(row_logsumexp(sums + log_weights[:, None], owners, len(offsets) - 1).T)
    return torch.cat(scores)
