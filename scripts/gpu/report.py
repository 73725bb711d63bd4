"""One part's report: its tables, its problems, and the programs that it runs against the clock."""

import os
import platform
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

import sgmm
from sgmm.base.storage import write_json, write_text
from sgmm.reporting.machine import describe_machine

ROOT = Path(__file__).resolve().parents[2]
POLL_SECONDS = 2.0
TAIL_LINES = 300  # of a program that failed

Row = dict[str, Any]


class Report:
    """Work runs in other processes, since CUDA refuses all further work after some faults."""

    def __init__(self, name: str, options: Namespace, device: torch.device, scratch: Path) -> None:
        self.name, self.options, self.device, self.scratch = name, options, device, scratch
        self.started, self.is_finished = time.monotonic(), False
        self.facts = {
            "device": str(device),
            "machine": describe_machine(device),
            "cores": cores(),
            "versions": _versions(),
            "keys": options.keys,
        }
        self.tables: dict[str, list[Row]] = {}
        self.problems: dict[str, str] = {}  # each with its details
        self._lock = threading.Lock()

    @property
    def seconds_left(self) -> float:
        return self.started + 60 * self.options.minutes - time.monotonic()

    def fill(self, part: Callable[["Report"], None]) -> None:
        """Whatever goes wrong belongs in the report, and the other parts may still work."""
        self.save()
        try:
            part(self)
        except Exception:
            self.problems["The report itself failed"] = traceback.format_exc()
        self.is_finished = True
        self.save()

    def run(
        self,
        label: str,
        arguments: list[str],
        follow: Callable[[str], None] = lambda _: None,
        folder: Path | None = None,
        **environment: str,
    ) -> bool:
        """Whether `python -m ARGUMENTS` succeeded. `follow` is given its output so far, often."""
        if self.seconds_left <= 0:
            self.problems[f"{label}: not begun, for lack of time (see --minutes)"] = ""
            return False
        print(f"{self.name}: {label}", file=sys.stderr, flush=True)
        with tempfile.NamedTemporaryFile(dir=self.scratch) as log:
            process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=folder,
                env=os.environ | environment,
            )
            try:
                while True:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(max(0, min(POLL_SECONDS, self.seconds_left)))
                    status, output = process.poll(), Path(log.name).read_text("utf-8", "replace")
                    follow(output)
                    self.save()
                    if status is not None or self.seconds_left <= 0:
                        break
            finally:
                process.kill()
                process.wait()
        if status != 0:
            cause = f"exit status {status}" if status else "out of time (see --minutes)"
            self.problems[f"{label}: {cause}"] = "\n".join(output.splitlines()[-TAIL_LINES:])
        return status == 0

    def save(self) -> None:
        with self._lock:
            content = {"finished": self.is_finished, "seconds": time.monotonic() - self.started}
            content |= {**self.facts, "problems": {**self.problems}, "tables": {**self.tables}}
            write_json(self.options.output / f"{self.name}.json", content)
            write_text(self.options.output / f"{self.name}.md", self.markdown())

    def markdown(self) -> str:
        state = "Finished" if self.is_finished else "Not finished"
        blocks = [
            f"# sgmm on {self.device}: {self.name}",
            f"{self.facts['machine']}; {self.facts['cores']} cores. {self.facts['versions']}.",
            f"{state} after {time.monotonic() - self.started:.0f} s. "
            f"Problems: {len(self.problems) or 'none'}.",
        ]
        if self.device.type == "cpu":
            blocks.append("**This is a rehearsal on the CPU. It says nothing of a GPU's speed.**")
        for title, rows in [*self.tables.items()]:
            blocks += [f"## {title}", _table(rows)] if rows else []
        for problem, details in [*self.problems.items()]:
            blocks.append(f"## Problem: {problem}" + f"\n\n```\n{details}\n```" * bool(details))
        return "\n\n".join(blocks) + "\n"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _versions() -> str:
    found = {"sgmm": sgmm.__version__, "Python": platform.python_version()}
    for name in ("torch", "triton", "numba", "numpy"):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return ", ".join(f"{name} {number}" for name, number in found.items())


def _table(rows: list[Row]) -> str:
    columns = [*dict.fromkeys(key for row in rows for key in row)]
    lines = [columns, ["---"] * len(columns), *([row.get(x) for x in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}"
    return "-" if value is None else str(value).replace("|", "\\|")[:120]
