"""Choosing where to compute, and how much at a time."""

import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import torch

from sgmm.base.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Threads that work on one GPU at once. Each may take a tenth of its memory, and a cuBLAS handle.
DEVICE_THREADS = 4
HOST_BYTES = 1 << 29
MOST_HALVINGS = 8
# CUDA's libraries allocate outside torch's allocator, and their failures are plain RuntimeErrors.
OUT_OF_MEMORY = re.compile(
    r"_STATUS_ALLOC_FAILED|cublasCreate|cusolverDnCreate|CUDA.*out of memory"
)
_halvings = 0  # of every step's size, one for each time that memory ran out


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


def prepare(device: torch.device) -> None:
    """torch loads its CUDA linear algebra on first use, and two threads must not race to that."""
    if device.type == "cuda":
        torch.linalg.cholesky(torch.ones(1, 1, device=device))


def scores_at_once(device: torch.device) -> int:
    """How many intermediate floats a torch path should make in one step."""
    floats = 1 << 22
    if device.type == "cuda":
        # A step keeps several arrays of this size alive, in each of DEVICE_THREADS. Free memory
        # would be the closer guide, but then two runs would cut, and so round, differently.
        floats = max(floats, _total_memory(device) // (64 * 8))
    return floats >> _halvings


def resident_bytes(device: torch.device) -> int:
    """How much of a corpus may stay on the device between passes."""
    return (_total_memory(device) // 3 if device.type == "cuda" else HOST_BYTES) >> _halvings


def utterance_batches(
    lengths: Sequence[int], floats_each: int, device: torch.device
) -> list[list[int]]:
    """Places in `lengths`, in batches of like length, for work of `floats_each` a frame.

    A CPU is fastest with one utterance for each thread, which stays in its caches.
    """
    if device.type == "cpu":
        return [[place] for place in range(len(lengths))]
    batches: list[list[int]] = []
    for place in sorted(range(len(lengths)), key=lambda place: -lengths[place]):
        size = (len(batches[-1]) + 1) * lengths[batches[-1][0]] if batches else math.inf
        if size * floats_each > 8 * scores_at_once(device):
            batches.append([])
        batches[-1].append(place)
    return batches


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the same work might succeed in smaller pieces."""
    return isinstance(error, torch.cuda.OutOfMemoryError) or bool(OUT_OF_MEMORY.search(str(error)))


def in_halves(work: Callable[[Sequence[Item]], Result], items: Sequence[Item]) -> list[Result]:
    """`[work(items)]`; or where memory runs out, the results for its halves, in order.

    Later steps are then smaller too. `work` must leave nothing half done when it fails.
    """
    global _halvings
    before = _halvings
    try:
        return [work(items)]
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        if len(items) < 2 and before >= MOST_HALVINGS:
            raise InputError("the device is out of memory, even for the smallest batch") from error
    # Only here has the traceback let go of its tensors. cuBLAS cannot use what torch has cached.
    torch.cuda.empty_cache()
    if _halvings == before < MOST_HALVINGS:
        _halvings = before + 1
        print("note: the device ran out of memory, so batches are halved", file=sys.stderr)
    parts = items[: len(items) // 2], items[len(items) // 2 :]
    return [result for part in parts if len(part) for result in in_halves(work, part)]


@cache
def _total_memory(device: torch.device) -> int:
    return torch.cuda.mem_get_info(device)[1]
