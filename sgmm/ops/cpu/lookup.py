"""Table look-up, with a tile of frames in each entry."""

import numpy as np
from torch import Tensor

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, aligned_zeros, fma, load, load_one, splat, store
from sgmm.ops.cpu.tiles import TILE, as_array, fill_tile, longest_row, reduce_tile
from sgmm.ops.lookup import Tables


def look_up(
    frames: Tensor, codes: Tensor, log_weights: Tensor, offsets: Tensor, tables: Tables
) -> Tensor:
    out = frames.new_empty(len(frames), len(offsets) - 1)
    if out.numel():
        _look_up(*map(as_array, (frames, codes, log_weights, offsets, *tables)), out.numpy())
    return out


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
