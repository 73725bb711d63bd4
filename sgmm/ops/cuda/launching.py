"""How kernels are declared and launched.

Triton would compile a kernel again for each alignment, each dtype and each size that is 1. Here
every argument has a declared type, tiles are constants and sizes are loop bounds, so a device has
one binary of each kernel: the one that was checked.
"""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import torch
import triton
import triton.language as tl
from torch import Tensor

if TYPE_CHECKING:
    Floats = Any
    Doubles = Any
    Ints = Any
    Longs = Any
    Bytes = Any
    Size = Any
    Tile = Any
else:
    Floats, Doubles, Ints, Longs, Bytes = map(
        tl.pointer_type, (tl.float32, tl.float64, tl.int32, tl.int64, tl.uint8)
    )
    Size, Tile = tl.int32, tl.tensor

DTYPES = {
    "fp32": torch.float32,
    "fp64": torch.float64,
    "int32": torch.int32,
    "int64": torch.int64,
    "uint8": torch.uint8,
}

# Of each thread. Not told that it has them all, the assembler spills a few to fit more programs.
REGISTERS = 255

inlined: Callable[[Callable[..., Any]], Any] = triton.jit


class Kernel:
    """Called with a number of programs, and then its arguments.

    Inputs are converted to their declared types. Outputs must have them, and be contiguous.
    """

    def __init__(self, function: Callable[..., None], warps: int) -> None:
        self.types = inspect.get_annotations(function)
        del self.types["return"]
        self.function = triton.jit(function, do_not_specialize=list(self.types))
        # With one stage, no load is moved to an earlier turn of its loop, and so past a barrier.
        self.options = {"num_warps": warps, "num_stages": 1, "maxnreg": REGISTERS}
        self.options["enable_fp_fusion"] = True  # which later Tritons leave off

    def __call__(self, programs: int, *arguments: Tensor | int) -> None:
        if programs == 0:
            return
        values = [
            value.detach().to(DTYPES[kind.element_ty.name]).contiguous()
            if isinstance(value, Tensor)
            else value
            for kind, value in zip(self.types.values(), arguments, strict=True)
        ]
        device = next(value.device for value in values if isinstance(value, Tensor))
        # Only a grid's first axis can pass 65,535, so programs divide its index up themselves.
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            self.function[(programs,)](*values, **self.options)


def kernel(warps: int) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, warps)


def tiles(size: int, tile: Any) -> int:
    """How many of a constant `tile` cover `size`."""
    return -(-size // tile.value)


def bounds_of(lengths: list[int], device: torch.device) -> Tensor:
    """Where each sequence starts [B + 1], copied without a wait."""
    bounds = torch.tensor([0, *accumulate(lengths)], device="cpu")
    return bounds.to(device, non_blocking=True)
