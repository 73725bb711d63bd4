"""A command of sgmm under a profile, whose tables are written to FILE as it goes.

    python -m scripts.gpu.profiling FILE DEVICE train KEY=VALUE...

A whole training has more launches than torch's profiler can hold, so that runs in short windows.
The host is sampled throughout. A wait is a line at which CUDA says that torch synchronised.
"""

import _thread
import json
import math
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch.profiler import ProfilerActivity

from scripts.gpu.report import ROOT, Row
from sgmm.base.storage import write_text
from sgmm.cli import main

TICK, WINDOW, GAP = 0.01, 0.5, 3.5  # seconds
SHOWN = 10
WAITED = "called a synchronizing CUDA operation"
PACKAGE = f"{ROOT / 'sgmm'}/"


class Profile:
    """Used with `with`, on the main thread. On a CPU, that thread's operators stand for kernels."""

    def __init__(self, path: Path, device: torch.device) -> None:
        self.path, self.device, self.is_cuda = path, device, device.type == "cuda"
        self.lines, self.waits = Counter[str](), Counter[str]()  # seconds, and times
        self.kernels, self.launches = Counter[str](), Counter[str]()  # likewise
        self.windows: list[Row] = []
        self.errors: list[Row] = []
        self.profiler: Any = None
        self.started = self.opened = self.next_turn = time.perf_counter()
        self.own_seconds, self.is_turning, self.is_over = 0.0, False, threading.Event()
        self.sampler = threading.Thread(target=self._sample, daemon=True)

    def __enter__(self) -> "Profile":
        self.show_other, warnings.showwarning = warnings.showwarning, self._show
        warnings.filterwarnings("always", WAITED)
        if self.is_cuda:
            torch.cuda.set_device(self.device)
            torch.cuda.set_sync_debug_mode("warn")
        signal.signal(signal.SIGUSR1, self._turn)
        self.sampler.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self.is_over.set()
        self.sampler.join()
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        warnings.showwarning = self.show_other
        if self.profiler:
            self._turn(0, None)
        self._write()

    def _show(self, message: Any, *rest: Any, **named: Any) -> None:
        if not str(message).startswith(WAITED):
            self.show_other(message, *rest, **named)
        elif line := own_line(sys._getframe()):
            self.waits[line] += 1

    def _sample(self) -> None:
        before = time.perf_counter()
        while not self.is_over.wait(TICK):
            now = time.perf_counter()
            if not self.is_turning:
                for line in filter(None, map(own_line, sys._current_frames().values())):
                    self.lines[line] += now - before
            if now >= self.next_turn:
                self.next_turn = math.inf
                _thread.interrupt_main(signal.SIGUSR1)  # The profiler belongs to that thread.
            before = now

    def _turn(self, _: int, frame: FrameType | None) -> None:
        """Open a window, or close the open one."""
        now = time.perf_counter()
        # Autograd would undo the switch on its return, and a wait would spoil a graph's capture.
        stack = traceback.walk_stack(frame) if frame else ()
        in_autograd = any("torch/autograd/" in each.f_code.co_filename for each, _ in stack)
        if in_autograd or (self.is_cuda and torch.cuda.is_current_stream_capturing()):
            self.next_turn = now
            return
        self.is_turning = True
        try:
            if self.is_cuda:
                torch.cuda.synchronize()
            now = time.perf_counter()
            if self.profiler:
                self._close(now - self.opened, own_line(frame))
            else:
                kind = ProfilerActivity.CUDA if self.is_cuda else ProfilerActivity.CPU
                self.profiler = torch.profiler.profile(activities=[kind])
                self.profiler.start()
            self.opened = time.perf_counter()
            self.next_turn = self.opened + (WINDOW if self.profiler else GAP)
        except Exception as error:  # The training's seconds are still worth having.
            self.profiler, self.errors = None, [{"error": repr(error)}]
        self.own_seconds, self.is_turning = self.own_seconds + time.perf_counter() - now, False

    def _close(self, seconds: float, line: str | None) -> None:
        profiler, self.profiler = self.profiler, None
        profiler.stop()
        spans = []
        # The profiler's own tables take many times as long to make as this.
        for event in profiler.profiler.kineto_results.events():
            if event.device_type().name.lower() == self.device.type:
                start, length = event.start_ns(), event.duration_ns()
                spans.append((start, start + length))
                self.kernels[event.name()] += length / 1e9
                self.launches[event.name()] += 1
        window = {"from second": self.opened - self.started, "seconds": seconds}
        self.windows.append(window | {"busy seconds": covered(spans) / 1e9, "ending at": line})
        self._write()

    def _write(self) -> None:
        watched, busy = (sum(x[key] for x in self.windows) for key in ("seconds", "busy seconds"))
        lines, waits = Counter(dict(self.lines)), dict(self.waits)  # Other threads add to them.
        slowest = sorted(waits, key=lambda line: (lines[line], waits[line]), reverse=True)
        summary = {
            "busy %": 100 * busy / watched if watched else None,
            "windows": len(self.windows),
            "their seconds": watched,
            "waits": sum(waits.values()),
            "seconds that the profiler added": self.own_seconds,
        }
        tables = {
            "The device's busy share": [summary],
            "The largest kernels": [
                {
                    "kernel": name,
                    "% of the windows": 100 * x / watched,
                    "calls": self.launches[name],
                }
                for name, x in self.kernels.most_common(SHOWN)
            ],
            "The largest waits": [
                {"line": line, "seconds, of all threads": lines[line], "times": waits[line]}
                for line in slowest[:SHOWN]
            ],
            "The host's other largest lines": [
                {"line": line, "seconds, of all threads": seconds}
                for line, seconds in lines.most_common()
                if line not in waits
            ][:SHOWN],
            "Each window": self.windows,
            "The profiler's errors": self.errors,
        }
        write_text(self.path, json.dumps(tables))


def own_line(frame: FrameType | None) -> str | None:
    """The innermost line of the package in a stack."""
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return frame and f"{frame.f_code.co_filename.removeprefix(PACKAGE)}:{frame.f_lineno}"


def covered(spans: list[tuple[int, int]]) -> int:
    """The length of their union: kernels of several streams overlap."""
    total = reached = 0
    for start, end in sorted(spans):
        total, reached = total + max(0, end - max(start, reached)), max(reached, end)
    return total


if __name__ == "__main__":
    with Profile(Path(sys.argv[1]), torch.device(sys.argv[2])):
        status = main(sys.argv[3:])
    sys.exit(status)
