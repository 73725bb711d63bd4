"""A pretend CUDA device, which refuses what CUDA refuses and counts launches and waits.

To torch's C++ side a tensor here is on the `meta` device, so autograd, `Module.to` and `.numpy()`
treat it as foreign with no help. Each such shell holds the CPU tensor that has its values. Python
is told that `meta` is `cuda:0`, so the product takes its CUDA branches.

It has one thread, and no streams. Triton cannot launch here, so the ops take their torch forms.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tag, Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

import sgmm
from sgmm.compute import devices
from sgmm.ops import dispatch
from sgmm.ops.choices import Pairs
from sgmm.ops.cuda import guard
from sgmm.ops.tables import Table

aten = torch.ops.aten
CUDA, HOST = torch.device("cuda", 0), torch.device("cpu")
HIDDEN = torch.device("meta")
PACKAGE = str(Path(sgmm.__file__).parent)

COPIES = {aten._to_copy, aten.copy_}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
FILLS = {aten.fill_, aten.masked_fill, aten.masked_fill_, aten.index_fill, aten.index_fill_}
PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm}
FREE = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten._unsafe_view}
FREE |= {aten.squeeze_, aten.unsqueeze_, aten._local_scalar_dense}
# These read a status or a size back, and have no tag that says so.
WAITING = {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd, aten.masked_scatter_}


class Misplaced(AssertionError):
    """CUDA would have raised here. No handler of the product's expects this type."""


class Remote(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        shell = Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=HIDDEN
        )
        shell.held = held
        return shell

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), named=None):
        raise Misplaced(f"{operation} ran on another thread, or after the device was gone")

    def __repr__(self):
        return f"Remote({self.held})"

    def __format__(self, specification):
        return format(self.cpu(), specification)

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise Misplaced("numpy cannot read a tensor on the device")
        return self.detach().cpu().numpy()

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__.update({**self.__dict__, "held": twin.held})
        return twin

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        Tensor.data.__set__(self, other)
        self.held = other.held


def _each(value, change):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_each(x, change) for x in value)
    return change(value) if isinstance(value, Tensor) else value


def _tensors(values):
    found = []
    _each(list(values), found.append)
    return found


class Device(TorchDispatchMode):
    """Runs each operation on the held tensors. `launches` and `waits` are by line of the product.

    An operation that makes more than `memory` bytes on the device runs out of memory.
    """

    def __init__(self):
        super().__init__()
        self.launches, self.waits, self.memory = Counter(), Counter(), float("inf")

    def __torch_dispatch__(self, operation, types, arguments=(), named=None):
        named = dict(named or {})
        if operation.is_view and isinstance(arguments[0], Remote):  # most operations, so kept short
            return _each(operation(arguments[0].held, *arguments[1:], **named), Remote)
        inputs, target = _tensors([*arguments, *named.values()]), named.get("device")
        shells = {id(each.held): each for each in inputs if isinstance(each, Remote)}
        if not shells and target != HIDDEN:
            return operation(*arguments, **named)
        if any(not isinstance(each, Remote) and each.is_meta for each in inputs):
            raise NotImplementedError(f"the pretend device lost the values given to {operation}")
        kind = operation.overloadpacket
        _check(operation, arguments, named, inputs)
        if target is not None:
            named["device"] = HOST
        result = operation(
            *_each(arguments, _held), **{key: _each(value, _held) for key, value in named.items()}
        )
        leaves = target == HOST or (kind is aten.copy_ and not isinstance(arguments[0], Remote))
        if kind not in FREE:
            self.launches[_line()] += 1
        if _waits(operation, arguments, named, inputs, leaves):
            self.waits[_line()] += 1
        if leaves:
            return result
        return _each(result, lambda held: self._shell(held, shells, operation))

    def at_once(self, plain, *arguments):
        """The dispatcher has seen to it that all the arguments are here."""

        def held(value):
            if isinstance(value, Pairs):
                return Pairs(*map(_held, value))
            is_table = isinstance(value, Table)
            return type(value)(*map(held, value.values())) if is_table else _held(value)

        self.launches[_line()] += 1
        with no_dispatch(), torch._C.DisableTorchFunction():
            result = plain(*map(held, arguments))
        return _each(result, Remote)

    def _shell(self, held, shells, operation):
        if operation._schema.is_mutable and (shell := shells.get(id(held))) is not None:
            if (shell.shape, shell.stride()) != (held.shape, held.stride()):
                with no_dispatch():
                    storage = torch.UntypedStorage(held.untyped_storage().nbytes(), device=HIDDEN)
                    Tensor.set_(shell, storage, held.storage_offset(), held.shape, held.stride())
            return shell
        if held.nbytes > self.memory:
            raise torch.cuda.OutOfMemoryError(f"{held.nbytes} bytes for {operation}")
        return Remote(held)


def _held(tensor):
    return tensor.held if isinstance(tensor, Remote) else tensor


