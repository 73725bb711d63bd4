"""`model=full`: the SGMM of Povey et al."""

from dataclasses import dataclass, replace

from sgmm.base.settings import Settings
from sgmm.compute.resident import Shelf
from sgmm.features.aligned import Aligned
from sgmm.models.base import AcousticModel
from sgmm.models.full import FullSGMM, flat_model
from sgmm.models.full_ubm import FullUBM
from sgmm.models.full_update import FullSettings, collect, improve
from sgmm.models.mixtures import DiagonalModel
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run
from sgmm.recipes.stages.models import LARGE_CORPUS, RetiedConfig
from sgmm.recipes.stages.systems import Alignment, System, Trained, trained_system
from sgmm.recipes.stages.viterbi import viterbi_training
from sgmm.training.data import Step
from sgmm.training.ubm import train_full_ubm


@dataclass
class FullConfig(FullSettings, RetiedConfig):
    name: str = "full"
    substates: int = 0  # 0: three for each state, or two with under three hours of speech

    def __post_init__(self) -> None:
        Settings.__post_init__(self)
        self._sized(1)  # which checks the values

    def _sized(self, substates: int) -> FullSettings:
        """A size that is still to be planned counts as 1."""
        own = {name: getattr(self, name) for name in vars(FullSettings())}
        own |= {name: own[name] or 1 for name in ("gaussians", "rank")}
        own["substates"] = self.substates or substates
        return FullSettings(**own)

    def _system(self, run: Run, baseline: System, ubm: FullUBM, donor: FullSGMM | None) -> System:
        source = self.alignment(run, baseline)
        settings = self._sized((2 + (source.seconds > LARGE_CORPUS)) * source.hmm.tree.num_states)
        settings = replace(settings, rank=donor.rank) if donor else settings
        return trained_system(run, self.name, train_full, source, ubm, settings, run.seed, donor)

    def train(self, run: Run, baseline: System) -> System:
        assert isinstance(baseline.model, DiagonalModel)
        given = baseline.alignment, baseline.model, self.gaussians, self.ubm_iterations, run.seed
        return self._system(run, baseline, run.cached("full_ubm", find_ubm, *given), None)

    def transfer(self, run: Run, baseline: System, donor: AcousticModel) -> System:
        assert isinstance(donor, FullSGMM)
        return self._system(run, baseline, donor.ubm, donor)


def find_ubm(
    stage: Stage, source: Alignment, gmm: DiagonalModel, gaussians: int, iterations: int, seed: int
) -> FullUBM:
    ubm = train_full_ubm(source.data, gaussians, iterations, seed, gmm)
    stage.note_shortfall("Gaussians", ubm.num_gaussians, gaussians)
    return ubm


def train_full(
    stage: Stage,
    source: Alignment,
    ubm: FullUBM,
    settings: FullSettings,
    seed: int,
    donor: FullSGMM | None = None,
) -> Trained:
    """With a `donor`, its shared parameters are kept, and only the states are learned."""
    states, selections = source.hmm.tree.num_states, Shelf(stage.device, is_costly=True)
    start = flat_model(ubm, states, settings.rank, settings.top, seed)
    if donor is not None:
        names = "subspace", "precision_factors", "weight_subspace"
        shared = {name: getattr(donor, name).detach().clone() for name in names}
        start = start.replace(**shared, vectors=donor.vectors.detach().mean(0).repeat(states, 1))

    def advance(model: FullSGMM, data: Aligned, done: int) -> tuple[FullSGMM, float]:
        stats = collect(model, data, selections)
        improved = improve(model, stats, settings, done, seed, is_held=donor is not None)
        return improved, stats.mean_log_likelihood

    def narrowed(model: FullSGMM) -> FullSGMM:
        return model.replace(top=min(settings.top, settings.realign_top))

    step, due = Step(start, source.data), {*settings.realign_at} - {0}
    found = viterbi_training(stage, source, step, settings.iterations, advance, due, narrowed)
    if donor is None:
        stage.note_shortfall("substates", len(found.model.vectors), settings.substates, 0.9)
    return found
