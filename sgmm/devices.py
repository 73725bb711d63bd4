"""Choosing where to compute, and how much at a time."""

import os

import torch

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


def scores_at_once(device: torch.device) -> int:
    """How many intermediate floats a torch path should make in one step."""
    if device.type != "cuda":
        return 1 << 22
    # A step keeps several arrays of this size alive, in each of several threads.
    return max(1 << 22, torch.cuda.mem_get_info(device)[0] // (64 * torch.get_num_threads()))