def _check(operation, arguments, named, inputs):
    kind, strays = operation.overloadpacket, [x for x in inputs if not isinstance(x, Remote)]
    if named.get("generator") is not None:
        raise Misplaced(f"{operation} was given a CPU generator at {_line()}")
    if kind in PRODUCTS and not inputs[0].is_floating_point():
        raise Misplaced(f"CUDA has no {operation} of integers, at {_line()}")
    if not strays or kind in COPIES or "_like" in kind.__name__:
        return
    is_first_remote = isinstance(inputs[0], Remote)
    takes_scalars = Tag.pointwise in operation.tags or kind in FILLS or kind is aten.floor_divide
    if kind in INDEXING and is_first_remote:  # Indices, and one value, may come from the host.
        strays = [x for x in _tensors(arguments[2:]) if not isinstance(x, Remote) and x.ndim]
    elif takes_scalars and (is_first_remote or not operation._schema.is_mutable):
        strays = [each for each in strays if each.ndim]
    if strays:
        raise Misplaced(f"{operation} mixes a CPU tensor {list(strays[0].shape)} in at {_line()}")


def _waits(operation, arguments, named, inputs, leaves):
    kind = operation.overloadpacket
    if kind in COPIES:
        crosses = leaves or not all(isinstance(each, Remote) for each in inputs)
        return crosses and not (named.get("non_blocking") or arguments[2:] == (True,))
    if kind in INDEXING:
        return any(
            x.dtype == torch.bool or not isinstance(x, Remote) for x in _tensors(arguments[1])
        )
    if kind is aten.repeat_interleave:
        return named.get("output_size") is None
    return kind in WAITING or bool(
        {Tag.dynamic_output_shape, Tag.data_dependent_output} & {*operation.tags}
    )


def _line():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(PACKAGE) + 1 :]}:{frame.f_lineno}" if frame else "a test"


def _is_cuda(value):
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


def _upload(data, **named):
    """`meta` would drop the values of a list or an array, so they start on the host."""
    wants_gradient = named.pop("requires_grad", False)
    return torch.as_tensor(data, **named).to(HIDDEN, copy=True).requires_grad_(wants_gradient)


class _Names(TorchFunctionMode):
    """Turns `cuda` into `meta` on the way into torch, and back on the way out."""

    ANSWERS = {"device": CUDA, "is_cuda": True, "is_meta": False}

    def __torch_function__(self, function, types, arguments=(), named=None):
        named, name = dict(named or {}), getattr(function, "__name__", "")
        is_remote = bool(arguments) and isinstance(arguments[0], Remote)
        if name == "__get__":
            field = getattr(function.__self__, "__name__", "")
            return (
                self.ANSWERS[field] if is_remote and field in self.ANSWERS else function(*arguments)
            )
        if name in ("to", "_parse_to"):
            arguments = [HIDDEN if _is_cuda(each) else each for each in arguments]
        elif name == "cuda":
            return arguments[0].to(HIDDEN)
        elif name == "pin_memory" and not is_remote:
            return arguments[0]
        elif name in ("__getitem__", "__setitem__") and is_remote:
            parts = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
            parts = tuple(_index(part) for part in parts)
            arguments = arguments[0], parts, *(_value(x, arguments[0]) for x in arguments[2:])
        elif name == "new_tensor" and is_remote and "device" not in named:
            return _upload(arguments[1], **{"dtype": arguments[0].dtype, **named})
        if _is_cuda(named.get("device")):
            named["device"] = HIDDEN
            if name in ("tensor", "as_tensor") and not is_remote:
                return _upload(*arguments, **{**named, "device": HOST})
        return function(*arguments, **named)


def _index(part):
    if not isinstance(part, list | range | np.ndarray):
        return part
    return torch.as_tensor(part, dtype=None if np.size(part) else torch.long)


def _value(value, target):
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=target.dtype)


def _no_driver(device):
    raise RuntimeError("the device is a pretence")


@contextmanager
def pretend_device(fused=()):
    """Inside, `cuda` is the pretend device, which is returned for its counts.

    The ops named in `fused` take one launch, as if they had a kernel, which is far quicker.
    """
    answers = {
        "is_available": True,
        "device_count": 1,
        "get_device_name": "a pretend device",
        "current_device": 0,
        "is_bf16_supported": False,
        "mem_get_info": (1 << 33, 1 << 33),
        "is_current_stream_capturing": False,
    }
    device, faster_form = Device(), dispatch.faster_form

    def form_of(plain, kind):
        is_fused = kind == "cuda" and plain.__name__ in fused
        return partial(device.at_once, plain) if is_fused else faster_form(plain, kind)

    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda *_, a=answer, **__: a))
        for owner, name, value in [
            (torch.cuda, "synchronize", lambda *_: device.waits.update([_line()])),
            (devices, "_halvings", 0),
            (dispatch, "faster_form", form_of),
            (guard, "find_driver", _no_driver),
            (guard, "_verdicts", {}),
            (guard, "failures", {}),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value))
        stack.callback(devices._total_memory.cache_clear)
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        with device, _Names():
            yield device
