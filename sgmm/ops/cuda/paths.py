"""Viterbi in one launch, with a program for each sequence."""

import torch
import triton.language as tl
from torch import Tensor

from sgmm.ops.cuda.launching import Floats, Ints, Longs, Size, bounds_of, kernel
from sgmm.ops.cuda.tiles import NEVER
from sgmm.ops.paths import Chains

NODES = tl.constexpr(1024)
ARCS = tl.constexpr(4)  # whose loads are under way together


def best_paths(scores: Tensor, lengths: list[int], chains: Chains) -> tuple[Tensor, Tensor]:
    count, size, arcs = chains.sources.shape
    if (len(lengths), sum(lengths)) != (count, len(scores)) or not min(size, count, *lengths) > 0:
        return NotImplemented
    nodes, totals = scores.new_empty(len(scores), dtype=torch.long), scores.new_empty(count)
    before = scores.new_empty(len(scores), size, dtype=torch.int32)
    _best_path(
        count,
        *(scores, bounds_of(lengths, scores.device), chains.columns),
        *(chains.sources.mT, chains.weights.mT, chains.initial, chains.final),
        *(scores.new_empty(count, 2, size), before, nodes, totals),
        *(scores.shape[1], size, arcs),
    )
    return nodes, totals


@kernel(warps=8)
def _best_path(
    scores: Floats,
    bounds: Longs,
    columns: Longs,
    sources: Ints,
    weights: Floats,
    initial: Floats,
    final: Floats,
    running: Floats,
    before: Ints,
    path: Longs,
    totals: Floats,
    width: Size,
    size: Size,
    arcs: Size,
) -> None:
    """Arcs are [B, P, N]. Frames take turns with the two rows of `running` [B, 2, N].

    Ties go to the first arc and the first node, and a NaN wins, as in `torch.max`.
    """
    sequence = tl.program_id(0).to(tl.int64)
    begin, end = tl.load(bounds + sequence), tl.load(bounds + sequence + 1)
    graph, rows = sequence * size, running + sequence * 2 * size
    for row in range(begin, end):
        frame = tl.cast(row, tl.int64)
        last, this = rows + (frame + 1) % 2 * size, rows + frame % 2 * size
        for start in range(0, size, NODES):
            nodes = start + tl.arange(0, NODES)
            has_node = nodes < size
            column = tl.load(columns + graph + nodes, has_node, 0)
            emitted = tl.load(scores + frame * width + column, has_node, 0.0)
            best, origin = (
                tl.load(initial + graph + nodes, has_node & (frame == begin), NEVER),
                nodes,
            )
            for first in range(0, tl.where(frame == begin, 0, arcs), ARCS):
                for arc in tl.static_range(ARCS):
                    is_there = has_node & (first + arc < arcs)
                    cells = (sequence * arcs + first + arc) * size + nodes
                    source = tl.load(sources + cells, is_there, 0)
                    through = tl.load(last + source, is_there, NEVER)
                    through += tl.load(weights + cells, is_there, 0.0)
                    wins = (through > best) | (through != through)
                    best, origin = tl.where(wins, through, best), tl.where(wins, source, origin)
            tl.store(this + nodes, best + emitted, has_node)
            tl.store(before + frame * size + nodes, origin, has_node)
        tl.debug_barrier()  # Other threads read these totals next.
    ended = rows + (end - 1) % 2 * size
    peak, node = tl.full((), NEVER, tl.float32), tl.full((), 0, tl.int32)
    for start in range(0, size, NODES):
        nodes = start + tl.arange(0, NODES)
        whole = tl.load(ended + nodes, nodes < size, NEVER)
        whole += tl.load(final + graph + nodes, nodes < size, 0.0)
        highest, place = tl.max(tl.where(whole != whole, -NEVER, whole), 0, return_indices=True)
        node = tl.where(highest > peak, start + place, node)
        peak = tl.maximum(peak, highest)
    tl.store(totals + sequence, tl.load(ended + node) + tl.load(final + graph + node))
    for back in range(end - begin):
        tl.store(path + end - 1 - back, node)
        node = tl.load(before + (end - 1 - back) * size + node)
