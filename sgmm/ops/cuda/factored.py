"""The compact model's backward pass, over a sparse gradient and with no mean expanded.

One kernel finds each pair's share in each Gaussian. The gradient is then two sums of those shares,
by frame and by state, and each sum belongs to one program, so there are no atomic adds.
"""

import torch
import triton.language as tl
from torch import Tensor

from sgmm.compute.precision import full_precision
from sgmm.ops.choices import Pairs
from sgmm.ops.cuda.launching import Floats, Longs, Size, Tile, inlined, kernel, tiles
from sgmm.ops.cuda.tiles import DEPTH, LOWEST, NEVER, ROWS, dot, log_add, program, runs
from sgmm.ops.factored import FactoredTable, frame_terms, through_frame_terms

COLUMNS = tl.constexpr(32)  # Gaussians whose sums a program holds


def factored_gradients(frames: Tensor, table: FactoredTable, pairs: Pairs) -> tuple[Tensor, ...]:
    (count, rank), states, total = table.maps.shape[:2], len(table.factors), len(pairs.rows)
    rows, own = pairs.rows.contiguous(), pairs.states
    with full_precision(frames.device):
        linear, shared = frame_terms(frames, table)
    structure = table.gaussians, table.offsets
    shares = frames.new_zeros(total, count)
    _shares(
        tiles(total, ROWS),
        *(linear, shared, table.factors, table.constants, *structure, *pairs, shares),
        *(total, count, rank),
    )
    # One more axis, which is 1 in every state, carries the sums of the shares themselves.
    slices = tiles(rank + 1, DEPTH)
    to_terms = frames.new_empty(len(frames), count, rank + 1)
    programs = len(frames) * tiles(count, COLUMNS) * slices
    _by_frame(
        programs, shares, table.factors, own, _starts(rows, len(frames)), to_terms, count, rank
    )
    to_factors, to_constants = (each.new_empty(each.shape) for each in table.terms[2:])
    ordered, order = own.sort(stable=True)
    _by_state(
        states * slices,
        *(shares, linear, *structure, rows, order, _starts(ordered, states)),
        *(to_factors, to_constants, count, rank),
    )
    with full_precision(frames.device):
        slopes = through_frame_terms(frames, table, to_terms[..., :-1], to_terms[..., -1])
    return *slopes, to_factors, to_constants


def _starts(labels: Tensor, count: int) -> Tensor:
    """Where each run [count + 1] of sorted labels starts."""
    return torch.searchsorted(labels, torch.arange(count + 1, device=labels.device))


@inlined
def _member_scores(
    linear: Floats,
    shared: Floats,
    vectors: Floats,
    constants: Floats,
    cells: Tile,
    members: Tile,
    is_there: Tile,
    rank: Size,
) -> Tile:
    """The weighted log-density of one weight for each pair; `cells` are its frame and Gaussian."""
    total = tl.load(constants + members, is_there, NEVER) + tl.load(shared + cells, is_there, 0.0)
    for start in range(0, rank, DEPTH):
        axes = start + tl.arange(0, DEPTH)
        terms = runs(linear + cells * rank, is_there, axes, rank)
        total += tl.sum(terms * runs(vectors, is_there, axes, rank), 1)
    return total


