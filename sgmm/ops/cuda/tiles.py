"""The parts that the scoring kernels share. A tile has a row for each of some frames."""

import triton.language as tl

from sgmm.ops.cuda.launching import Floats, Size, Tile, inlined

# Small enough that several programs share a multiprocessor. `scripts/gpu_report 1` times others.
ROWS = tl.constexpr(64)
COLUMNS = tl.constexpr(16)
DEPTH = tl.constexpr(16)  # terms in one step of a product
AXES = tl.constexpr(128)  # of (x, x², 1), that one program sums
WARPS = 4
# Three products on the tensor cores, of each float's halves. One alone would ruin a score.
PRECISION = tl.constexpr("tf32x3")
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
def dot(left: Tile, right: Tile, total: Tile) -> Tile:
    """total + left @ right. Triton's default is plain TF32, whatever torch's setting."""
    return tl.dot(left, right, total, PRECISION)


@inlined
def runs(starts: Floats, is_there: Tile, axes: Tile, dim: Size) -> Tile:
    """[starts, axes]: the values at `axes` in [0, dim) from each pointer, and else zeros.

    The addresses must plainly rise by one along `axes`, or a warp would read across the rows.
    """
    mask = is_there[:, None] & ((axes >= 0) & (axes < dim))[None, :]
    return tl.load(starts[:, None] + axes[None, :], mask, 0.0)


@inlined
def products(rows: Floats, has_row: Tile, columns: Floats, has_column: Tile, dim: Size) -> Tile:
    """[rows, columns]: the products of vectors of `dim` values."""
    total = tl.zeros((rows.shape[0], columns.shape[0]), tl.float32)
    for start in range(0, dim, DEPTH):
        axes = start + tl.arange(0, DEPTH)
        right = runs(columns, has_column, axes, dim)
        total = dot(runs(rows, has_row, axes, dim), tl.trans(right), total)
    return total


@inlined
def gaussian_scores(
    rows: Floats, has_row: Tile, coefficients: Floats, gaussians: Tile, is_there: Tile, dim: Size
) -> Tile:
    """log w + log N(x) [rows, gaussians], and -inf for a Gaussian that is not there."""
    columns = coefficients + gaussians.to(tl.int64) * (2 * dim + 1)
    total = tl.zeros((rows.shape[0], columns.shape[0]), tl.float32)
    for start in range(0, dim, DEPTH):
        axes = start + tl.arange(0, DEPTH)
        values = runs(rows, has_row, axes, dim)
        total = dot(values, tl.trans(runs(columns, is_there, axes, dim)), total)
        total = dot(values * values, tl.trans(runs(columns + dim, is_there, axes, dim)), total)
    return total + tl.load(columns + 2 * dim, is_there, NEVER)[None, :]


@inlined
def log_add(peaks: Tile, sums: Tile, scores: Tile) -> tuple[Tile, Tile]:
    """One more term in a running log-sum-exp, peaks + log(sums). A NaN stays in the sum."""
    smaller, is_peak = tl.exp(-tl.abs(scores - peaks)), scores > peaks
    return tl.where(is_peak, scores, peaks), tl.where(is_peak, sums * smaller + 1, sums + smaller)


@inlined
def moments_of(shares: Tile, rows: Floats, has_row: Tile, axes: Tile, dim: Size) -> Tile:
    """Σ share × (x, x², 1) over DEPTH rows, as [COLUMNS, AXES]."""
    values, roots = runs(rows, has_row, axes, dim), runs(rows, has_row, axes - dim, dim)
    terms = tl.where((axes == 2 * dim)[None, :], 1.0, values + roots * roots)
    return dot(tl.trans(shares), terms, tl.zeros((COLUMNS, AXES), tl.float32))
