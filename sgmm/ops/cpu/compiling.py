"""How kernels are compiled, and where they are kept."""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from numba.core import caching, codegen, config

from sgmm.base.notes import BEFORE_COMPILING
from sgmm.base.sources import module_digest


def _lanes() -> int:
    """Of numba's target, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can change."""
    features = config.CPU_FEATURES
    flags = (codegen.get_host_cpu_features() if features is None else features).split(",")
    return 16 if "+avx512f" in flags else 8 if "+avx" in flags else 4


LANES = _lanes()  # float32 values in a vector register


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """Private, and gone with the process: compiled code in a shared folder could be replaced."""
    return tempfile.TemporaryDirectory(prefix="sgmm-kernels-")


class _TemporaryLocator(caching.InTreeCacheLocator):
    """The last resort, where neither the installation nor the home folder can be written."""

    def get_cache_path(self) -> str:
        return os.path.join(_scratch().name, self.get_suitable_cache_subpath(self._py_file))


class _Stamped:
    """numba watches a kernel's own file, but the kernel holds a copy of all that it calls."""

    _py_file: str

    def get_source_stamp(self) -> tuple[str, int]:
        return module_digest(Path(self._py_file).resolve()), LANES


class _Store(caching.CompileResultCacheImpl):
    _locator_classes = [
        type(locator.__name__, (_Stamped, locator), {})
        for locator in (
            caching.UserProvidedCacheLocator,
            caching.InTreeCacheLocator,
            caching.UserWideCacheLocator,
            _TemporaryLocator,
        )
    ]


class _Cache(caching.FunctionCache):
    _impl_class = _Store

    def load_overload(self, *arguments: Any) -> Any:
        if (found := super().load_overload(*arguments)) is None and BEFORE_COMPILING:
            print(BEFORE_COMPILING.pop(), file=sys.stderr)  # numba holds its lock
        return found


def kernel(function: Callable[..., Any], **options: bool) -> Any:
    """Compiled on first use and kept. It releases the GIL, and divides as numpy does."""
    compiled = njit(nogil=True, error_model="numpy", **options)(function)
    compiled._cache = _Cache(function)
    return compiled


def borrowing(function: Callable[..., Any]) -> Any:
    """A kernel that makes no array, and so need not count references, which can be slow."""
    return kernel(function, _nrt=False)


def in_line(function: Callable[..., Any]) -> Any:
    """A part of a `borrowing` kernel. It is typed alone, and LLVM copies it into each caller."""
    return njit(error_model="numpy", _nrt=False, forceinline=True)(function)


def records(**fields: str) -> np.dtype:
    return np.dtype([*fields.items()], align=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which is copied into each caller."""
    return njit(inline="always")(function)
