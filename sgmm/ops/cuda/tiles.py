"""The parts that the scoring kernels share. A tile has a row for each of some frames."""

import triton.language as tl

from sgmm.ops.cuda.launching import Floats, Size, Tile, inlined

ROWS = tl.constexpr(64)
COLUMNS = tl.constexpr(32)
DEPTH = tl.constexpr(16)  # terms in one step of a product: float32 spills its registers with more
AXES = tl.constexpr(128)  # of (x, x², 1), that one program sums
LOWEST = tl.constexpr(-3e38)  # Unlike -inf, a peak that can be subtracted from -inf.
NEVER = tl.constexpr(float("-inf"))

BUSY_PROGRAMS = 1024  # A constant, so that every device cuts a sum alike.


def parts_for(programs: int, steps: int) -> int:
    """Into how many parts to cut each program's sum of `steps`, to keep a device busy."""
    return max(1, min(steps, BUSY_PROGRAMS // max(1, programs)))


@inlined
def program(inner: Size) -> tuple[Tile, Tile]:
    """This program's place in a grid [outer, inner], in 64 bits like all that follows from it."""
    index = tl.program_id(0).to(tl.int64)
    return index // inner, index % inner


@inlined
def load_terms(rows: Floats, has_row: Tile, axes: Tile, dim: Size, width: Size) -> Tile:
    """The `axes` below `width` of (x, x²), for pointers to rows x of `dim` values."""
    places = tl.where(axes < dim, axes, axes - dim)
    mask = has_row[:, None] & (axes < width)[None, :]
    values = tl.load(rows[:, None] + places[None, :], mask, 0.0)
    return tl.where((axes < dim)[None, :], values, values * values)


@inlined
def products(
    rows: Floats, has_row: Tile, columns: Floats, has_column: Tile, dim: Size, width: Size
) -> Tile:
    """[rows, columns]: the first `width` terms of each row, times each column's values."""
    total = tl.zeros((rows.shape[0], columns.shape[0]), tl.float32)
    for start in range(0, width, DEPTH):
        axes = start + tl.arange(0, DEPTH)
        mask = (axes < width)[:, None] & has_column[None, :]
        right = tl.load(columns[None, :] + axes[:, None], mask, 0.0)
        # Triton's default is TF32, whatever torch's setting.
        total = tl.dot(load_terms(rows, has_row, axes, dim, width), right, total, "ieee")
    return total


@inlined
def gaussian_scores(
    rows: Floats, has_row: Tile, coefficients: Floats, gaussians: Tile, is_there: Tile, dim: Size
) -> Tile:
    """log w + log N(x) [rows, gaussians], and -inf for a Gaussian that is not there."""
    columns = coefficients + gaussians * (2 * dim + 1)
    constants = tl.load(columns + 2 * dim, is_there, NEVER)
    return products(rows, has_row, columns, is_there, dim, 2 * dim) + constants[None, :]


@inlined
def log_add(peaks: Tile, sums: Tile, scores: Tile) -> tuple[Tile, Tile]:
    """One more term in a running log-sum-exp, peaks + log(sums). A NaN stays in the sum."""
    smaller, is_peak = tl.exp(-tl.abs(scores - peaks)), scores > peaks
    return tl.where(is_peak, scores, peaks), tl.where(is_peak, sums * smaller + 1, sums + smaller)


@inlined
def moments_of(shares: Tile, rows: Floats, has_row: Tile, axes: Tile, dim: Size) -> Tile:
    """Σ share × (x, x², 1) over DEPTH rows, as [COLUMNS, AXES]."""
    terms = tl.where((axes == 2 * dim)[None, :], 1.0, load_terms(rows, has_row, axes, dim, 2 * dim))
    return tl.dot(tl.trans(shares), terms, input_precision="ieee")
