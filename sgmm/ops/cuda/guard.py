"""Trusting a kernel on a device only once it has agreed there with its torch form.

No kernel is specialised on its arguments (see `launching`), so one check covers every shape.
"""

import math
import sys
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sgmm.compute.devices import is_out_of_memory
from sgmm.compute.precision import full_precision
from sgmm.ops.cuda.examples import CHECKS, Sizes, copy_to
from sgmm.ops.dispatch import Form, tensors_in

TOLERANCE = 2e-5  # of `error_of`: float32's rounding stays well below, and TF32's does not

failures: dict[str, str] = {}  # what has been given up, and why; a run's results list them

_verdicts: dict[tuple[str, torch.device], bool] = {}
_lock = threading.RLock()


class Guarded:
    """`form` where it works, and else `plain`. A form may decline by returning NotImplemented."""

    def __init__(self, plain: Form, form: Form, example: Callable[[Sizes], tuple]) -> None:
        self.plain, self.form, self.example = plain, form, example
        self.subject = f"the kernel for {form.__name__}"
        self.differentiable = getattr(form, "differentiable", False)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        device, failure = next(tensors_in((*arguments, *named.values()))).device, None
        if self.works_on(device):
            try:
                if (result := self.form(*arguments, **named)) is not NotImplemented:
                    return result
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                failure = _cause(error)
        with full_precision(device):
            result = self.plain(*arguments, **named)
        # Had torch refused the arguments too, the kernel would not have been to blame.
        if failure:
            _verdicts[self.subject, device] = False
            give_up(f"{self.subject} on {device}", failure)
        return result

    def works_on(self, device: torch.device) -> bool:
        return _passes("Triton", device, find_driver) and _passes(self.subject, device, self._check)

    def _check(self, device: torch.device) -> None:
        for example in map(self.example, CHECKS):
            with torch.no_grad():
                found = self.form(*copy_to(example, device))
                error = error_of(found, self.plain(*copy_to(example, "cpu", torch.float64)))
            if not error <= TOLERANCE:
                raise ArithmeticError(f"it differs from the torch form by {error:.1e}")


def find_driver(device: torch.device) -> None:
    """Raises where Triton can launch nothing, which saves trying each kernel in turn."""
    from triton.runtime import driver

    if device.type == "cuda":
        driver.active.get_current_target()


def error_of(found: Tensor | tuple, expected: Tensor | tuple) -> float:
    """The largest difference, over the largest value of its tensor; of indices, the share wrong."""
    errors = [0.0]
    for own, other in zip(tensors_in([found]), tensors_in([expected]), strict=True):
        own, other = own.detach().cpu(), other.detach().cpu()
        if own.shape != other.shape:
            return math.inf
        if torch.equal(own.to(other.dtype), other):
            continue
        if other.is_floating_point():
            errors.append(float((own - other).abs().max() / other.abs().max()))
        else:
            errors.append(float((own != other).double().mean()))
    return math.inf if any(map(math.isnan, errors)) else max(errors)


def give_up(subject: str, cause: Exception | str) -> None:
    """One note for each subject, however many threads meet it."""
    with _lock:
        if subject not in failures:
            text = failures[subject] = cause if isinstance(cause, str) else _cause(cause)
            print(f"note: {subject} cannot be used, so torch runs instead: {text}", file=sys.stderr)


def _passes(subject: str, device: torch.device, check: Callable[[torch.device], None]) -> bool:
    """Other threads wait for the verdict. Running out of memory gives none."""
    if (subject, device) not in _verdicts:
        with _lock:
            if (subject, device) not in _verdicts:
                try:
                    check(device)
                    _verdicts[subject, device] = True
                except Exception as error:
                    if is_out_of_memory(error):
                        raise
                    _verdicts[subject, device] = False
                    give_up(f"{subject} on {device}", error)
    return _verdicts[subject, device]


def _cause(error: Exception) -> str:
    """A compiler's message quotes the source first, and gives the cause last."""
    return (str(error).strip() or type(error).__name__).splitlines()[-1].strip()
