"""The stages that train by gradient descent: a system further, or a network from scratch."""

from dataclasses import replace

import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.parallel import first_rank_finds
from sgmm.features.aligned import Aligned
from sgmm.features.maps import Project, SpeakerTransforms
from sgmm.hmm.tree import Tree
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import single_gaussians
from sgmm.models.hybrid import Hybrid, Network
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run
from sgmm.recipes.stages.systems import Alignment, System
from sgmm.recipes.values import read_value, write_value
from sgmm.training.gradient.augmentation import Jitter, Warping
from sgmm.training.gradient.criteria import CRITERIA, Criteria
from sgmm.training.gradient.network import (
    NetworkSettings,
    ScratchSettings,
    for_raw_frames,
    random_network,
)
from sgmm.training.gradient.shuffling import Examples
from sgmm.training.gradient.trainer import GradientSettings, Learner, Rounding, Trainer


def descend(
    stage: Stage,
    model: AcousticModel,
    train: Examples,
    dev: Examples | None,
    tree: Tree,
    settings: GradientSettings,
    seed: int,
    transform: Tensor | None = None,
    rounding: Rounding | None = None,
) -> tuple[AcousticModel, Tensor | None]:
    """The trained model and transform. It saves and logs each check, and goes on from the last."""
    learner = Learner(model, Criteria.of(settings, train, tree), transform, rounding)
    trainer, path = (
        Trainer(learner, train, dev, settings, seed),
        stage.scratch / "progress.safetensors",
    )
    now = read_value(path, stage.device) if first_rank_finds(path) else None
    for now in trainer.run(now):  # noqa: B020
        stage.write(f"scratch/{path.name}", write_value, now)
        for name, values in now.curves.items():
            for step, value in enumerate(values, 1):
                stage.log(f"{stage.name}/{name}", step, value)
    assert now is not None
    stage.record.curves |= {f"{stage.name}/{name}": values for name, values in now.curves.items()}
    if now.stale_checks:
        kept = now.checks - now.stale_checks
        when = f"after check {kept} of {trainer.checks}" if kept else "before training"
        stage.record.notes.append(f"{stage.name}: dev got worse, so the model {when} is kept")
    return learner.model, learner.transform


def fine_tune(
    run: Run,
    system: System,
    dev: Alignment | None,
    settings: GradientSettings,
    rounding: Rounding | None = None,
) -> System:
    """`dev` is to stop early by."""
    if not any(getattr(settings, name) for name in CRITERIA):
        raise InputError(f"gradient training needs a weight for one of {', '.join(CRITERIA)}")
    source, model, start = system.alignment, system.model, None
    if settings.learn_transform:
        start = source.front_end.transform
        start = torch.eye(model.dim, model.dim + 1, device=run.device) if start is None else start
        start = start.to(run.device, torch.float32)
    train = _examples(run, source, settings.learn_transform, settings.warp)
    held_out = _examples(run, dev, settings.learn_transform, 0.0) if dev else None
    given = model, train, held_out, source.hmm.tree, settings, run.seed, start, rounding
    tuned, transform = run.cached("gradient", descend, *given)
    if transform is not None:
        source = source.through(source.front_end.with_transform(transform))
    return replace(system, model=tuned, alignment=source)


def _examples(run: Run, source: Alignment, learns_transform: bool, warp: float) -> Examples:
    """Frames that are warped, or whose transform is learned, take the later maps in each batch."""
    front_end, ignored = source.front_end, source.hmm.unknown_word_states
    if not (warp or learns_transform):
        return Examples(source.data, ignored)
    context, fixed = front_end.context, None if learns_transform else front_end.transform
    narrow = source.through(replace(front_end, maps=() if context else front_end.maps[:1]))
    vary = Warping.within(warp, front_end.extractor, fixed, run.device) if warp else None
    window = [*range(-context, context + 1)]
    return Examples(narrow.data, ignored, window, vary, front_end.find(SpeakerTransforms))


def with_network(
    run: Run, system: System, dev: Alignment | None, settings: NetworkSettings
) -> System:
    """A network that scores beside the system's model."""
    source, states = system.alignment, system.model.num_states
    means, deviations = centre_and_spread(source.data, states)
    scaling = Project(torch.cat([(1 / deviations).diag(), (-means / deviations)[:, None]], 1))
    window = [settings.spacing * n for n in range(-settings.context, settings.context + 1)]

    def examples(data: Aligned) -> Examples:
        scaled = Aligned(data.features.batch_mapped(scaling), data.states)
        return Examples(scaled, source.hmm.unknown_word_states, window)

    start = random_network(len(window) * len(means), states, settings, run.seed)
    train = examples(source.data)._replace(vary=Jitter(settings.jitter))
    held_out = examples(dev.data) if dev else None
    network = from_scratch(run, "network", start, settings, train, held_out, source.hmm.tree)
    assert isinstance(network, Network)
    network = for_raw_frames(network, means.repeat(len(window)), deviations.repeat(len(window)))
    mixing = settings.context, settings.spacing, settings.model_weight, settings.weight
    return replace(system, model=Hybrid(system.model, network, *mixing))


def from_scratch(
    run: Run,
    name: str,
    model: AcousticModel,
    settings: ScratchSettings,
    train: Examples,
    dev: Examples | None,
    tree: Tree,
) -> AcousticModel:
    """A stage for each of the trainings."""
    for suffix, training in settings.trainings().items():
        given = model.to(run.device), train, dev, tree, training, run.seed
        model = run.cached(name + suffix, descend, *given)[0]
    return model


def centre_and_spread(data: Aligned, num_states: int) -> tuple[Tensor, Tensor]:
    """The mean [D] of the states' means, and the typical deviation [D] within a state."""
    gaussians = single_gaussians(data, num_states).requires_grad_(False)
    return gaussians.means.mean(0), (0.5 * gaussians.log_variances.mean(0)).exp()
