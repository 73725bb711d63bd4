"""Gaussian mixture selection (Lee et al., section 3)."""

import torch
from torch import Tensor

from sgmm.models.base import AcousticModel
from sgmm.ops.ranking import best_of
from sgmm.selection.base import Selected, Work, work_of
from sgmm.selection.blocks import Blocks
from sgmm.selection.phone_loop import loop_posteriors


class MixtureSelection(Selected):
    """Scores the states of each frame's best monophone states, and backs the others off."""

    model: Blocks

    def __init__(
        self,
        model: Blocks,  # with a group for each monophone state
        monophones: AcousticModel,
        states: int,
        context: bool,  # rank by the neighbouring frames too
        penalty: float,
    ) -> None:
        super().__init__(model)
        self.monophones, self.states = monophones, states
        self.context, self.penalty = context, penalty

    def choose(self, scores: Tensor) -> Tensor:
        """Which of the monophone states [T, M] are each frame's best."""
        best = best_of(loop_posteriors(scores) if self.context else scores, self.states)
        return torch.zeros_like(scores, dtype=torch.bool).scatter_(1, best, True)

    def score(self, frames: Tensor) -> Tensor:
        scores = self.monophones(frames)
        return self.model.score_chosen(frames, self.choose(scores), scores - self.penalty)

    def work(self, frames: Tensor) -> Work:
        work = self.model.work_chosen(frames, self.choose(self.monophones(frames)))
        return Work(work.model, work.preselection + sum(work_of(self.monophones, frames)))
