"""Spreading independent work over threads and over `torch.distributed` ranks.

Every rank runs the same program. `sum_over` and `map_over` give each rank a share of the items
and give every rank the whole answer, so the code above them never asks how many ranks there are.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
import torch.distributed as distributed
from tqdm import tqdm

from sgmm.base.errors import InputError
from sgmm.compute.devices import DEVICE_THREADS

Item = TypeVar("Item")
Result = TypeVar("Result")
Summed = TypeVar("Summed", bound="Statistics")

SHARED_FILE_SECONDS = 120.0  # that a file may take to reach another node

_thread = threading.local()
_is_alone = ContextVar("is_alone", default=False)


@dataclass
class Statistics:
    """Base of every set of statistics: a dataclass of float64 tensors, which add."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(self.tensors(), other.tensors(), strict=True)))

    def to(self, *arguments: Any, **named: Any) -> Self:
        """On another device or in another dtype, with the arguments of `Tensor.to`."""
        return type(self)(*(each.to(*arguments, **named) for each in self.tensors()))

    def tensors(self) -> list[torch.Tensor]:
        return [getattr(self, field.name) for field in fields(self)]


def rank() -> int:
    """This process's number among those that share the work, from 0."""
    return distributed.get_rank() if world_size() > 1 else 0


def world_size() -> int:
    """How many processes share the work: 1 without torchrun, or inside `alone`."""
    is_shared = distributed.is_initialized() and not _is_alone.get()
    return distributed.get_world_size() if is_shared else 1


@contextmanager
def alone() -> Iterator[None]:
    """Work on this rank's own data, as if there were no others."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def from_first_rank(value: Result) -> Result:
    """The first rank's `value`, on every rank. The others wait for it."""
    box = [value]
    if world_size() > 1:
        distributed.broadcast_object_list(box)
    return box[0]


def from_every_rank(value: Result) -> list[Result]:
    """Each rank's `value`, in order, on every rank."""
    values = [value] * world_size()
    if len(values) > 1:
        distributed.all_gather_object(values, value)
    return values


def share_cores() -> None:
    """torchrun gives each rank one thread, whatever the machine has. Take a fair share instead."""
    if "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("OMP_NUM_THREADS") == "1":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        torch.set_num_threads(max(1, (cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))


def first_rank_finds(path: Path) -> bool:
    """Only one rank looks, since NFS would remember a miss for up to a minute."""
    is_there = from_first_rank(rank() == 0 and path.exists())
    deadline = time.monotonic() + SHARED_FILE_SECONDS
    while is_there and not path.exists():
        if time.monotonic() > deadline:
            raise InputError(f"rank {rank()} cannot see this: all ranks need one cache_dir", path)
        time.sleep(0.1)
    return is_there


def thread_count() -> int:
    """Threads that the caller may use: torch's setting, or one inside a worker."""
    return 1 if getattr(_thread, "is_worker", False) else torch.get_num_threads()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    started = threading.Barrier(threads)

    def become_worker(_: int) -> None:
        _thread.is_worker = True
        torch.get_num_threads()  # Lets torch's lazy set-up run now, not over the next line.
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)  # Tiny posteriors slow a product many times over.
        started.wait()

    pool, own = ThreadPoolExecutor(threads), torch.get_num_threads()
    list(pool.map(become_worker, range(threads)))
    torch.set_num_threads(own)  # The workers changed the default for new threads too.
    return pool


os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], device: torch.device | None = None
) -> Iterator[Result]:
    """`map` without gradients, in order, on a few items at a time.

    One item for each core beats torch's threads within an operation at our sizes, and covers
    the numba kernels too. On CUDA it overlaps one batch's copy with another's work. Give the
    `device` that `function` computes on, so that a GPU gets no more threads than it has room for.
    """
    run = torch.no_grad()(lambda item: function(item))
    threads = thread_count()
    if device is not None and device.type == "cuda":
        threads = min(threads, DEVICE_THREADS)
    if threads == 1:
        yield from map(run, items)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(_pool(threads).submit(copy_context().run, run, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def progress(items: Iterable[Item], label: str | None, total: int | None = None) -> Iterable[Item]:
    """A progress bar, on the first rank's terminal only."""
    hidden = True if label is None or rank() else None
    return tqdm(items, desc=label, total=total, leave=False, disable=hidden, delay=0.5)


def map_over(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    label: str | None = None,
    device: torch.device | None = None,
) -> list[Result]:
    """`function` of each item, shared among threads and ranks. Keep results on the CPU."""
    ranks = world_size()
    share = items[rank() :: ranks]
    results = list(progress(thread_map(function, share, device), label, len(share)))
    shares, counts = zip(*from_every_rank((results, len(items))), strict=True)
    if len({*counts}) > 1:
        raise RuntimeError(f"the ranks must share one list of items, but have {counts}")
    return [shares[index % ranks][index // ranks] for index in range(len(items))]


def sum_over(
    function: Callable[[Item], Summed], items: Sequence[Item], device: torch.device | None = None
) -> Summed:
    """The sum of each item's statistics, shared among threads and ranks."""
    share = items[rank() :: world_size()]
    # A rank with no share still needs the shapes, so it repeats an item and counts it as zero.
    results = thread_map(function, share or items[:1], device)
    total = next(results)
    for statistics in results:
        total = total + statistics
    return over_ranks(total if share else type(total)(*map(torch.zeros_like, total.tensors())))


def over_ranks(own: Summed) -> Summed:
    """The sum of every rank's statistics."""
    if world_size() > 1:
        own = type(own)(*(part.contiguous() for part in own.tensors()))
        for tensor in own.tensors():
            distributed.all_reduce(tensor)
    return own
