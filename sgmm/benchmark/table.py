"""The benchmark's table, printed a row at a time."""

import sys

import torch

from sgmm.benchmark.measuring import CPU, NAMES, measure
from sgmm.ops.cuda.examples import REAL, Sizes

LEGEND = """\
error: the largest difference from float64, over the largest value. -: no such kernel here.
× torch, × CPU: how many times as fast as the torch form on this device, and as the CPU's kernel."""


def print_benchmark(device: torch.device, sizes: Sizes = REAL) -> bool:
    """Whether every kernel of the device ran, and was as exact as float32 should be."""
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    print(
        f"Kernels on {hardware}; torch {torch.__version__}, CPU threads {torch.get_num_threads()}. "
        f"{sizes.frames:,} frames of {sizes.dim} dimensions, {sizes.states:,} states."
    )
    _print_row("op", "error", "torch's", "ms", "× torch", "× CPU")
    faulty = []
    for name in NAMES:
        found = measure(name, sizes, device)
        seconds, on_cpu = found.seconds, found if device == CPU else measure(name, sizes, CPU)
        cells = [
            (found.error, ".0e"),
            (found.torch_error, ".0e"),
            (seconds and 1000 * seconds, ".2f"),
            (seconds and found.torch_seconds / seconds, ".1f"),
            (seconds and on_cpu.seconds and on_cpu.seconds / seconds, ".1f"),
        ]
        _print_row(name, *("-" if x is None else format(x, style) for x, style in cells))
        if not found.is_exact and (seconds or device != CPU):  # A CPU lacks some kernels.
            faulty.append(name)
    print(LEGEND)
    if faulty:
        print(f"sgmm: these kernels failed on {device}: {', '.join(faulty)}", file=sys.stderr)
    return not faulty


def _print_row(name: str, *cells: str) -> None:
    print(name.ljust(max(map(len, NAMES))), *(cell.rjust(7) for cell in cells), flush=True)
