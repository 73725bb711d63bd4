"""Viterbi training within a stage: logged, followed on dev, saved, and taken up again."""

import math
from collections.abc import Callable, Container
from typing import Any

import torch

from sgmm.compute.parallel import alone, first_rank_finds, progress, rank
from sgmm.features.aligned import Aligned, Batch
from sgmm.recipes.cache import Stage
from sgmm.recipes.stages.systems import Alignment, Trained
from sgmm.recipes.values import read_value, write_value
from sgmm.training.alignment import Aligner
from sgmm.training.data import Advance, Step, iterate

ALIGN_EVERY = 10  # iterations, of the held-out sample


def viterbi_training(
    stage: Stage,
    source: Alignment,
    start: Step,
    iterations: int,
    advance: Advance,
    realign_at: Container[int] = (),
    for_aligning: Callable[[Any], Any] = lambda model: model,
) -> Trained:
    """From `start`, or from the last iteration that an interrupted run saved."""
    path, step, aligned_at = stage.scratch / "model.safetensors", start, 0
    curves, names = stage.record.curves, (stage.name, f"{stage.name}_held_out")
    if first_rank_finds(path):
        model, aligned_at, saved = read_value(path, stage.device)
        curves |= saved
        if aligned_at:
            rows = read_value(stage.scratch / f"states-{aligned_at}.safetensors", stage.device)
            step = step._replace(data=Aligned(step.data.features, *rows))
        step = Step(model, step.data, len(curves[stage.name]))
    held_out, aligner = HeldOut(source), source.aligner()
    steps = iterate(step, iterations, advance, lambda x: aligner(for_aligning(x)), realign_at)
    for step in progress(steps, stage.name, iterations - step.done):  # noqa: B020
        for name, value in zip(names, (step.log_likelihood, held_out(step.model)), strict=True):
            if math.isfinite(value) or name == stage.name:
                curves.setdefault(name, []).append(value)
                stage.log(name, len(curves[name]), value)
        if step.done - 1 in realign_at:
            aligned_at, rows = step.done, (step.data.states, step.data.labels)
            stage.write(f"scratch/states-{aligned_at}.safetensors", write_value, rows)
        stage.write("scratch/model.safetensors", write_value, (step.model, aligned_at, curves))
    return Trained(step.model, *(step.data.states, step.data.labels) * bool(aligned_at))


class HeldOut:
    """The mean log-likelihood of the sample of dev, each frame in the state it is aligned to."""

    def __init__(self, source: Alignment) -> None:
        self.aligner, self.calls, self.last = None, 0, -math.inf
        if source.sample and rank() == 0:
            speech = source.sample.through(source.front_end.with_speakers(None))
            self.aligner = Aligner(source.hmm, speech.features, speech.transcripts)

    @torch.no_grad()
    def __call__(self, model: Any) -> float:
        if self.aligner is None:
            return math.nan
        score = self._score(model) if self.calls % ALIGN_EVERY else math.nan
        # Under an old alignment, a model that improves can seem to get worse.
        if math.isnan(score) or score < self.last:
            self.batch = _aligned(self.aligner, model)
            score = self._score(model)
        self.calls, self.last = self.calls + 1, score
        return score

    def _score(self, model: Any) -> float:
        count = len(self.batch.frames)
        return float(model.aligned_total(*self.batch)) / count if count else math.nan


def _aligned(aligner: Aligner, model: Any) -> Batch:
    if model.num_states == 1:  # a UBM
        frames = aligner.features.joined(range(len(aligner.features)))
        return Batch(frames, torch.zeros_like(frames[:, 0], dtype=torch.long))
    with alone():
        return aligner.attempt(model).whole()
