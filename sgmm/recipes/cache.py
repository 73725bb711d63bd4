"""Stages, cached by content. Each is computed once, however many jobs or ranks want it."""

import hashlib
import inspect
import json
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.base.settings import Settings
from sgmm.base.sources import PACKAGE, module_digest
from sgmm.base.storage import read_json, remove, tensor_bytes, write_json
from sgmm.compute.parallel import first_rank_finds, rank

Function = TypeVar("Function", bound=Callable[..., Any])


def content_key(*parts: Any) -> str:
    """A hash of settings, keys, arrays, models and functions, with the code of each."""
    return key_and_code(parts)[0]


def key_and_code(parts: Sequence[Any]) -> tuple[str, dict[str, str]]:
    """The key, and a hash for each of our files that it rests on, with what it imports."""
    code: dict[str, str] = {}

    def code_of(definition: Any) -> list[str]:
        path = Path(inspect.getfile(definition)).resolve()
        if path.is_relative_to(PACKAGE):
            code[path.relative_to(PACKAGE).as_posix()] = module_digest(path)
        return [definition.__qualname__, module_digest(path) if path.is_file() else ""]

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor | np.ndarray):
            data = tensor_bytes(value) if isinstance(value, Tensor) else value.tobytes()
            return list(value.shape), hashlib.sha256(data).hexdigest()
        if isinstance(value, partial):
            return value.func, value.args, value.keywords
        if hasattr(value, "__wrapped__"):
            return value.__wrapped__
        if inspect.ismethod(value):
            return value.__func__, value.__self__
        if inspect.isroutine(value) and not getattr(value, "__closure__", None):
            return code_of(value)
        if callable(getattr(value, "identity", None)):
            return code_of(type(value)), value.identity()
        if is_dataclass(value) and not isinstance(value, type):
            own = {name: getattr(value, name) for name in value.__dataclass_fields__}
            return own if isinstance(value, Settings) else (code_of(type(value)), own)
        raise TypeError(f"cannot key a stage by {value!r:.60}, whose content is hidden")

    text = json.dumps(parts, default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20], code


@dataclass
class Record:
    """What a stage has to tell every run that uses it, not only the one that computed it."""

    seconds: float = 0.0
    curves: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    code: dict[str, str] = field(default_factory=dict)  # for `sgmm cache`


@dataclass(frozen=True)
class Stage:
    """A cached step of a run: its folder, and what it had to tell."""

    name: str
    key: str
    folder: Path
    record: Record
    is_reused: bool = False
    device: torch.device = torch.device("cpu")
    log: Callable[[str, int, float], None] = lambda *_: None  # a curve's value at a step

    @property
    def scratch(self) -> Path:
        """For checkpoints: kept if the stage is interrupted, and removed once it is done."""
        return self.folder / "scratch"

    def note_shortfall(self, what: str, found: int, asked: int, share: float = 1.0) -> None:
        """Say so if training made less than `share` of the Gaussians or substates asked for."""
        if found < share * asked:
            made = f"{found} of the {asked} {what} asked for"
            self.record.notes.append(f"{self.name}: the data and iterations support only {made}")

    def write(self, name: str, writer: Callable[..., None], *content: Any) -> None:
        """Every rank holds the same result, and the first writes it."""
        if rank() == 0:
            writer(self.folder / name, *content)


def first_rank_only(function: Function) -> Function:
    """Marks a stage whose work the ranks do not share."""
    function.is_alone = True  # type: ignore[attr-defined]
    return function


def run_stage(
    root: Path,
    name: str,
    inputs: Sequence[Any],
    build: Callable[[Stage], None],
    alone: bool = False,
) -> Stage:
    """The finished stage, by its `inputs`. `build` runs on every rank, or `alone` on the first."""
    key, code = key_and_code([name, *inputs])
    folder = root / "stages" / f"{name}-{key}"
    stage = Stage(name, key, folder.with_suffix(".partial"), Record(code=code))
    try:
        with _claim(folder, stage.folder) if rank() == 0 else nullcontext():
            is_reused = first_rank_finds(folder)
            if not is_reused:
                if not alone:  # The first rank could finish and rename it before the others look.
                    first_rank_finds(stage.folder)
                started = time.perf_counter()
                if rank() == 0 or not alone:
                    build(stage)
                if rank() == 0:
                    stage.record.seconds = time.perf_counter() - started
                    write_json(stage.folder / "stage.json", asdict(stage.record))
                    stage.folder.rename(folder)
                    remove(folder / "scratch")
                first_rank_finds(folder)
    except OSError as error:
        cause = f"{error.strerror or error}, in the stage {name} (see cache_dir)"
        raise InputError(cause, error.filename or root) from error
    with suppress(OSError):  # Its time of change then tells when it was last used.
        os.utime(folder)
    return Stage(name, key, folder, Record(**read_json(folder / "stage.json")), is_reused)


@contextmanager
def _claim(folder: Path, unfinished: Path) -> Iterator[None]:
    """Hold a missing stage's lock, with its partial folder empty but for checkpoints."""
    if folder.exists():
        yield
        return
    folder.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.with_suffix(".lock"))
    try:
        lock.acquire(timeout=1)
    except Timeout:
        print(f"waiting for another job to finish {folder.name}", file=sys.stderr)
        lock.acquire()
    try:
        if not folder.exists():
            unfinished.mkdir(exist_ok=True)
            for leftover in {*unfinished.iterdir()} - {unfinished / "scratch"}:
                remove(leftover)
        yield
    finally:
        lock.release()
