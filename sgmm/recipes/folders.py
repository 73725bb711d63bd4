"""Giving each run a folder in which it destroys nothing."""

import itertools
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from sgmm.base.errors import InputError
from sgmm.base.ledger import OWN_FOLDER, Ledger, Origin
from sgmm.base.notes import note
from sgmm.base.storage import atomic, is_our_json, link_or_copy

RESULTS, KEYS, MANIFEST = "results.json", ".hydra/overrides.yaml", "recognizer/recognizer.json"
RESULT_FILES = (RESULTS, "dev.*.trn", "test.*.trn", "speakers/*.safetensors")
HYDRA_FILES = ".hydra/*.yaml"
FILES = (*RESULT_FILES, HYDRA_FILES)
EARLIER = ".earlier"
COPIED = (*FILES, "recognizer/*", "teacher/*", "model-labelled.tsv", "events.*", "*=*/events.*")
IDLE_KEYS = ("cache_dir", "threads", "trust")  # They change no result.


def origin_of(command: str, overrides: Iterable[str]) -> Origin:
    """A command with its keys, in whatever order they were given."""
    keys = dict(each.lstrip("+").partition("=")[::2] for each in overrides)
    pairs = (f"{key}={keys[key]}" for key in sorted(keys) if key not in IDLE_KEYS)
    return Origin(command, " ".join(pairs).replace("'", ""))


def run_ledger(folder: Path, origin: Origin | None = None) -> Ledger:
    """On behalf of `origin`, or of the run that has claimed the folder."""
    ledger = Ledger(folder, Origin(""), overwrite=True)
    if KEYS not in ledger.versions:  # Runs were not always listed, but Hydra's files tell.
        hydra, results = hydra_settings(folder / ".hydra/hydra.yaml"), folder / RESULTS
        command, keys = (
            (hydra["job"]["config_name"], hydra["overrides"]["task"]) if hydra else ("train", [])
        )
        patterns = [HYDRA_FILES, MANIFEST] if hydra else []
        if results.is_file() and is_our_json(results):
            patterns += [*RESULT_FILES, MANIFEST]
        for name in _present(folder, patterns):
            if name != MANIFEST or command != "evaluate":
                ledger.adopt(name, origin_of(command, keys))
    ledger.origin = origin or ledger.last_origin(KEYS) or Origin("train")
    return ledger


def hydra_settings(path: Path) -> dict[str, Any] | None:
    """Those in a file that Hydra wrote, if that was for sgmm."""
    with suppress(OSError, yaml.YAMLError, KeyError, TypeError):
        if (settings := yaml.safe_load(path.read_bytes())["hydra"])["help"]["app_name"] == "sgmm":
            return settings
    return None


@contextmanager
def named_folder(folder: Path, origin: Origin, overwrite: bool) -> Iterator[Ledger]:
    """The folder that the user chose. Of a finished run with other keys there, a copy is kept."""
    ledger = run_ledger(folder, origin)
    for name in _present(folder, FILES if origin.command == "evaluate" else [*FILES, MANIFEST]):
        ledger.check(name)
    made = {each for name in (RESULTS, MANIFEST) if (each := ledger.origin_of(name))}
    begun = [ledger.origin_of(KEYS)] if any(folder.glob("events.*.sgmm")) else []
    others = {each.command for each in (*made, *begun) if each} - {origin.command}
    if others and not overwrite:
        cause = f"will not replace what sgmm {min(others)} made"
        raise InputError(f"{cause}: give another hydra.run.dir, or --overwrite", folder)
    if not (lock := _lock(folder)):
        raise InputError("another run is writing here: give another hydra.run.dir", folder)
    try:
        if made - {origin}:
            _keep_copy(folder)
        yield ledger
    finally:
        lock.release()


@contextmanager
def free_folder(wanted: Path, origin: Origin, is_job: bool) -> Iterator[Ledger]:
    """`wanted`, or if another run has it the next number. A job goes on where it was before."""
    if is_job:
        numbered = (each for each in sorted(wanted.parent.iterdir()) if each.name.isdigit())
        own = [x for x in numbered if x.is_dir() and run_ledger(x).last_origin(KEYS) == origin]
        later = (wanted.with_name(str(number)) for number in itertools.count(int(wanted.name)))
    else:
        own, suffixes = [], (f"-{number}" * (number > 1) for number in itertools.count(1))
        later = (wanted.with_name(wanted.name + suffix) for suffix in suffixes)

    def is_free(folder: Path) -> bool:
        if not folder.is_dir():
            return not os.path.lexists(folder)
        ledger = run_ledger(folder)
        if KEYS not in ledger.versions:
            return {*os.listdir(folder)} <= {OWN_FOLDER}
        # An unfinished run gives way, since all that it did is in the cache.
        has_work = _present(folder, [RESULTS, MANIFEST, f"*/{RESULTS}"])
        is_unchanged = all(map(ledger.origin_of, _present(folder, [*FILES, MANIFEST])))
        return is_unchanged and (folder in own or not has_work)

    for folder in itertools.chain(own, later):
        if is_free(folder) and (lock := _lock(folder)):
            try:
                if is_free(folder):  # Another job may have taken it meanwhile.
                    yield run_ledger(folder, origin)
                    return
            finally:
                lock.release()


def make_way_for_sweep(folder: Path, overrides: list[str]) -> None:
    """Hydra is about to write its records of a whole sweep: those of another get a number."""
    records = [folder / "multirun.yaml", folder / "optimization_results.yaml"]
    if not any(map(os.path.lexists, records)):
        return
    if not (earlier := hydra_settings(records[0])):
        raise InputError("holds a sweep that is not sgmm's: give another hydra.sweep.dir", folder)
    if origin_of("", earlier["overrides"]["task"]) != origin_of("", overrides):
        number = next(n for n in itertools.count(1) if not any(folder.glob(f"*-{n}.yaml")))
        for path in filter(Path.exists, records):
            path.rename(path.with_stem(f"{path.stem}-{number}"))


def _present(folder: Path, patterns: Iterable[str]) -> list[str]:
    return [path.relative_to(folder).as_posix() for each in patterns for path in folder.glob(each)]


def _lock(folder: Path) -> FileLock | None:
    """None while another process has it."""
    (folder / OWN_FOLDER).mkdir(parents=True, exist_ok=True)
    with suppress(Timeout):
        (lock := FileLock(folder / OWN_FOLDER / "lock")).acquire(timeout=0)
        return lock
    return None


def _keep_copy(folder: Path) -> None:
    """By hard links, in a folder named by when that run ended."""
    ended = max((folder / name).stat().st_mtime for name in _present(folder, [RESULTS, MANIFEST]))
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S", time.localtime(ended))
    if not (copy := folder / EARLIER / f"{stamp}.{int(ended % 1 * 1000):03}").exists():
        with atomic(copy, alone=True) as scratch:
            shutil.rmtree(scratch, ignore_errors=True)
            for name in _present(folder, COPIED):
                if (folder / name).is_file():
                    (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                    link_or_copy(folder / name, scratch / name)
    note(f"holds a run with other keys, which is kept as {copy}", folder)