@kernel(warps=4)
def _shares(
    linear: Floats,
    shared: Floats,
    factors: Floats,
    constants: Floats,
    gaussians: Longs,
    offsets: Longs,
    rows: Longs,
    states: Longs,
    weights: Floats,
    out: Floats,
    total: Size,
    count: Size,
    rank: Size,
) -> None:
    """[P, G]: a pair's weight, times each Gaussian's posterior. `out` starts as zeros."""
    pairs = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    has_pair = pairs < total
    bases, own = tl.load(rows + pairs, has_pair, 0) * count, tl.load(states + pairs, has_pair, 0)
    firsts, ends = tl.load(offsets + own, has_pair, 0), tl.load(offsets + own + 1, has_pair, 0)
    vectors, most = factors + own * rank, tl.max(ends - firsts).to(tl.int32)
    peaks, sums = tl.full((ROWS,), LOWEST, tl.float32), tl.zeros((ROWS,), tl.float32)
    for place in range(most):
        members = firsts + place
        is_there = members < ends
        cells = bases + tl.load(gaussians + members, is_there, 0)
        scores = _member_scores(linear, shared, vectors, constants, cells, members, is_there, rank)
        peaks, sums = log_add(peaks, sums, scores)
    scales = tl.load(weights + pairs, has_pair, 0.0) / sums
    for place in range(most):
        members = firsts + place
        is_there = members < ends
        columns = tl.load(gaussians + members, is_there, 0)
        cells = bases + columns
        scores = _member_scores(linear, shared, vectors, constants, cells, members, is_there, rank)
        tl.store(out + pairs * count + columns, scales * tl.exp(scores - peaks), is_there)


@kernel(warps=4)
def _by_frame(
    shares: Floats,
    factors: Floats,
    states: Longs,
    starts: Longs,
    out: Floats,
    count: Size,
    rank: Size,
) -> None:
    """[T, G, R + 1]: Σ share × (the state's factors, 1), over each frame's pairs."""
    rest, piece = program(tl.cdiv(rank + 1, DEPTH))
    frame = rest // tl.cdiv(count, COLUMNS)
    columns = rest % tl.cdiv(count, COLUMNS) * COLUMNS + tl.arange(0, COLUMNS)
    axes, end = piece * DEPTH + tl.arange(0, DEPTH), tl.load(starts + frame + 1)
    total = tl.zeros((COLUMNS, DEPTH), tl.float32)
    for start in range(tl.load(starts + frame), end, DEPTH):
        pairs = start + tl.arange(0, DEPTH).to(tl.int64)
        has_pair = pairs < end
        inside = (columns < count)[:, None] & has_pair[None, :]
        left = tl.load(shares + pairs[None, :] * count + columns[:, None], inside, 0.0)
        vectors = factors + tl.load(states + pairs, has_pair, 0) * rank
        inside = has_pair[:, None] & (axes < rank)[None, :]
        total = dot(left, tl.load(vectors[:, None] + axes[None, :], inside, 1.0), total)
    cells = (frame * count + columns[:, None]) * (rank + 1) + axes[None, :]
    tl.store(out + cells, total, (columns < count)[:, None] & (axes <= rank)[None, :])


@kernel(warps=4)
def _by_state(
    shares: Floats,
    linear: Floats,
    gaussians: Longs,
    offsets: Longs,
    rows: Longs,
    order: Longs,
    starts: Longs,
    to_factors: Floats,
    to_constants: Floats,
    count: Size,
    rank: Size,
) -> None:
    """Over each state's pairs: Σ share × linear term [S, R], and each weight's Σ share [K]."""
    state, piece = program(tl.cdiv(rank + 1, DEPTH))
    axes = piece * DEPTH + tl.arange(0, DEPTH)
    begin, end = tl.load(starts + state), tl.load(starts + state + 1)
    total = tl.zeros((ROWS, DEPTH), tl.float32)
    for member in range(tl.load(offsets + state), tl.load(offsets + state + 1)):
        gaussian, mass = tl.load(gaussians + member), tl.zeros((ROWS,), tl.float32)
        for start in range(begin, end, ROWS):
            places = start + tl.arange(0, ROWS).to(tl.int64)
            has_pair = places < end
            pairs = tl.load(order + places, has_pair, 0)
            own = tl.load(shares + pairs * count + gaussian, has_pair, 0.0)
            terms = linear + (tl.load(rows + pairs, has_pair, 0) * count + gaussian) * rank
            total += own[:, None] * runs(terms, has_pair, axes, rank)
            mass += own
        tl.store(to_constants + member, tl.sum(mass), piece == 0)
    tl.store(to_factors + state * rank + axes, tl.sum(total, 0), axes < rank)
