"""One run: its folder, its stages, and what it tells the terminal and TensorBoard."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import torch
from tqdm import tqdm

from sgmm.compute.parallel import rank
from sgmm.recipes.board import Board
from sgmm.recipes.cache import Stage, run_stage
from sgmm.recipes.steps import Steps
from sgmm.recipes.values import read_value, write_value

if TYPE_CHECKING:
    from sgmm.recipes.stages.features import Speech

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

RESULT_FILE = "result.safetensors"
NAMES_SHOWN = 5


@dataclass
class Run:
    """What a recipe is given: the cache, the device, and the way to the user."""

    folder: Path
    cache_dir: Path
    device: torch.device
    seed: int = 0
    stages: dict[str, Stage] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    swept: dict[str, Any] = field(default_factory=dict)  # what sets this job apart in its sweep
    steps: Steps = field(default_factory=lambda: Steps([]))
    dev: "Speech | None" = None  # for a model that stops its own training early
    metrics: dict[str, float] = field(default_factory=dict)  # once the run has ended
    last: Stage = field(init=False)  # the stage that was asked for last

    def cached(
        self,
        name: str,
        function: Callable[Concatenate[Stage, Arguments], Value],
        *arguments: Arguments.args,
        **named: Arguments.kwargs,
    ) -> Value:
        """What a top-level function returns. Its key is its arguments and its code."""

        def build(stage: Stage) -> None:
            own = replace(stage, device=self.device, log=self.log_iteration)
            stage.write(RESULT_FILE, write_value, function(own, *arguments, **named))

        # Another device or form of the ops takes other seconds, and rounds otherwise.
        inputs = (
            self.device.type,
            os.environ.get("SGMM_KERNELS") or "auto",
            function,
            arguments,
            named,
        )
        is_alone = getattr(function, "is_alone", False)
        stage = self.last = run_stage(self.cache_dir, name, inputs, build, is_alone)
        if stage.key not in self.stages:
            self._tell(stage)
        return read_value(stage.folder / RESULT_FILE, self.device)

    def _tell(self, stage: Stage) -> None:
        self.stages[stage.key] = stage
        line = self.steps.line(stage.name, stage.record.seconds)
        if not stage.is_reused:
            self.say(line)
        for curve, values in stage.record.curves.items():
            for step, value in enumerate(values, 1):
                self.log_iteration(curve, step, value)
        for note in stage.record.notes:
            self.note(note)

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
    def board(self) -> Board:
        return Board(self.folder, self.swept)

    def log_iteration(self, curve: str, step: int, value: float) -> None:
        if rank() == 0:
            self.board.log_iteration(curve, step, value)

    def log_results(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        self.metrics = dict(metrics)
        if rank() == 0:
            self.board.log_results(settings, metrics)


def listing_note(what: str, names: Sequence[Any]) -> list[str]:
    """A note that names everything, or none where there is nothing to name."""
    return [f"{what} ({len(names)}): {', '.join(map(str, names))}"] if len(names) else []
