"""EM statistics of aligned frames.

With frames sorted by state, the pairs of a frame and a Gaussian that count lie in blocks along a
diagonal. One kernel walks the blocks by frames to normalise, and one by Gaussians to sum.
"""

import torch
import triton.language as tl
from torch import Tensor

from sgmm.ops.cuda.launching import Doubles, Floats, Longs, Size, Tile, inlined, kernel, tiles
from sgmm.ops.cuda.tiles import (
    AXES,
    COLUMNS,
    DEPTH,
    LOWEST,
    NEVER,
    ROWS,
    WARPS,
    gaussian_scores,
    moments_of,
    parts_for,
    program,
)
from sgmm.ops.mixtures import MixtureTable


def aligned_moments(
    frames: Tensor, states: Tensor, table: MixtureTable, spans: Tensor
) -> tuple[Tensor, Tensor]:
    """`mixture_statistics`, given each state's range of Gaussians [S, 2]."""
    (count, dim), (gaussians, width) = frames.shape, table.coefficients.shape
    ordered, order = states.long().sort(stable=True)
    inputs = frames.contiguous(), order, spans.index_select(0, ordered), table.coefficients
    peaks, sums = frames.new_empty(2, count)
    _normalise(tiles(count, ROWS), *inputs, peaks, sums, count, dim)
    bounds = torch.searchsorted(ordered, torch.arange(len(spans) + 1, device=frames.device))
    programs = tiles(gaussians, COLUMNS) * tiles(width, AXES)
    parts = parts_for(programs, tiles(count, ROWS))
    out = frames.new_empty(parts, gaussians, width, dtype=torch.float64)
    _accumulate(
        programs * parts, *inputs, peaks, sums, table.owners(), bounds, out, dim, gaussians, parts
    )
    return out.sum(0) if parts > 1 else out[0], (peaks.double() + sums.log()).sum()


@inlined
def _only_within(scores: Tile, gaussians: Tile, firsts: Tile, ends: Tile) -> Tile:
    is_own = (gaussians[None, :] >= firsts[:, None]) & (gaussians[None, :] < ends[:, None])
    return tl.where(is_own, scores, NEVER)


@kernel(WARPS)
def _normalise(
    frames: Floats,
    order: Longs,
    spans: Longs,
    coefficients: Floats,
    peaks: Floats,
    sums: Floats,
    count: Size,
    dim: Size,
) -> None:
    """Each sorted frame's best score in its state, and its sum of exp(score - best)."""
    start = tl.program_id(0).to(tl.int64) * ROWS
    places = start + tl.arange(0, ROWS)
    has_row = places < count
    rows = frames + tl.load(order + places, has_row, 0) * dim
    firsts = tl.load(spans + 2 * places, has_row, 0)
    ends = tl.load(spans + 2 * places + 1, has_row, 0)
    peak, total, end = (
        tl.full((ROWS,), LOWEST, tl.float32),
        tl.zeros((ROWS,), tl.float32),
        tl.max(ends),
    )
    for first in range(tl.load(spans + 2 * start), end, COLUMNS):
        gaussians = first + tl.arange(0, COLUMNS).to(tl.int64)
        scores = gaussian_scores(rows, has_row, coefficients, gaussians, gaussians < end, dim)
        scores = _only_within(scores, gaussians, firsts, ends)
        higher = tl.maximum(peak, tl.max(scores, 1))
        total = total * tl.exp(peak - higher) + tl.sum(tl.exp(scores - higher[:, None]), 1)
        peak = higher
    tl.store(peaks + places, peak, has_row)
    tl.store(sums + places, total, has_row)


@kernel(WARPS)
def _accumulate(
    frames: Floats,
    order: Longs,
    spans: Longs,
    coefficients: Floats,
    peaks: Floats,
    sums: Floats,
    owners: Longs,
    bounds: Longs,
    out: Doubles,
    dim: Size,
    num_gaussians: Size,
    parts: Size,
) -> None:
    """[parts, G, 2 D + 1]. As in the torch form, only one tile of frames is summed in float32."""
    rest, part = program(parts)
    width = 2 * dim + 1
    first = rest // tl.cdiv(width, AXES) * COLUMNS
    gaussians = first + tl.arange(0, COLUMNS)
    axes = (rest % tl.cdiv(width, AXES)).to(tl.int32) * AXES + tl.arange(0, AXES)
    is_there = gaussians < num_gaussians
    begin = tl.load(bounds + tl.load(owners + first))
    end = tl.load(bounds + tl.load(owners + tl.minimum(first + COLUMNS, num_gaussians) - 1) + 1)
    total = tl.zeros((COLUMNS, AXES), tl.float64)
    for start in range(begin + part * DEPTH, end, parts * DEPTH):
        places = start + tl.arange(0, DEPTH).to(tl.int64)
        has_row = places < end
        rows = frames + tl.load(order + places, has_row, 0) * dim
        scores = gaussian_scores(rows, has_row, coefficients, gaussians, is_there, dim)
        firsts = tl.load(spans + 2 * places, has_row, 0)
        ends = tl.load(spans + 2 * places + 1, has_row, 0)
        scores = _only_within(scores, gaussians, firsts, ends)
        densities = tl.exp(scores - tl.load(peaks + places, has_row, 0.0)[:, None])
        shares = densities / tl.load(sums + places, has_row, 1.0)[:, None]
        total += moments_of(shares, rows, has_row, axes, dim).to(tl.float64)
    cells = (part * num_gaussians + gaussians[:, None]) * width + axes[None, :]
    tl.store(out + cells, total, is_there[:, None] & (axes < width)[None, :])
