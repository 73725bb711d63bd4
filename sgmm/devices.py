"""Choosing where to compute, and whether a CPU kernel or torch does it."""

import os

import numpy as np
import torch
from torch import Tensor

from sgmm.errors import InputError


def choose_device(name: str) -> torch.device:
    """`auto` takes CUDA where there is one. Under torchrun, each rank takes its own GPU."""
    kind, _, index = name.partition(":")
    if kind not in ("auto", "cpu", "cuda") or (index and not index.isdigit()):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    if kind == "cpu" or (kind == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    number = int(index or os.environ.get("LOCAL_RANK", "0"))
    if number >= torch.cuda.device_count():
        found = torch.cuda.device_count() or "no"
        raise InputError(f"device={name}, but torch finds {found} CUDA devices; use device=cpu")
    return torch.device("cuda", number)


def fits_kernel(*tensors: Tensor) -> bool:
    """Whether a numba kernel may stand in for torch: float32, on the CPU, with no gradient."""
    return all(
        tensor.device.type == "cpu"
        and tensor.dtype == torch.float32
        and not (tensor.requires_grad and torch.is_grad_enabled())
        for tensor in tensors
    )


def as_array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor as a kernel takes it."""
    return tensor.detach().contiguous().numpy()


def scores_at_once(device: torch.device) -> int:
    """How many intermediate floats a torch path should make in one step."""
    if device.type != "cuda":
        return 1 << 22
    # A step keeps several arrays of this size alive, in each of several threads.
    return max(1 << 22, torch.cuda.mem_get_info(device)[0] // (64 * torch.get_num_threads()))
