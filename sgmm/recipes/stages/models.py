"""The `model` group: what is trained from the baseline's alignments."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from sgmm.base.errors import InputError
from sgmm.base.settings import Settings, choice, number, part_of
from sgmm.features.aligned import Aligned
from sgmm.models.base import AcousticModel
from sgmm.models.compact import CompactSGMM
from sgmm.models.compact_update import (
    Anchor,
    CompactSettings,
    StateStatistics,
    initial_model,
    refine,
    state_statistics,
    subspace_of,
    with_states,
)
from sgmm.models.gmm import FEWEST_FRAMES, GMM, Schedule, single_gaussians
from sgmm.models.mixtures import statistics_of
from sgmm.models.tied import TiedGMM, tie, update_tied
from sgmm.models.ubm import UBM
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run
from sgmm.recipes.stages.baseline import grow_gmm, grown
from sgmm.recipes.stages.systems import Alignment, System, Trained, trained_system, with_new_tree
from sgmm.recipes.stages.viterbi import viterbi_training
from sgmm.training.data import Step
from sgmm.training.ubm import ubm_schedule

FRAMES_A_WEIGHT = 200  # that the compact model's EM reads, until its last quarter reads all
LARGE_CORPUS = 10_000  # seconds, from which the default sizes are the larger ones


class OverBudget(InputError):
    """A model above `model.max_parameters`, which a search scores by how far above it is."""

    def __init__(self, size: int, most: int) -> None:
        super().__init__(f"{size:,} parameters are more than model.max_parameters={most}")
        self.args, self.ratio = (size, most), size / most


@dataclass
class ModelConfig(Settings):
    """By itself, the baseline GMM."""

    name: str = "gmm"

    def check(self, config: Any) -> None:
        """Refuse what this model cannot do with the run's other settings, before any training."""

    def own_dim(self) -> int:
        """Above 0, it starts from a second GMM, on an LDA+MLLT that the baseline lacks."""
        return 0

    def train(self, run: Run, baseline: System) -> System:
        return baseline

    def transfer(self, run: Run, baseline: System, donor: AcousticModel) -> System:
        """Training from another model's shared parameters. The baseline has its front end."""
        raise NotImplementedError


@dataclass
class RetiedConfig(ModelConfig):
    """A model that may have a tree of its own."""

    states: int = 0  # 0: the baseline's tree

    def alignment(self, run: Run, baseline: System) -> Alignment:
        return (
            with_new_tree(run, baseline.alignment, self.states)
            if self.states
            else baseline.alignment
        )


@dataclass
class CompactConfig(CompactSettings, RetiedConfig):
    name: str = "compact"
    best: int = number(CompactSettings.best, above=0)
    mass: float | None = number(None, above=0)
    procedure: str = choice("refined", ("refined", "paper"))
    dim: int | None = None  # of an LDA+MLLT of its own; 0: the baseline's frames
    max_parameters: int = 0  # a larger model is refused before it is trained; 0: no limit
    init_frames: float = 100.0  # with `init`: how firmly each shared Gaussian is held

    def __post_init__(self) -> None:
        Settings.__post_init__(self)
        if self.max_parameters and self.mass is not None:
            raise InputError(
                "model.max_parameters needs model.best: with mass the size is not known"
            )
        if self.nested and self.rank == 0:
            raise InputError("model.nested needs a rank above 0")

    def own_dim(self) -> int:
        return self.dim or 0

    def train(self, run: Run, baseline: System) -> System:
        source = self.alignment(run, baseline)
        num_states, settings = source.hmm.tree.num_states, part_of(self, CompactSettings)
        if settings.rank > num_states:
            run.note(f"rank {self.rank} is cut to {num_states}, all that this many states can use")
            settings.rank = num_states
        self._check_size(settings, source, baseline.model.dim)
        schedule = ubm_schedule(self.gaussians, self.ubm_iterations, run.seed)
        ubm = run.cached("ubm", train_ubm, baseline.alignment, schedule)
        stats = run.cached("statistics", ubm_statistics, source, ubm)
        return trained_system(run, self.name, train_compact, source, ubm, stats, settings, run.seed)

    def transfer(self, run: Run, baseline: System, donor: AcousticModel) -> System:
        assert isinstance(donor, CompactSGMM)
        if self.nested and donor.rank and not donor.nested:
            donor = donor.with_ordered_axes()
        source = self.alignment(run, baseline)
        settings = part_of(self, CompactSettings)
        settings.gaussians, settings.rank = donor.num_shared, donor.rank
        self._check_size(settings, source, donor.dim)
        given = source, donor, settings, self.init_frames
        return trained_system(run, self.name, train_in_subspace, *given)

    def _check_size(self, settings: CompactSettings, source: Alignment, dim: int) -> None:
        """Eq. 12, and the feature transform."""
        count, rank, states = settings.gaussians, settings.rank, source.hmm.tree.num_states
        size = (2 * dim + 1 + dim * rank) * count + states * (rank + min(settings.best, count))
        size += source.front_end.num_parameters
        if 0 < self.max_parameters < size:
            raise OverBudget(size, self.max_parameters)


