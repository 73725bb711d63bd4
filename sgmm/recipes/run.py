"""One run: its folder, its stages, and what it tells the terminal and TensorBoard."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from sgmm.parallel import rank
from sgmm.recipes.cache import Stage, content_key, run_stage
from sgmm.recipes.checkpoints import Checkpoints

NAMES_SHOWN = 5


@dataclass
class Run:
    folder: Path
    cache_dir: Path
    device: torch.device
    seed: int = 0
    stages: dict[str, Stage] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _logged: set[tuple[str, int]] = field(default_factory=set)

    def stage(
        self, name: str, inputs: Sequence[Any], build: Callable[[Stage], None], alone: bool = False
    ) -> Stage:
        """`inputs` must hold everything that the result depends on."""
        # Another device or form of the ops takes other seconds, and rounds otherwise.
        key = content_key(name, self.device.type, os.environ.get("SGMM_KERNELS") or "auto", *inputs)
        stage = run_stage(self.cache_dir, name, key, build, alone)
        if stage.key not in self.stages:
            self.stages[stage.key] = stage
            if not stage.is_reused:
                self.say(f"{name}: {stage.record.seconds:.1f} s")
            for curve, values in stage.record.curves.items():
                for step, value in enumerate(values, 1):
                    self.log_iteration(curve, step, value)
            for note in stage.record.notes:
                self.note(note)
        return stage

    def observer(self, stage: Stage, iterations: int, name: str | None = None) -> Checkpoints:
        return Checkpoints(stage, name or stage.name, iterations, self.log_iteration)

    @property
    def seconds(self) -> dict[str, float]:
        """What each stage took when it was computed, in this run or an earlier one."""
        totals: dict[str, float] = {}
        for stage in self.stages.values():
            totals[stage.name] = round(totals.get(stage.name, 0) + stage.record.seconds, 3)
        return totals

    @property
    def computed(self) -> list[str]:
        return sorted({stage.name for stage in self.stages.values() if not stage.is_reused})

    def say(self, text: str) -> None:
        if rank() == 0:
            tqdm.write(text, file=sys.stderr)

    def note(self, text: str) -> None:
        """Something that was survived. The terminal gets its start, and the results all of it."""
        if text not in self.notes:
            self.notes.append(text)
            parts = text.split(", ")
            rest = len(parts) - NAMES_SHOWN
            more = f" and {rest} more (see results.json)" if rest > 1 else ""
            self.say(f"note: {', '.join(parts[:NAMES_SHOWN]) if more else text}{more}")

    @cached_property
    def _writer(self) -> SummaryWriter:
        for earlier in self.folder.glob("events.out.tfevents.*"):
            earlier.unlink()  # A repeated run logs everything again.
        return SummaryWriter(str(self.folder), flush_secs=10)

    def log_iteration(self, curve: str, step: int, value: float) -> None:
        """A curve's name is its stage's, for a likelihood, or else a whole tag with a slash."""
        if rank() == 0 and (curve, step) not in self._logged:
            self._logged.add((curve, step))
            self._writer.add_scalar(
                curve if "/" in curve else f"log_likelihood/{curve}", value, step
            )

    def log_results(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        if rank() == 0:
            self._writer.add_hparams(dict(settings), dict(metrics), run_name=".")
            self._writer.close()


def listed(what: str, names: Sequence[Any]) -> list[str]:
    """A note that names everything, or none where there is nothing to name."""
    return [f"{what} ({len(names)}): {', '.join(map(str, names))}"] if len(names) else []
