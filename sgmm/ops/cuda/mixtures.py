"""Scoring mixtures with no [T, G] matrix.

A program takes a tile of frames and states. Each step scores one more Gaussian of every state and
adds it to a running log-sum-exp, so ragged states need no reduction across threads.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from sgmm.ops.choices import Choice
from sgmm.ops.cuda.gradients import slopes_of
from sgmm.ops.cuda.launching import Bytes, Floats, Longs, Size, Tile, inlined, kernel, tiles
from sgmm.ops.cuda.moments import aligned_moments
from sgmm.ops.cuda.tiles import COLUMNS, LOWEST, ROWS, WARPS, gaussian_scores, log_add, program
from sgmm.ops.mixtures import MixtureTable
from sgmm.ops.ragged import owners_of
from sgmm.ops.tables import remember_by_table


def score_mixtures(frames: Tensor, table: MixtureTable, states: Tensor | None = None) -> Tensor:
    if not _fits(frames, table) or (states is not None and states.ndim != 1):
        return NotImplemented
    if torch.is_grad_enabled() and (frames.requires_grad or table.coefficients.requires_grad):
        scores = _Scoring.apply(frames, table.coefficients, table)
        return scores if states is None else scores[:, states]
    return _scores(frames, table, states)


score_mixtures.differentiable = True  # type: ignore[attr-defined]


def score_chosen_mixtures(frames: Tensor, table: MixtureTable, choice: Choice, keep: int) -> Tensor:
    shape = len(frames), len(choice.groups) - 1
    is_shaped = _fits(frames, table) and choice.chosen.shape == choice.back_off.shape == shape
    if not is_shaped or choice.chosen.dtype != torch.bool or 0 < keep < table.largest():
        return NotImplemented
    out = frames.new_empty(len(frames), table.num_states)
    _score_chosen(
        tiles(len(frames), ROWS) * tiles(table.num_states, COLUMNS),
        *(frames, table.coefficients, table.offsets, _groups(table, choice.groups)),
        *(choice.chosen.view(torch.uint8), choice.back_off, out),
        *(*frames.shape, table.num_states, shape[1]),
    )
    return out


def mixture_statistics(
    frames: Tensor, states: Tensor, table: MixtureTable
) -> tuple[Tensor, Tensor]:
    if not _fits(frames, table) or states.shape != frames.shape[:1]:
        return NotImplemented
    return aligned_moments(frames, states, table, _spans(table))


def _fits(frames: Tensor, table: MixtureTable) -> bool:
    return frames.ndim == 2 and table.coefficients.shape[1:] == (2 * frames.shape[1] + 1,)


class _Scoring(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, frames: Tensor, coefficients: Tensor, table: MixtureTable) -> Tensor:
        scores = _scores(frames, table, None)
        context.save_for_backward(frames, coefficients, table.offsets, scores)
        return scores.clone()  # The caller may change it in place, as the torch form allows.

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        frames, coefficients, offsets, scores = context.saved_tensors
        table, wanted = MixtureTable(coefficients, offsets), context.needs_input_grad[:2]
        return *slopes_of(frames, table, scores, gradient, wanted), None


def _scores(frames: Tensor, table: MixtureTable, states: Tensor | None) -> Tensor:
    spans = _spans(table) if states is None else _spans(table)[states]
    order = _table_order(table) if states is None else _by_size(spans)
    # Large states, such as a UBM's one, each fill a tile's columns alone.
    lanes = COLUMNS.value if len(table.coefficients) >= COLUMNS.value * table.num_states else 1
    out = frames.new_empty(len(frames), len(spans))
    programs = tiles(len(frames), ROWS) * tiles(len(spans) * lanes, COLUMNS)
    _score(
        programs, frames, table.coefficients, spans, order, out, *frames.shape, len(spans), lanes
    )
    return out


@remember_by_table
def _spans(table: MixtureTable) -> Tensor:
    """Each state's first Gaussian, and the one after its last [S, 2]."""
    return torch.stack([table.offsets[:-1], table.offsets[1:]], 1)


