"""Telling the user what was survived or decided, where no run keeps the notes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

REPEATS_SHOWN, NAMES_SHOWN = 2, 10
# The command puts a line here, and the first kernel that has to be compiled prints it.
BEFORE_COMPILING: list[str] = []


class InputWarning(UserWarning):
    """Input that gave a result, but perhaps not the one expected. Its text is one line."""

    text, path = "", ""  # its two parts


def note(text: str, path: str | PathLike[str] | None = None) -> None:
    """A warning in Python, and a line on standard error under `printed_notes`."""
    message = InputWarning(" ".join((text if path is None else f"{path}: {text}").splitlines()))
    message.text, message.path = text, str(path or "")
    # With no registry, Python's default filter does not hide a note's second occurrence.
    warnings.warn_explicit(message, InputWarning, "sgmm", 0, module="sgmm")


@contextmanager
def printed_notes() -> Iterator[None]:
    """For the command line: each note is printed as `note: ...`, and other warnings as before.

    What is said of many files is printed for the first few, and at the end once for the others.
    """
    paths: dict[str, dict[str, None]] = {}  # of which each text was said
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **keys: Any) -> None:
            if not isinstance(message, InputWarning):
                show_other(message, category, *rest, **keys)
            elif message.path not in (own := paths.setdefault(message.text or str(message), {})):
                own[message.path] = None
                if len(own) <= REPEATS_SHOWN:
                    print(f"note: {message}", file=sys.stderr)

        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            for text, own in paths.items():
                if others := [*own][REPEATS_SHOWN:]:
                    more = f" and {len(others) - NAMES_SHOWN} more" * (len(others) > NAMES_SHOWN)
                    line = f"note: {', '.join(others[:NAMES_SHOWN])}{more}: {text}"
                    print(*line.splitlines(), file=sys.stderr)
