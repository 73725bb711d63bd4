"""The stages that train by gradient descent: a system further, and its feature transform."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sgmm.compute.parallel import first_rank_finds
from sgmm.features.learned import rounded_tensors
from sgmm.features.maps import SpeakerTransforms
from sgmm.hmm.tree import Tree
from sgmm.models.base import AcousticModel
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run
from sgmm.recipes.stages.systems import Alignment, System
from sgmm.recipes.values import read_value, write_value
from sgmm.training.gradient.augmentation import Warping
from sgmm.training.gradient.criteria import Criteria
from sgmm.training.gradient.shuffling import Examples
from sgmm.training.gradient.trainer import GradientSettings, Learner, Rounding, Teaching, Trainer


class Descended(NamedTuple):
    model: AcousticModel
    transform: Tensor | None
    tensors: dict[str, Tensor]  # of a learned front end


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
    teaching: Teaching | None = None,
) -> Descended:
    """It saves and logs each check, and goes on from the last."""
    learner = Learner(model, Criteria.of(settings, train, tree), transform, rounding, teaching)
    trainer = Trainer(learner, train, dev, settings, seed)
    path = stage.scratch / "progress.safetensors"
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
    tensors = rounded_tensors(learner.network) if learner.network else {}
    return Descended(learner.model, learner.transform, tensors)


def fine_tune(
    run: Run,
    system: System,
    dev: Alignment | None,
    settings: GradientSettings,
    rounding: Rounding | None = None,
) -> System:
    """`dev` is to stop early by."""
    source, model, start = system.alignment, system.model, None
    if settings.learn_transform:
        start = source.front_end.transform
        start = torch.eye(model.dim, model.dim + 1, device=run.device) if start is None else start
        start = start.to(run.device, torch.float32)
    # A learned front end had its warps as it was trained, and its frames are no cepstra.
    warp = 0.0 if source.front_end.settings.kind == "learned" else settings.warp
    train = _examples(run, source, settings.learn_transform, warp)
    held_out = _examples(run, dev, settings.learn_transform, 0.0) if dev else None
    given = model, train, held_out, source.hmm.tree, settings, run.seed, start, rounding
    tuned, transform, _ = run.cached("gradient", descend, *given)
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
