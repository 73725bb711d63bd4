"""Compact speech recognisers built on subspace Gaussian mixtures."""

import gc
from typing import TYPE_CHECKING, Any

from sgmm.base.errors import InputError
from sgmm.base.notes import InputWarning

if TYPE_CHECKING:
    from sgmm.recognition.recognizer import Recognizer

__version__ = "0.1.0"
__all__ = ["InputError", "InputWarning", "Recognizer"]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, and `sgmm --help` must not wait for it.
    if name == "Recognizer":
        was_collecting = gc.isenabled()
        gc.disable()  # The import makes many objects and no garbage: this saves a fifth of it.
        try:
            from sgmm.recognition.recognizer import Recognizer
        finally:
            if was_collecting:
                gc.enable()
        return Recognizer
    raise AttributeError(f"module 'sgmm' has no attribute {name!r}")
