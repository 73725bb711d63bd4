"""Forward-backward in one launch, with a program for each sequence.

Every sum is gathered along a row of one sparse matrix, so there are no atomic adds.
"""

from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from sgmm.ops import occupancies
from sgmm.ops.cuda.launching import Floats, Ints, Size, Tile, inlined, kernel
from sgmm.ops.occupancies import Denominator
from sgmm.ops.tables import remember_by_table

LEAK = tl.constexpr(occupancies.LEAK)
NODES = tl.constexpr(128)
ARCS = tl.constexpr(16)


class _Sparse(NamedTuple):
    """N rows of the arcs into each node, N of those out of it, then each state's nodes."""

    order: Tensor  # [2 N + S]: each part's rows by their length, so that a tile's are alike
    offsets: Tensor  # [2 N + S + 1]
    columns: Tensor  # [2 A + N]
    weights: Tensor  # [2 A + N]


def forward_backward(graph: Denominator, likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    (length, width, count), size, sparse = likelihoods.shape, len(graph.states), _sparse(graph)
    used = len(sparse.order) - 2 * size
    if length == 0 or used > width:
        return NotImplemented
    totals, occupied = likelihoods.new_empty(count), likelihoods.new_zeros(likelihoods.shape)
    scratch = (
        likelihoods.new_empty(count, *shape) for shape in ((length, size), (3, size), (length,))
    )
    _forward_backward(
        count,
        *(likelihoods, graph.states, graph.initial, *sparse, *scratch, totals, occupied),
        *(length, width, count, size, used),
    )
    return totals, occupied


@remember_by_table
def _sparse(graph: Denominator) -> _Sparse:
    size, device = len(graph.states), graph.states.device
    rows = torch.cat([graph.targets, size + graph.sources, 2 * size + graph.states])
    rows, entries = rows.sort(stable=True)
    offsets = torch.searchsorted(rows, torch.arange(int(rows[-1]) + 2, device=device))
    parts = offsets.diff().tensor_split([size, 2 * size])
    order = torch.cat([part.argsort(descending=True, stable=True) for part in parts])
    columns = torch.cat([graph.sources, graph.targets, torch.arange(size, device=device)])
    weights = torch.cat([graph.weights, graph.weights, graph.weights.new_ones(size)])
    return _Sparse(order.int(), offsets.int(), columns[entries].int(), weights[entries])


@inlined
def _row_sums(
    offsets: Ints, columns: Ints, weights: Floats, values: Floats, rows: Tile, has_row: Tile
) -> Tile:
    """Σ weight × values[column] along each row [NODES]."""
    firsts = tl.load(offsets + rows, has_row, 0)
    sizes = tl.load(offsets + rows + 1, has_row, 0) - firsts
    total = tl.zeros((NODES, ARCS), tl.float32)
    for start in range(0, tl.max(sizes), ARCS):
        places = start + tl.arange(0, ARCS)[None, :]
        entries, is_there = firsts[:, None] + places, places < sizes[:, None]
        gathered = tl.load(values + tl.load(columns + entries, is_there, 0), is_there, 0.0)
        total += tl.load(weights + entries, is_there, 0.0) * gathered
    return tl.sum(total, 1)


@kernel(warps=8)
def _forward_backward(
    likelihoods: Floats,
    states: Ints,
    initial: Floats,
    order: Ints,
    offsets: Ints,
    columns: Ints,
    weights: Floats,
    alphas: Floats,
    work: Floats,
    scales: Floats,
    totals: Floats,
    occupied: Floats,
    length: Size,
    width: Size,
    count: Size,
    size: Size,
    used: Size,
) -> None:
    """`alphas` [B, T, N] are kept before scaling, which saves a pass and a barrier.

    Frames take turns with two rows of `work` [B, 3, N]. The third holds the nodes' posteriors.
    """
    sequence = tl.program_id(0).to(tl.int64)
    own, own_scales = work + sequence * 3 * size, scales + sequence * length
    scale, total = tl.full((), 1.0, tl.float32), tl.full((), 0.0, tl.float32)
    for step in range(length):
        frame = tl.cast(step, tl.int64)
        alpha, mass = alphas + (sequence * length + frame) * size, tl.zeros((NODES,), tl.float32)
        for start in range(0, size, NODES):
            places = start + tl.arange(0, NODES)
            has_node = places < size
            nodes = tl.load(order + places, has_node, 0)
            carried = _row_sums(
                offsets, columns, weights, alpha - size, nodes, has_node & (frame > 0)
            )
            fresh = tl.where(frame > 0, LEAK, 1.0) * tl.load(initial + nodes, has_node, 0.0)
            cells = (frame * width + tl.load(states + nodes, has_node, 0)) * count + sequence
            values = (carried / scale + fresh) * tl.load(likelihoods + cells, has_node, 0.0)
            tl.store(alpha + nodes, values, has_node)
            mass += values
        scale = tl.sum(mass)
        total += tl.log(scale)
        tl.store(own_scales + frame, scale)
        tl.debug_barrier()  # Other threads read these alphas next.
    tl.store(totals + sequence, total)
    leaked = tl.full((), 1.0, tl.float32)
    for back in range(length):
        frame = tl.cast(length - 1 - back, tl.int64)
        alpha, mass = alphas + (sequence * length + frame) * size, tl.zeros((NODES,), tl.float32)
        later, this = own + (frame + 1) % 2 * size, own + frame % 2 * size
        scale = tl.load(own_scales + frame)
        for start in range(0, size, NODES):
            places = start + tl.arange(0, NODES)
            has_node = places < size
            nodes = tl.load(order + size + places, has_node, 0)
            carried = _row_sums(
                offsets + size, columns, weights, later, nodes, has_node & (back > 0)
            )
            beta = (carried + leaked) / scale
            tl.store(own + 2 * size + nodes, tl.load(alpha + nodes, has_node, 0.0) * beta, has_node)
            cells = (frame * width + tl.load(states + nodes, has_node, 0)) * count + sequence
            weighed = beta * tl.load(likelihoods + cells, has_node, 0.0)
            tl.store(this + nodes, weighed, has_node)
            mass += tl.load(initial + nodes, has_node, 0.0) * weighed
        leaked = LEAK * tl.sum(mass)
        tl.debug_barrier()  # Other threads gather the posteriors by state.
        for start in range(0, used, NODES):
            places = start + tl.arange(0, NODES)
            rows = tl.load(order + 2 * size + places, places < used, 0)
            sums = _row_sums(
                offsets + 2 * size, columns, weights, own + 2 * size, rows, places < used
            )
            tl.store(occupied + (frame * width + rows) * count + sequence, sums, places < used)
        tl.debug_barrier()  # The next frame writes over them.
