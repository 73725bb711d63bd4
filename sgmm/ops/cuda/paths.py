"""Forced alignment: each sequence scores its own states, and Viterbi takes one launch."""

from itertools import starmap
from operator import mul

import torch
import triton.language as tl
from torch import Tensor

from sgmm.ops.cuda.launching import Floats, Ints, Longs, Size, bounds_of, kernel, tiles
from sgmm.ops.cuda.mixtures import sum_columns
from sgmm.ops.cuda.tiles import COLUMNS, NEVER, ROWS, WARPS, program
from sgmm.ops.mixtures import MixtureTable
from sgmm.ops.paths import Chains

NODES = tl.constexpr(1024)
ARCS = tl.constexpr(2)  # whose loads are under way together


def score_own_states(
    frames: Tensor, lengths: list[int], table: MixtureTable, states: Tensor
) -> Tensor:
    (count, width), dim = states.shape, frames.shape[1]
    if (len(lengths), sum(lengths), 2 * dim + 1) != (count, len(frames), len(table.coefficients.T)):
        return NotImplemented
    out, downs = frames.new_empty(len(frames), width), tiles(max(lengths, default=0), ROWS)
    _score_own(
        count * downs * tiles(width, COLUMNS),
        *(frames, bounds_of(lengths, frames.device), table.coefficients, table.offsets, states),
        *(out, dim, width, downs),
    )
    return out


def best_paths(
    scores: Tensor, lengths: list[int], chains: Chains, beam: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Every node takes its step at once, so a beam would save nothing."""
    count, device = len(chains.sizes), scores.device
    if (len(lengths), sum(lengths)) != (count, len(scores)) or not min(count, *lengths) > 0:
        return NotImplemented
    nodes, totals = scores.new_empty(len(scores), dtype=torch.long), scores.new_empty(count)
    cells = list(starmap(mul, zip(lengths, chains.sizes, strict=True)))
    _best_path(
        count,
        *(scores, bounds_of(lengths, device), chains.bounds(), bounds_of(cells, device)),
        *chains.values()[1:],
        scores.new_empty(2 * len(chains.columns)),
        scores.new_empty(sum(cells), dtype=torch.int32),
        *(nodes, totals, scores.shape[1]),
    )
    return nodes, totals


@kernel(WARPS)
def _score_own(
    frames: Floats,
    bounds: Longs,
    coefficients: Floats,
    offsets: Longs,
    states: Longs,
    out: Floats,
    dim: Size,
    width: Size,
    downs: Size,
) -> None:
    """A tile lies within one sequence. Past the end of its frames or states, it has no steps."""
    rest, across = program(tl.cdiv(width, COLUMNS))
    sequence, columns = rest // downs, across * COLUMNS + tl.arange(0, COLUMNS)
    first, end = tl.load(bounds + sequence) + rest % downs * ROWS, tl.load(bounds + sequence + 1)
    rows = first + tl.arange(0, ROWS)
    own = tl.load(states + sequence * width + columns, (columns < width) & (first < end), -1)
    firsts, ends = tl.load(offsets + own, own >= 0, 0), tl.load(offsets + own + 1, own >= 0, 0)
    peaks, sums = sum_columns(frames + rows * dim, rows < end, coefficients, firsts, ends, 1, dim)
    scores = tl.where((own >= 0)[None, :], peaks + tl.log(sums), 0.0)
    inside = (rows < end)[:, None] & (columns < width)[None, :]
    tl.store(out + rows[:, None] * width + columns[None, :], scores, inside)


@kernel(warps=8)
def _best_path(
    scores: Floats,
    bounds: Longs,
    graphs: Longs,
    cells: Longs,
    columns: Ints,
    stays: Floats,
    initial: Floats,
    final: Floats,
    offsets: Ints,
    sources: Ints,
    weights: Floats,
    running: Floats,
    before: Ints,
    path: Longs,
    totals: Floats,
    width: Size,
) -> None:
    """A program for each sequence. Its frames take turns with two rows of `running`.

    Ties go to the self-loop, the first arc and the first node, and a NaN wins, as in `torch.max`.
    """
    sequence = tl.program_id(0).to(tl.int64)
    begin, end = tl.load(bounds + sequence), tl.load(bounds + sequence + 1)
    graph = tl.load(graphs + sequence).to(tl.int32)
    size = tl.load(graphs + sequence + 1).to(tl.int32) - graph
    # Both are offset, so that the numbers that nodes have in the batch index them.
    rows, origins = running + graph, before + tl.load(cells + sequence) - graph
    for row in range(begin, end):
        frame = tl.cast(row, tl.int64)
        last, this = rows + (frame + 1) % 2 * size, rows + frame % 2 * size
        for start in range(0, size, NODES):
            nodes = graph + start + tl.arange(0, NODES)
            has_node = nodes < graph + size
            goes_on, origin = has_node & (frame > begin), nodes
            column = tl.load(columns + nodes, has_node, 0)
            emitted = tl.load(scores + frame * width + column, has_node, 0.0)
            best = tl.load(last + nodes, goes_on, 0.0) + tl.load(stays + nodes, goes_on, 0.0)
            best += tl.load(initial + nodes, has_node & (frame == begin), 0.0)
            firsts = tl.load(offsets + nodes, goes_on, 0)
            counts = tl.load(offsets + nodes + 1, goes_on, 0) - firsts
            for first in range(0, tl.max(counts), ARCS):
                for arc in tl.static_range(ARCS):
                    is_there = first + arc < counts
                    source = tl.load(sources + firsts + first + arc, is_there, 0)
                    through = tl.load(last + source, is_there, NEVER)
                    through += tl.load(weights + firsts + first + arc, is_there, 0.0)
                    wins = (through > best) | (through != through)
                    best, origin = tl.where(wins, through, best), tl.where(wins, source, origin)
            tl.store(this + nodes, best + emitted, has_node)
            tl.store(origins + (frame - begin) * size + nodes, origin, has_node)
        tl.debug_barrier()  # Other threads read these totals next.
    ended, peak, node = rows + (end - 1) % 2 * size, tl.full((), NEVER, tl.float32), graph
    for start in range(0, size, NODES):
        nodes = graph + start + tl.arange(0, NODES)
        whole = tl.load(ended + nodes, nodes < graph + size, NEVER)
        whole += tl.load(final + nodes, nodes < graph + size, 0.0)
        highest, place = tl.max(tl.where(whole != whole, -NEVER, whole), 0, return_indices=True)
        node = tl.where(highest > peak, graph + start + place, node)
        peak = tl.maximum(peak, highest)
    tl.store(totals + sequence, tl.load(ended + node) + tl.load(final + node))
    for back in range(end - begin):
        tl.store(path + end - 1 - back, node)
        node = tl.load(origins + (end - 1 - back - begin) * size + node)
