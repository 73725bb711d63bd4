"""The backward pass of mixture scoring, which scores each tile again in place of keeping it.

Each sum belongs to one program, so there are no atomic adds. Where that gives too few programs,
a sum is cut into parts, which torch adds up.
"""

import torch
import triton.language as tl
from torch import Tensor

from sgmm.compute.precision import full_precision
from sgmm.ops import mixtures
from sgmm.ops.cuda import examples
from sgmm.ops.cuda.guard import Guarded
from sgmm.ops.cuda.launching import Floats, Longs, Size, Tile, inlined, kernel, tiles
from sgmm.ops.cuda.tiles import (
    AXES,
    COLUMNS,
    DEPTH,
    ROWS,
    WARPS,
    dot,
    gaussian_scores,
    moments_of,
    parts_for,
    program,
    runs,
)
from sgmm.ops.dispatch import PLAIN_FORMS
from sgmm.ops.mixtures import MixtureTable
from sgmm.ops.tables import is_traced

Wanted = tuple[bool, bool]  # the gradient in the frames, and that in the coefficients
Slopes = tuple[Tensor | None, ...]
FRAMES = tl.constexpr(32)  # whose gradient a program holds

_plain_scores = PLAIN_FORMS[mixtures.score_mixtures.__name__]


def slopes_of(
    frames: Tensor, table: MixtureTable, scores: Tensor, gradient: Tensor, wanted: Wanted
) -> Slopes:
    """Where a second derivative may follow, gradients are enabled, and torch must do the work."""
    if torch.is_grad_enabled() or is_traced():
        with full_precision(frames.device):
            return _plain_slopes(frames, table, scores, gradient, wanted)
    return guarded_slopes(frames, table, scores, gradient, wanted)


def _plain_slopes(
    frames: Tensor, table: MixtureTable, scores: Tensor, gradient: Tensor, wanted: Wanted
) -> Slopes:
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that a path from one input to the other is not counted twice.
        inputs = [
            each.view_as(each) if each.requires_grad else each.detach().requires_grad_()
            for each in (frames, table.coefficients)
        ]
        again = _plain_scores(inputs[0], MixtureTable(inputs[1], table.offsets))
        slopes = torch.autograd.grad(again, inputs, gradient, create_graph=keeps_graph)
    return tuple(slope if wants else None for slope, wants in zip(slopes, wanted, strict=True))


def mixture_slopes(
    frames: Tensor, table: MixtureTable, scores: Tensor, gradient: Tensor, wanted: Wanted
) -> Slopes:
    (count, dim), (gaussians, width) = frames.shape, table.coefficients.shape
    inputs = frames, table.coefficients, table.owners(), scores, gradient.contiguous()
    sizes = count, dim, gaussians, table.num_states
    to_frames = to_coefficients = None
    if wanted[0]:
        programs = tiles(count, FRAMES) * tiles(2 * dim, AXES)
        parts = parts_for(programs, tiles(gaussians, ROWS))
        out = frames.new_empty(parts, count, 2 * dim)
        _to_terms(programs * parts, *inputs, out, *sizes, parts)
        to_terms = out.sum(0)
        to_frames = torch.addcmul(to_terms[:, :dim], frames, to_terms[:, dim:], value=2)
    if wanted[1]:
        programs = tiles(gaussians, COLUMNS) * tiles(width, AXES)
        parts = parts_for(programs, tiles(count, ROWS))
        out = frames.new_empty(parts, gaussians, width)
        _to_coefficients(programs * parts, *inputs, out, *sizes, parts)
        to_coefficients = out.sum(0)
    return to_frames, to_coefficients


def _example(sizes: examples.Sizes) -> tuple:
    frames, table = examples.score_mixtures(sizes)
    scores = _plain_scores(*examples.copy_to((frames, table), "cpu", torch.float64)).float()
    return frames, table, scores, examples.score_gradient(sizes), (True, True)


guarded_slopes = Guarded(_plain_slopes, mixture_slopes, _example)


@inlined
def _shares(
    frames: Floats,
    coefficients: Floats,
    owners: Longs,
    scores: Floats,
    gradient: Floats,
    rows: Tile,
    gaussians: Tile,
    has_row: Tile,
    is_there: Tile,
    dim: Size,
    num_states: Size,
) -> Tile:
    """[rows, gaussians]: each Gaussian's posterior in its state, times that state's gradient."""
    own = gaussian_scores(frames + rows * dim, has_row, coefficients, gaussians, is_there, dim)
    cells = rows[:, None] * num_states + tl.load(owners + gaussians, is_there, 0)[None, :]
    inside = has_row[:, None] & is_there[None, :]
    posteriors = tl.where(inside, tl.exp(own - tl.load(scores + cells, inside, 0.0)), 0.0)
    return posteriors * tl.load(gradient + cells, inside, 0.0)


@kernel(WARPS)
def _to_terms(
    frames: Floats,
    coefficients: Floats,
    owners: Longs,
    scores: Floats,
    gradient: Floats,
    out: Floats,
    count: Size,
    dim: Size,
    num_gaussians: Size,
    num_states: Size,
    parts: Size,
) -> None:
    """The gradient in (x, x²), as [parts, T, 2 D]."""
    rest, part = program(parts)
    slices = tl.cdiv(2 * dim, AXES)
    rows = rest // slices * FRAMES + tl.arange(0, FRAMES)
    axes = (rest % slices).to(tl.int32) * AXES + tl.arange(0, AXES)
    has_row, has_axis = rows < count, axes < 2 * dim
    total = tl.zeros((FRAMES, AXES), tl.float32)
    for start in range(part * DEPTH, num_gaussians, parts * DEPTH):
        gaussians = start + tl.arange(0, DEPTH).to(tl.int64)
        is_there = gaussians < num_gaussians
        shares = _shares(
            frames, coefficients, owners, scores, gradient,
            rows, gaussians, has_row, is_there, dim, num_states,
        )  # fmt: skip
        values = runs(coefficients + gaussians * (2 * dim + 1), is_there, axes, 2 * dim)
        total = dot(shares, values, total)
    places = (part * count + rows[:, None]) * 2 * dim + axes[None, :]
    tl.store(out + places, total, has_row[:, None] & has_axis[None, :])


@kernel(WARPS)
def _to_coefficients(
    frames: Floats,
    coefficients: Floats,
    owners: Longs,
    scores: Floats,
    gradient: Floats,
    out: Floats,
    count: Size,
    dim: Size,
    num_gaussians: Size,
    num_states: Size,
    parts: Size,
) -> None:
    """The gradient in the coefficients, as [parts, G, 2 D + 1]."""
    rest, part = program(parts)
    width = 2 * dim + 1
    gaussians = rest // tl.cdiv(width, AXES) * COLUMNS + tl.arange(0, COLUMNS)
    axes = (rest % tl.cdiv(width, AXES)).to(tl.int32) * AXES + tl.arange(0, AXES)
    is_there = gaussians < num_gaussians
    total = tl.zeros((COLUMNS, AXES), tl.float32)
    for start in range(part * DEPTH, count, parts * DEPTH):
        rows = start + tl.arange(0, DEPTH).to(tl.int64)
        shares = _shares(
            frames, coefficients, owners, scores, gradient,
            rows, gaussians, rows < count, is_there, dim, num_states,
        )  # fmt: skip
        total += moments_of(shares, frames + rows * dim, rows < count, axes, dim)
    places = (part * num_gaussians + gaussians[:, None]) * width + axes[None, :]
    tl.store(out + places, total, is_there[:, None] & (axes < width)[None, :])
