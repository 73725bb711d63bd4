"""Triton's interpreter, switched on for one test, with the checks that it lacks.

It runs a program as one thread and reads any address. So each access is watched here: it must lie
in an argument, and what a program both writes and reads must have a barrier in between.
It also multiplies in float32 whatever it is asked for, so the tensor cores' rounding is put back.
"""

from contextlib import ExitStack, contextmanager
from functools import cache
from unittest import mock

import numpy as np
import torch
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction


class Watcher:
    def __init__(self):
        self.launches, self.heeds_barriers = 0, True

    def launch(self, arguments):
        tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
        self.spans = np.array([(x.data_ptr(), x.data_ptr() + x.nbytes) for x in tensors], np.uint64)
        self.launches += 1
        self.by_others, self.by_this, self.read, self.written = set(), set(), set(), set()

    def next_program(self):
        self.by_others |= self.by_this
        self.by_this, self.read, self.written = set(), set(), set()

    def barrier(self):
        if self.heeds_barriers:
            self.read, self.written = set(), set()

    def touch(self, pointers, mask, writes):
        places = np.unique(pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)])
        inside = (places[:, None] >= self.spans[:, 0]) & (places[:, None] < self.spans[:, 1])
        assert inside.any(1).all(), "an address outside every argument"
        places = set(places.tolist())
        assert places.isdisjoint(self.by_others), "a race between programs"
        assert places.isdisjoint(self.read if writes else self.written), "a missing barrier"
        (self.written if writes else self.read).update(places)
        if writes:
            self.by_this |= places


def tensor_core_product(left, right, precision):
    """TF32 keeps 10 bits of a mantissa, and the cores round their sums toward zero."""

    def cut(values, half=0):
        return ((values.view(np.int32) + half) & -(1 << 13)).view(np.float32)

    def add(total, left, right):
        exact = total + cut(left).astype(np.float64) @ cut(right)
        return (exact.view(np.int64) & -(1 << 29)).view(np.float64).astype(np.float32)

    if precision != "TF32x3":
        return {"IEEE": left @ right, "TF32": add(0, left, right)}[precision]
    high_left, high_right = cut(left, 1 << 12), cut(right, 1 << 12)
    small = add(add(0, left - high_left, high_right), high_left, right - high_right)
    return add(np.nan_to_num(small), high_left, high_right)


def _dot(left, right, total, precision, _):
    product = tensor_core_product(left.data, right.data, precision.name)
    return interpreter.TensorHandle(total.data + product, total.dtype.scalar)


@cache
def _interpreted(function):
    return interpreter.InterpretedFunction(function)


@contextmanager
def interpreted():
    """As TRITON_INTERPRET=1 does, which would have to be set before anything imports Triton."""
    watcher, builder = Watcher(), interpreter.interpreter_builder

    def run(function, *arguments, **named):
        watcher.launch(arguments)
        with np.errstate(all="ignore"):  # Masked lanes take the logarithm of zero.
            _interpreted(function.fn).run(*arguments, **named)

    def call(function, *arguments, **named):
        return _interpreted(function.fn).rewrite()(*arguments, **named)

    def watched(name, watch):
        original = getattr(builder, name)
        return builder, name, lambda *arguments: (watch(*arguments), original(*arguments))[1]

    with ExitStack() as stack:
        for owner, name, value in [
            (JITFunction, "run", run),
            (JITFunction, "__call__", call),
            (builder, "create_dot", _dot),
            watched("create_masked_load", lambda at, mask, *_: watcher.touch(at, mask, False)),
            watched("create_masked_store", lambda at, _, mask, *__: watcher.touch(at, mask, True)),
            watched("create_barrier", watcher.barrier),
            watched("set_grid_idx", lambda *_: watcher.next_program()),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value))
        # Triton's own functions, such as `tl.max`, reach the language by another name.
        stack.callback(interpreter._patch_lang(tl.standard.max.fn).restore)
        yield watcher
