"""The `model` group: what is trained from the baseline's alignments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from sgmm.models.ubm import UBM
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run
from sgmm.recipes.stages.systems import Alignment, System, tied, trained
from sgmm.storage import read_tensors, write_tensors
from sgmm.training.compact import (
    CompactSettings,
    StateStatistics,
    initial_model,
    train_compact,
    ubm_statistics,
)
from sgmm.training.data import Step
from sgmm.training.gmm import train_ubm

Settings = TypeVar("Settings")

LARGE_CORPUS = 1_000_000  # frames, from which the default sizes are the larger ones


@dataclass
class ModelConfig:
    """By itself, the baseline GMM."""

    name: str = "gmm"

    def train(self, run: Run, baseline: System) -> System:
        return baseline


@dataclass
class RetiedConfig(ModelConfig):
    states: int = 0  # 0: the baseline's tree

    def alignment(self, run: Run, baseline: System) -> Alignment:
        return tied(run, baseline.alignment, self.states) if self.states else baseline.alignment


@dataclass
class CompactConfig(CompactSettings, RetiedConfig):
    name: str = "compact"
    gaussians: int = 0  # 0: 64, or 32 with under three hours of speech

    def train(self, run: Run, baseline: System) -> System:
        source = self.alignment(run, baseline)
        gaussians = self.gaussians or (64 if source.num_frames > LARGE_CORPUS else 32)
        ubm_stage, ubm = diagonal_ubm(run, baseline.alignment, gaussians, self.ubm_iterations)
        num_states = source.hmm.tree.num_states
        settings = replace(self, gaussians=gaussians, rank=min(self.rank, num_states))
        if settings.rank < self.rank:
            run.note(f"rank {self.rank} is cut to {num_states}, all that this many states can use")

        def accumulate(stage: Stage) -> None:
            stats = ubm_statistics(ubm, source.data, num_states)
            stage.write("statistics.safetensors", write_tensors, vars(stats))

        shared = run.stage("statistics", [source.key, ubm_stage.key], accumulate)

        def train(stage: Stage) -> Step:
            tensors = read_tensors(shared.folder / "statistics.safetensors")[0]
            stats = StateStatistics(**{name: part.to(run.device) for name, part in tensors.items()})
            start = initial_model(ubm, stats, settings, run.seed)
            observer = run.observer(stage, self.iterations)
            return train_compact(start, source.data, settings, source.realign, observer)

        return trained(run, self.name, source, [settings, shared.key], train)


@dataclass
class SemiContinuousConfig(CompactConfig):
    name: str = "semicontinuous"
    gaussians: int = 256
    rank: int = 0
    best: int = 40


def diagonal_ubm(run: Run, source: Alignment, gaussians: int, iterations: int) -> tuple[Stage, UBM]:
    def build(stage: Stage) -> None:
        ubm = train_ubm(
            source.data, gaussians, iterations, run.seed, run.observer(stage, iterations)
        )
        stage.note_shortfall("Gaussians", ubm.num_gaussians, gaussians)
        stage.write("ubm.safetensors", write_tensors, ubm.state_dict())

    stage = run.stage("ubm", [source.key, gaussians, iterations, run.seed], build)
    return stage, UBM.of(**read_tensors(stage.folder / "ubm.safetensors")[0]).to(run.device)


def part_of(config: Any, kind: Callable[..., Settings]) -> Settings:
    """The settings that a config inherits from the dataclass `kind`, and no others."""
    return kind(**{name: getattr(config, name) for name in vars(kind())})
