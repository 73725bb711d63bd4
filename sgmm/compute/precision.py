"""Keeping float32 whole, whatever the user has allowed for their own layers.

A Gaussian's score is a small difference of large products, so TF32 or bfloat16 would ruin it.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch

_lock = threading.Lock()
_restore = ExitStack()
_users = 0


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """No autocast in this thread, and until the last thread leaves, no TF32 in any."""
    if torch.compiler.is_compiling():  # The compiled code reads the other settings when it runs.
        return _no_autocast(device)
    return _full_precision(device)


def has_bfloat16(device: torch.device) -> bool:
    """Where it must be emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def half_precision(device: torch.device, is_wanted: bool = True) -> AbstractContextManager[Any]:
    """For a network's own layers, where the hardware has it."""
    return torch.autocast(device.type, torch.bfloat16, enabled=is_wanted and has_bfloat16(device))


def _no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    is_on = device.type in ("cpu", "cuda") and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _tighten()
        _users += 1
    try:
        with _no_autocast(device):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


def _tighten() -> None:
    """torch has older and newer switches, and refuses to read the older once they disagree."""
    backends: Any = torch.backends
    newer = []
    if hasattr(backends.cuda.matmul, "fp32_precision"):
        kinds = backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv
        newer = [(kind, kind.fp32_precision) for kind in kinds]
    elif backends.cudnn.allow_tf32:
        _restore.callback(setattr, backends.cudnn, "allow_tf32", True)
        backends.cudnn.allow_tf32 = False
    for kind, value in newer:
        _restore.callback(setattr, kind, "fp32_precision", value)
    with suppress(RuntimeError):
        if (older := torch.get_float32_matmul_precision()) != "highest":
            _restore.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
    for kind, value in newer:
        if value != "none":
            kind.fp32_precision = "ieee"
