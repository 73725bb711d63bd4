"""The full SGMM's scores, with only the selected Gaussians' maps and no [T, top, V] array."""

import triton.language as tl
from torch import Tensor

from sgmm.ops.cuda.launching import Floats, Longs, Size, kernel, tiles
from sgmm.ops.cuda.tiles import COLUMNS, LOWEST, NEVER, ROWS, WARPS, log_add, products, program
from sgmm.ops.substates import Projections, Substates
from sgmm.ops.tables import pieces, remember_by_table


def pair_terms(frames: Tensor, selected: Tensor, projections: Projections) -> Tensor:
    (gaussians, outputs, size), rank = projections.maps.shape, projections.rank
    if selected.ndim != 2 or frames.shape != (len(selected), size - 1):
        return NotImplemented
    labels, order = selected.flatten().sort(stable=True)
    out = frames.new_empty(*selected.shape, rank + 1)
    _project(
        tiles(len(order), ROWS),
        *(frames, labels, order, projections.maps, out),
        *(len(order), selected.shape[1], size - 1, gaussians, outputs, rank),
    )
    return out


def score_substates(
    frames: Tensor, selected: Tensor, projections: Projections, substates: Substates
) -> Tensor:
    (count, rank), states = substates.vectors.shape, substates.num_states
    if (rank, substates.normalisers.shape) != (projections.rank, (count, len(projections.maps))):
        return NotImplemented
    if (terms := pair_terms(frames, selected, projections)) is NotImplemented:
        return NotImplemented
    out = frames.new_empty(len(frames), states)
    # States may share vectors, so each vector is scored once, and then the states mix them.
    for own, chosen, scores in pieces(count, terms, selected, out):
        mixed, down = own.new_empty(len(own), count), tiles(len(own), ROWS)
        _score_vectors(
            down * tiles(count, COLUMNS),
            *(own, chosen, substates.vectors, _by_gaussian(substates), mixed),
            *(*chosen.shape, rank, count, len(projections.maps)),
        )
        _mix(
            down * tiles(states, COLUMNS),
            *(mixed, substates.log_weights, substates.rows, substates.offsets, scores),
            *(len(own), count, states),
        )
    return out


@remember_by_table
def _by_gaussian(substates: Substates) -> Tensor:
    """The normalisers [I, V], so that a frame reads a run of them."""
    return substates.normalisers.T.contiguous()


@kernel(WARPS)
def _project(
    frames: Floats,
    labels: Longs,
    order: Longs,
    maps: Floats,
    out: Floats,
    count: Size,
    top: Size,
    dim: Size,
    num_gaussians: Size,
    outputs: Size,
    rank: Size,
) -> None:
    """Eq. 35 and 36. The pairs are sorted by Gaussian, so most tiles need only one map."""
    start = tl.program_id(0).to(tl.int64) * ROWS
    places = start + tl.arange(0, ROWS)
    own = tl.load(labels + places, places < count, -1)
    pairs = tl.load(order + places, places < count, 0)
    rows, terms = frames + pairs // top * dim, out + pairs * (rank + 1)
    lowest = tl.maximum(tl.load(labels + start), 0)
    for gaussian in range(lowest, tl.minimum(tl.max(own) + 1, num_gaussians)):
        is_own, squares = own == gaussian, tl.zeros((ROWS,), tl.float32)
        for first in range(0, outputs, COLUMNS):
            axes = first + tl.arange(0, COLUMNS)
            columns = maps + tl.cast(gaussian, tl.int64) * outputs * (dim + 1) + axes * (dim + 1)
            mapped = products(rows, is_own, columns, axes < outputs, dim)
            mapped += tl.load(columns + dim, axes < outputs, 0.0)[None, :]
            is_linear = (axes < rank)[None, :]
            tl.store(terms[:, None] + axes[None, :], mapped, is_own[:, None] & is_linear)
            squares += tl.sum(tl.where(is_linear, 0.0, mapped * mapped), 1)
        tl.store(terms + rank, -0.5 * squares, is_own)


@kernel(WARPS)
def _score_vectors(
    terms: Floats,
    selected: Longs,
    vectors: Floats,
    normalisers: Floats,
    out: Floats,
    count: Size,
    top: Size,
    rank: Size,
    num_vectors: Size,
    num_gaussians: Size,
) -> None:
    """Eq. 37, summed over each frame's Gaussians, as [T, V]."""
    down, across = program(tl.cdiv(num_vectors, COLUMNS))
    rows, columns = down * ROWS + tl.arange(0, ROWS), across * COLUMNS + tl.arange(0, COLUMNS)
    has_row, has_column = rows < count, columns < num_vectors
    peaks = tl.full((ROWS, COLUMNS), LOWEST, tl.float32)
    sums = tl.zeros((ROWS, COLUMNS), tl.float32)
    for slot in range(top):
        own = terms + (rows * top + slot) * (rank + 1)
        scores = products(own, has_row, vectors + columns * rank, has_column, rank)
        gaussians = tl.load(selected + rows * top + slot, has_row, -1)
        # A Gaussian that does not exist gives NaN, and reads nothing.
        inside = ((gaussians >= 0) & (gaussians < num_gaussians))[:, None] & has_column[None, :]
        cells = normalisers + gaussians[:, None] * num_vectors + columns[None, :]
        scores += tl.load(own + rank, has_row, 0.0)[:, None] + tl.load(cells, inside, float("nan"))
        peaks, sums = log_add(peaks, sums, scores)
    places = rows[:, None] * num_vectors + columns[None, :]
    tl.store(out + places, peaks + tl.log(sums), has_row[:, None] & has_column[None, :])


@kernel(WARPS)
def _mix(
    mixed: Floats,
    log_weights: Floats,
    vectors: Longs,
    offsets: Longs,
    out: Floats,
    count: Size,
    num_vectors: Size,
    num_states: Size,
) -> None:
    """Eq. 38, as [T, S]. Each step adds one more substate of every state."""
    down, across = program(tl.cdiv(num_states, COLUMNS))
    rows, states = down * ROWS + tl.arange(0, ROWS), across * COLUMNS + tl.arange(0, COLUMNS)
    has_row, has_state = rows < count, states < num_states
    firsts = tl.load(offsets + states, has_state, 0)
    sizes = tl.load(offsets + states + 1, has_state, 0) - firsts
    peaks = tl.full((ROWS, COLUMNS), LOWEST, tl.float32)
    sums = tl.zeros((ROWS, COLUMNS), tl.float32)
    for place in range(tl.max(sizes)):
        is_there = place < sizes
        cells = (
            rows[:, None] * num_vectors + tl.load(vectors + firsts + place, is_there, 0)[None, :]
        )
        scores = tl.load(mixed + cells, has_row[:, None] & is_there[None, :], NEVER)
        scores += tl.load(log_weights + firsts + place, is_there, 0.0)[None, :]
        peaks, sums = log_add(peaks, sums, scores)
    places = rows[:, None] * num_states + states[None, :]
    tl.store(out + places, peaks + tl.log(sums), has_row[:, None] & has_state[None, :])
