"""One op in each of its forms: against float64, and against the clock."""

import os
import statistics
import time
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor

from sgmm.compute.precision import full_precision
from sgmm.ops import factored, mixtures, occupancies, paths, phone_loop, substates
from sgmm.ops.cuda import examples
from sgmm.ops.cuda.examples import EXAMPLES, Sizes, copy_to
from sgmm.ops.cuda.guard import TOLERANCE, Guarded, error_of
from sgmm.ops.dispatch import PLAIN_FORMS, Form, faster_form
from sgmm.ops.mixtures import MixtureTable

BACKWARD = "score_mixtures + backward"
OPS = {
    name: getattr(module, name)
    for name in EXAMPLES
    for module in (mixtures, factored, occupancies, paths, phone_loop, substates)
    if hasattr(module, name)
}
NAMES = ("score_mixtures", BACKWARD, *list(OPS)[1:])
TIMING_SECONDS = 0.2  # Anything quicker is repeated for this long, and its median is taken.
CPU = torch.device("cpu")


class Measures(NamedTuple):
    """None stands for a form that does not exist, or that could not be used."""

    error: float | None  # of the kernel on the device, by `error_of`
    torch_error: float
    seconds: float | None
    torch_seconds: float

    @property
    def is_exact(self) -> bool:
        """Whether the kernel ran, and rounds no worse than float32 should."""
        return self.error is not None and self.error <= max(TOLERANCE, 4 * self.torch_error)


def measure(name: str, sizes: Sizes, device: torch.device) -> Measures:
    op = name.split()[0]
    plain, example = PLAIN_FORMS[op], EXAMPLES[op](sizes)
    own = faster_form(plain, device.type)
    guard = own if isinstance(own, Guarded) else None
    if name == BACKWARD:
        example, plain = (*example, examples.score_gradient(sizes)), partial(_with_gradients, plain)
        own = partial(_with_gradients, own) if getattr(own, "differentiable", False) else None
    there = copy_to(example, device)
    # A plain form may call other ops.
    with patch.dict(os.environ, SGMM_KERNELS="torch"), full_precision(device):
        expected = plain(*copy_to(example, device, torch.float64))
        torch_error = error_of(plain(*there), expected)
        torch_seconds = _seconds(plain, there, device)
    error = seconds = None
    if own is not None:
        error, seconds = error_of(own(*there), expected), _seconds(own, there, device)
        if guard and not _has_run(guard, name, device):
            error = seconds = None
    return Measures(error, torch_error, seconds, torch_seconds)


def _with_gradients(form: Any, frames: Tensor, table: MixtureTable, gradient: Tensor) -> tuple:
    leaves = [each.detach().requires_grad_() for each in (frames, table.coefficients)]
    with torch.enable_grad():
        scores = form(leaves[0], MixtureTable(leaves[1], table.offsets))
        return torch.autograd.grad(scores, leaves, gradient)


def _has_run(guard: Guarded, name: str, device: torch.device) -> bool:
    """If not, its figures would be torch's."""
    from sgmm.ops.cuda.gradients import guarded_slopes

    return guard.works_on(device) and (name != BACKWARD or guarded_slopes.works_on(device))


def _seconds(form: Form, arguments: tuple, device: torch.device) -> float:
    """By the wall clock, after one call that may compile."""
    taken: list[float] = []
    while len(taken) < 2 or sum(taken[1:]) < TIMING_SECONDS:
        start = time.perf_counter()
        form(*arguments)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        taken.append(time.perf_counter() - start)
    return statistics.median(taken[1:])
