"""`model=full`: the SGMM of Povey et al."""

from dataclasses import dataclass

from sgmm.models.base import DiagonalModel
from sgmm.models.full import FullSGMM
from sgmm.models.full_ubm import FullUBM
from sgmm.models.serialization import read_model, write_model
from sgmm.recipes.cache import Stage
from sgmm.recipes.models import RetiedConfig
from sgmm.recipes.run import Run
from sgmm.recipes.systems import System, trained
from sgmm.training.data import Step
from sgmm.training.full import FullSettings, train_full
from sgmm.training.full_ubm import train_full_ubm


@dataclass
class FullConfig(FullSettings, RetiedConfig):
    name: str = "full"

    def train(self, run: Run, baseline: System) -> System:
        source = self.alignment(run, baseline)

        def build(stage: Stage) -> None:
            assert isinstance(baseline.model, DiagonalModel)
            data = baseline.alignment.data
            ubm = train_full_ubm(
                data, self.gaussians, self.ubm_iterations, run.seed, baseline.model
            )
            if ubm.num_gaussians < self.gaussians:
                found = f"{ubm.num_gaussians} of the {self.gaussians} Gaussians asked for"
                stage.record.notes.append(f"full_ubm: the data supports only {found}")
            stage.write("model.safetensors", write_model, ubm)

        inputs = [baseline.alignment.key, self.gaussians, self.ubm_iterations, run.seed]
        shared = run.stage("full_ubm", inputs, build)

        def train(stage: Stage) -> Step:
            ubm = read_model(shared.folder / "model.safetensors")[0].to(run.device)
            assert isinstance(ubm, FullUBM)
            states, observer = source.hmm.tree.num_states, run.observer(stage, self.iterations)
            step = train_full(ubm, source.data, states, self, source.realign, observer, run.seed)
            assert isinstance(step.model, FullSGMM)
            if len(step.model.vectors) < 0.9 * self.substates:
                found = f"{len(step.model.vectors)} of the {self.substates} substates asked for"
                stage.record.notes.append(f"full: the data supports only {found}")
            return step

        return trained(run, self.name, source, [self, shared.key], train)