@dataclass
class SemiContinuousConfig(CompactConfig):
    name: str = "semicontinuous"
    gaussians: int = 256
    rank: int = 0
    best: int = number(40, above=0)
    dim: int = 0


def train_ubm(stage: Stage, source: Alignment, schedule: Schedule) -> GMM:
    """As a GMM of one state."""
    data = source.data.pooled()
    start = single_gaussians(data, 1, schedule.most_frames)
    ubm = grown(stage, source, Step(start, data), schedule).model
    stage.note_shortfall("Gaussians", ubm.num_gaussians, schedule.gaussians)
    return ubm


def ubm_statistics(_: Stage, source: Alignment, ubm: GMM) -> StateStatistics:
    """Eq. 4 and 5. The UBM's posteriors are those of a model whose states are all alike."""
    return state_statistics(_flat(ubm, source, 0), source.data)


def _flat(ubm: GMM, source: Alignment, rank: int) -> CompactSGMM:
    shared = UBM.of(ubm.log_weights, ubm.means, ubm.log_variances)
    return CompactSGMM.from_ubm(shared, source.hmm.tree.num_states, rank)


def train_compact(
    stage: Stage,
    source: Alignment,
    ubm: GMM,
    stats: StateStatistics,
    settings: CompactSettings,
    seed: int,
) -> Trained:
    start = initial_model(_flat(ubm, source, settings.rank), stats, settings, seed)
    return _refined(stage, source, start, settings)


def train_in_subspace(
    stage: Stage, source: Alignment, donor: CompactSGMM, settings: CompactSettings, frames: float
) -> Trained:
    """New states in another model's subspace (Burget et al., 2010), which holds its axes."""
    stats = ubm_statistics(stage, source, GMM.of_one_state(*donor.covering()))
    start = with_states(donor, subspace_of(donor), stats, settings)
    start = start.replace(nested=settings.nested and start.rank > 0)
    return _refined(stage, source, start, settings, Anchor.of(donor, frames))


def _refined(
    stage: Stage,
    source: Alignment,
    start: CompactSGMM,
    settings: CompactSettings,
    anchor: Anchor | None = None,
) -> Trained:
    def advance(model: CompactSGMM, data: Aligned, done: int) -> tuple[CompactSGMM, float]:
        most = max(FEWEST_FRAMES, FRAMES_A_WEIGHT * settings.best * model.num_states)
        stats = state_statistics(model, data, most if 4 * done < 3 * iterations else math.inf)
        return refine(model, stats, settings, done + 1, anchor), stats.mean_log_likelihood

    step, iterations = Step(start, source.data), settings.refinements
    return viterbi_training(stage, source, step, iterations, advance, settings.realign_at)


@dataclass
class TiedConfig(RetiedConfig):
    """The phonetic tied-mixture model."""

    name: str = "tied"
    gaussians: int = number(64, above=0)  # in a codebook, on average
    codebook_iterations: int = 16  # that grow the codebooks, as monophone mixtures
    iterations: int = 12  # with weights for each state
    realign_at: list[int] = field(default_factory=list)

    def train(self, run: Run, baseline: System) -> System:
        monophones, source = baseline.alignment.in_monophones(), self.alignment(run, baseline)
        total = self.gaussians * monophones.hmm.tree.num_states
        schedule = Schedule(total, self.codebook_iterations, seed=run.seed)
        codebooks = run.cached("codebooks", grow_gmm, monophones, schedule).model
        given = source, codebooks, self.iterations, self.realign_at
        return trained_system(run, self.name, train_tied, *given)


def train_tied(
    stage: Stage, source: Alignment, codebooks: GMM, iterations: int, realign_at: list[int]
) -> Trained:
    def advance(model: TiedGMM, data: Aligned, _: int) -> tuple[TiedGMM, float]:
        stats = statistics_of(model.mixtures().table(), data)
        return update_tied(model, stats), stats.mean_log_likelihood

    owners = torch.from_numpy(source.hmm.tree.monophone_states).to(stage.device)
    start = Step(tie(codebooks, owners), source.data)
    return viterbi_training(stage, source, start, iterations, advance, realign_at)
