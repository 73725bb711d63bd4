"""The benchmark's table, printed a row at a time."""

import sys

import torch

from sgmm.benchmark.measuring import NAMES, Measures, measure
from sgmm.ops.cuda.examples import REAL, Sizes
from sgmm.ops.cuda.guard import TOLERANCE

COLUMNS = (
    *("error", "torch's", "ms", "× torch", "× CPU"),
    *("Triton MB", "torch MB", "launches", "torch's"),
)
LEGEND = """\
error: the largest difference from float64, over the largest value.
× torch, × CPU: how many times as fast as the torch form on this device, and as the CPU's kernel.
MB, launches: of the Triton form and the torch form; counted, not timed. -: no such kernel here."""


def print_benchmark(device: torch.device, sizes: Sizes = REAL) -> bool:
    """Whether every kernel of the device ran, and was as exact as float32 should be."""
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    print(
        f"Kernels on {hardware}; torch {torch.__version__}, CPU threads {torch.get_num_threads()}. "
        f"{sizes.frames:,} frames of {sizes.dim} dimensions, {sizes.states:,} states."
    )
    _print_row("op", *COLUMNS)
    faulty = []
    for name in NAMES:
        found = measure(name, sizes, device)
        _print_row(name, *_cells(found))
        if found.error is None:
            faulty += [name] * (device.type == "cuda")
        elif not found.error <= max(TOLERANCE, 4 * found.torch_error):
            faulty.append(name)
    print(LEGEND)
    if faulty:
        print(f"sgmm: these kernels failed on {device}: {', '.join(faulty)}", file=sys.stderr)
    return not faulty


def _cells(found: Measures) -> list[str]:
    seconds, moves = found.seconds, found.moves
    values = [
        (found.error, ".0e"),
        (found.torch_error, ".0e"),
        (seconds and 1000 * seconds, ".2f"),
        (seconds and found.torch_seconds / seconds, ".1f"),
        (seconds and found.cpu_seconds and found.cpu_seconds / seconds, ".1f"),
        (moves and sum(moves) / 1e6, ",.1f"),
        (sum(found.torch_moves) / 1e6, ",.1f"),
        (moves and len(moves), ","),
        (len(found.torch_moves), ","),
    ]
    return ["-" if value is None else format(value, style) for value, style in values]


def _print_row(name: str, *cells: str) -> None:
    widths = [max(7, len(title)) for title in COLUMNS]
    padded = (cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
    print(name.ljust(max(map(len, NAMES))), *padded, flush=True)
