"""`model=custom`: the user's own module, trained by gradient on the baseline's alignments."""

import inspect
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import torch
from omegaconf import MISSING

from sgmm.base.errors import InputError
from sgmm.base.settings import Settings, number
from sgmm.base.trust import trusted_class
from sgmm.models.base import AcousticModel
from sgmm.models.custom import Custom
from sgmm.models.gmm import single_gaussians
from sgmm.recipes.run import Run
from sgmm.recipes.stages.gradient import descend
from sgmm.recipes.stages.models import RetiedConfig
from sgmm.recipes.stages.systems import System, aligned_by
from sgmm.training.gradient.augmentation import Jitter
from sgmm.training.gradient.shuffling import Examples
from sgmm.training.gradient.trainer import GradientSettings
from sgmm.training.gradient.units import CUSTOM_UNIT
from sgmm.training.tying import Contexts

MMI_RATE = 0.25  # of the learning rate: the network is trained already


@dataclass
class ScratchSettings(Settings):
    """How a module is trained from a random start."""

    epochs: float = 4.0  # of cross-entropy, on every frame
    mmi_epochs: float = 3.0  # after those, on every third frame
    jitter: float = 0.4  # noise on the training frames, in deviations within a state
    learning_rate: float = number(0.002, above=0)

    def trainings(self) -> dict[str, GradientSettings]:
        """Cross-entropy, which is the quicker from a random start, and then MMI, by suffix."""
        frames = GradientSettings(
            epochs=self.epochs,
            learning_rate=self.learning_rate,
            cross_entropy=1.0,
            mmi=0.0,
            frame_scale=1.0,
            stride=1,
            batch_frames=512,
        )
        sequences = GradientSettings(
            epochs=self.mmi_epochs,
            learning_rate=MMI_RATE * self.learning_rate,
            frame_scale=1.0,
            acoustic_scale=1.0,
            batch_frames=1536,
        )
        return {name: each for name, each in (("", frames), ("_mmi", sequences)) if each.epochs}


@dataclass
class CustomConfig(RetiedConfig):
    name: str = "custom"
    _target_: str = MISSING
    training: ScratchSettings = field(default_factory=ScratchSettings)
    options: dict[str, Any] = field(default_factory=dict)  # Any other key of `model` goes here.

    takes_options = True

    def check(self, config: Any) -> None:
        try:
            inspect.signature(trusted_class(self._target_, torch.nn.Module)).bind(
                dim=0, states=0, **self.options
            )
        except TypeError as error:
            given = ", ".join(["dim", "states", *self.options])
            raise InputError(f"{self._target_} cannot be called with {given}: {error}") from error
        if not (self.training.trainings() and self.training.learning_rate):
            raise InputError("model.training needs epochs and a learning_rate above 0")
        is_adapted = config.sat or config.adaptation.methods or config.adaptation.incremental
        if is_adapted or config.selection.method != "none" or config.quantization.scheme != "none":
            raise InputError(
                "adaptation, selection and quantization need Gaussians, not model=custom"
            )

    def train(self, run: Run, baseline: System) -> System:
        source = self.alignment(run, baseline)
        hmm, ignored = source.hmm, source.hmm.unknown_word_states
        gaussians = single_gaussians(source.data, hmm.tree.num_states).requires_grad_(False)
        means, deviations = gaussians.means.mean(0), (0.5 * gaussians.log_variances.mean(0)).exp()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(run.seed)
            start = Custom(self._target_, self.options, hmm.tree.num_states, means, deviations)
        start.context = _declared_context(start)
        if start.context and _reads_further(start):
            cause = f"{self._target_} reads beyond its context of {start.context} frames"
            run.note(f"{cause}, so its scores depend on where speech is cut")
        if not any(each.requires_grad for each in start.parameters()):
            raise InputError(f"{self._target_} has no parameters to train")
        train, dev = (
            Examples(source.data, ignored, vary=Jitter(self.training.jitter * deviations)),
            None,
        )
        if run.dev is not None:
            held_out = aligned_by(run, baseline, run.dev)
            contexts = Contexts.of(held_out.data, held_out.hmm.tree, hmm.tree.asks_places)
            dev = Examples(contexts.in_states_of(hmm.tree), ignored)
        settings = replace(self.training, learning_rate=self.training.learning_rate / CUSTOM_UNIT)
        model: AcousticModel = start.to(run.device)
        for suffix, training in settings.trainings().items():
            given = model, train, dev, hmm.tree, training, run.seed
            model = run.cached(self.name + suffix, descend, *given).model
        return System(model, source)


def _declared_context(model: Custom) -> int:
    """The module's attribute `context`, unless that is something else, such as a layer."""
    context = getattr(model.module, "context", 0)
    if isinstance(context, Number | tuple | list) and not (
        isinstance(context, int) and context >= 0
    ):
        wanted = "the frames that it reads on each side, a whole number"
        raise InputError(f"the context of {model.target} must be {wanted}, not {context!r}")
    return context if isinstance(context, int) else 0


def _reads_further(model: Custom) -> bool:
    """Whether a frame's scores change when frames beyond its context are added."""
    generator, middle = torch.Generator().manual_seed(0), 2 * model.context
    noise = torch.randn(1, 2 * middle + 1, model.dim, generator=generator, device="cpu")
    frames = model.means + model.deviations * noise.to(model.means)
    whole = model.score_inside(frames)[:, model.context]
    alone = model.score_inside(frames[:, model.context : -model.context])[:, 0]
    return not torch.allclose(whole, alone, rtol=1e-3, atol=1e-4)
