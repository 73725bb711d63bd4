"""The faster forms for a CPU: numba kernels, and the vector type that they use."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def form_of(plain: Callable[..., Any], module: str) -> Callable[..., Any] | None:
    return getattr(import_module(module), plain.__name__, None)