def _by_size(spans: Tensor) -> Tensor:
    """A tile takes as many steps as its largest state, so like sizes go together."""
    return (spans[:, 0] - spans[:, 1]).argsort(stable=True)


@remember_by_table
def _table_order(table: MixtureTable) -> Tensor:
    return _by_size(_spans(table))


@remember_by_table
def _groups(table: MixtureTable, groups: Tensor) -> Tensor:
    return owners_of(groups, table.num_states)


@inlined
def sum_columns(
    rows: Floats,
    has_row: Tile,
    coefficients: Floats,
    firsts: Tile,
    ends: Tile,
    step: Size,
    dim: Size,
) -> tuple[Tile, Tile]:
    """`log_add` over every `step`-th Gaussian of each column's range."""
    peaks = tl.full((ROWS, COLUMNS), LOWEST, tl.float32)
    sums = tl.zeros((ROWS, COLUMNS), tl.float32)
    firsts, ends = firsts.to(tl.int32), ends.to(tl.int32)  # which saves registers
    for place in range(0, tl.max(ends - firsts), step):
        gaussians = firsts + place
        scores = gaussian_scores(rows, has_row, coefficients, gaussians, gaussians < ends, dim)
        peaks, sums = log_add(peaks, sums, scores)
    return peaks, sums


@kernel(WARPS)
def _score(
    frames: Floats,
    coefficients: Floats,
    spans: Longs,
    order: Longs,
    out: Floats,
    count: Size,
    dim: Size,
    num_states: Size,
    lanes: Size,
) -> None:
    """A state has `lanes` columns: one, or all of them."""
    down, across = program(tl.cdiv(num_states * lanes, COLUMNS))
    rows, columns = down * ROWS + tl.arange(0, ROWS), across * COLUMNS + tl.arange(0, COLUMNS)
    has_row, has_state = rows < count, columns // lanes < num_states
    states = tl.load(order + columns // lanes, has_state, 0)
    firsts = tl.load(spans + 2 * states, has_state, 0) + columns % lanes
    ends = tl.load(spans + 2 * states + 1, has_state, 0)
    peaks, sums = sum_columns(frames + rows * dim, has_row, coefficients, firsts, ends, lanes, dim)
    if lanes == 1:
        cells = out + rows[:, None] * num_states + states[None, :]
        tl.store(cells, peaks + tl.log(sums), has_row[:, None] & has_state[None, :])
    else:
        peak = tl.max(peaks, 1)
        total = peak + tl.log(tl.sum(sums * tl.exp(peaks - peak[:, None]), 1))
        tl.store(out + rows * num_states + tl.load(order + across), total, has_row)


@kernel(WARPS)
def _score_chosen(
    frames: Floats,
    coefficients: Floats,
    offsets: Longs,
    groups: Longs,
    chosen: Bytes,
    back_off: Floats,
    out: Floats,
    count: Size,
    dim: Size,
    num_states: Size,
    num_groups: Size,
) -> None:
    """A state that none of the tile's frames chose has no steps, so a tile of such is skipped."""
    down, across = program(tl.cdiv(num_states, COLUMNS))
    rows, states = down * ROWS + tl.arange(0, ROWS), across * COLUMNS + tl.arange(0, COLUMNS)
    has_row, has_state = rows < count, states < num_states
    inside = has_row[:, None] & has_state[None, :]
    cells = rows[:, None] * num_groups + tl.load(groups + states, has_state, 0)[None, :]
    is_chosen = tl.load(chosen + cells, inside, 0) != 0
    is_wanted = tl.max(is_chosen.to(tl.int32), 0) > 0
    # Not as the loads' mask, which crashes Triton 3.6's compiler.
    firsts = tl.load(offsets + states, has_state, 0)
    ends = tl.where(is_wanted, tl.load(offsets + states + 1, has_state, 0), firsts)
    peaks, sums = sum_columns(frames + rows * dim, has_row, coefficients, firsts, ends, 1, dim)
    scores = tl.where(is_chosen, peaks + tl.log(sums), tl.load(back_off + cells, inside, 0.0))
    tl.store(out + rows[:, None] * num_states + states[None, :], scores, inside)
