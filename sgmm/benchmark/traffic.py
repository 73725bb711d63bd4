"""Counting the launches of a computation and the bytes that they move, with no device.

A launch is taken to read each input once and to write each output once, as if a cache served all
its other reads. Views are free. A gather reads no more than it writes, a scatter touches no more
than it is given, and a kernel's scratch is both written and read.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sgmm.ops.cuda.guard import rehearsal

aten = torch.ops.aten
FREE = aten.empty, aten.empty_like, aten.new_empty, aten._unsafe_view, aten._local_scalar_dense
FILLS = aten.new_zeros, aten.new_ones, aten.new_full, aten.zeros_like, aten.ones_like
GATHERS = aten.index, aten.index_select, aten.gather
SCATTERS = aten.index_add_, aten.index_put_, aten.scatter_add_, aten.copy_


def traffic(work: Callable[[], Any]) -> list[int]:
    """The bytes of each launch. Triton's kernels are counted and not run."""
    moves: list[int] = []
    token = rehearsal.set(moves)
    try:
        with _Counting(moves):
            work()
    finally:
        rehearsal.reset(token)
    return moves


class _Counting(TorchDispatchMode):
    def __init__(self, moves: list[int]) -> None:
        super().__init__()
        self.moves = moves

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Any = (), named: Any = None
    ) -> Any:
        named = named or {}
        result, kind = operation(*arguments, **named), operation.overloadpacket
        if operation.is_view or kind in FREE:
            return result
        read = [] if kind in FILLS else _sizes((arguments, {**named, "out": None}))
        written = sum(_sizes(result))
        if kind in GATHERS:
            read[0] = min(read[0], written)
        elif kind in SCATTERS:
            written = min(written, read[-1])
            read[0] = 0 if kind in (aten.copy_, aten.index_put_) else written
        self.moves.append(sum(read) + written)
        return result


def _sizes(values: Any) -> list[int]:
    """An expanded tensor counts as what it was expanded from."""
    tensors = [each for each in tree_leaves(values) if isinstance(each, Tensor)]
    return [
        x.nbytes
        // max(
            1,
            torch.Size(n for n, step in zip(x.shape, x.stride(), strict=True) if not step).numel(),
        )
        for x in tensors
    ]
