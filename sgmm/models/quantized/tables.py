"""Scoring by table look-up (Vasilache, section 2.3).

Neighbouring fields of a packed Gaussian join into groups of up to a byte. Each frame gets a table
for each group, with an entry for each value of its bits. A Gaussian's score is a sum of entries.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, aligned_zeros, fma, load, load_one, splat, store
from sgmm.ops.cpu.tiles import TILE, fill_tile, longest_row, reduce_tile
from sgmm.ops.packing import unpack_bits
from sgmm.ops.ragged import members_of, offsets_of, owners_of, row_logsumexp, row_sums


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

    def score(self, frames: Tensor, codes: Tensor, log_weights: Tensor, offsets: Tensor) -> Tensor:
        """Log-likelihoods [T, S] in the mixtures of packed Gaussians `codes` [G, bytes]."""
        if not fits_kernel(frames, self.means):
            return self.score_by_torch(frames, codes, log_weights, offsets)
        out = frames.new_empty(len(frames), len(offsets) - 1)
        if out.numel():
            _look_up(*map(as_array, (frames, codes, log_weights, offsets, *self)), out.numpy())
        return out

    def score_by_torch(
        self, frames: Tensor, codes: Tensor, log_weights: Tensor, offsets: Tensor
    ) -> Tensor:
        chosen = unpack_bits(codes, self.widths) + offsets_of(2**self.widths)[:-1]
        owners, scores = owners_of(offsets, len(codes)), []
        step = max(1, scores_at_once(frames.device) // (len(codes) + len(self.axes)))
        for part in frames.split(step):
            distances = (part[:, self.axes] - self.means) * self.inverse_deviations
            tables = row_sums(-0.5 * distances.T.square(), self.entries, len(self.constants))
            sums = embedding_bag(chosen, tables + self.constants[:, None], mode="sum")
            scores.append(row_logsumexp(sums + log_weights[:, None], owners, len(offsets) - 1).T)
        return torch.cat(scores)


@kernel
def _look_up(
    frames: np.ndarray,
    codes: np.ndarray,
    log_weights: np.ndarray,
    offsets: np.ndarray,
    widths: np.ndarray,
    constants: np.ndarray,
    entries: np.ndarray,
    axes: np.ndarray,
    means: np.ndarray,
    inverse_deviations: np.ndarray,
    out: np.ndarray,
) -> None:
    """An entry holds a tile of frames, so a look-up is a vector load and not a gather."""
    tile, tables = aligned_zeros(2 * frames.shape[1] * TILE), aligned_zeros(len(constants) * TILE)
    scores, totals = aligned_zeros(longest_row(offsets) * TILE), aligned_zeros(TILE)
    for start in range(0, len(frames), TILE):
        rows = np.arange(start, min(start + TILE, len(frames)))
        fill_tile(frames, rows, tile)
        for offset in range(0, len(constants) * TILE, LANES):
            store(tables, offset, load_one(constants, offset // TILE))
        for term in range(len(entries)):
            for lane in range(0, TILE, LANES):
                distance = load(tile, axes[term] * TILE + lane) - load_one(means, term)
                distance = distance * load_one(inverse_deviations, term)
                at = entries[term] * TILE + lane
                store(tables, at, fma(distance * splat(-0.5), distance, load(tables, at)))
        for state in range(len(offsets) - 1):
            first, count = offsets[state], offsets[state + 1] - offsets[state]
            for member in range(count):
                low = high = load_one(log_weights, first + member)
                row, byte, bits, held, table = codes[first + member], 0, 0, 0, 0
                for width in widths:
                    while held < width:
                        bits |= int(row[np.uint64(byte)]) << held
                        byte, held = byte + 1, held + 8
                    at = (table + (bits & (1 << width) - 1)) * TILE
                    low, high = low + load(tables, at), high + load(tables, at + LANES)
                    bits, held, table = bits >> width, held - width, table + (1 << width)
                store(scores, member * TILE, low)
                store(scores, member * TILE + LANES, high)
            reduce_tile(scores, 0, count, totals, 0)
            for lane in range(len(rows)):
                out[start + lane, state] = totals[lane]
