"""Gaussian mixture selection (Lee et al., section 3)."""

import torch
from torch import Tensor

from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import Mixtures
from sgmm.models.ragged import offsets_of
from sgmm.models.tied import padded_rows
from sgmm.selection.base import Selected, Work, work_of
from sgmm.selection.blocks import Blocks
from sgmm.selection.phone_loop import loop_posteriors
from sgmm.selection.ubm import best_of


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


@torch.no_grad()
def merged(model: GMM, most: int) -> GMM:
    """At most `most` Gaussians a state, by merging the pairs that lose the least likelihood."""
    mixtures = model.mixtures()
    if mixtures.largest <= most:
        return model
    means, variances = mixtures.means.double(), mixtures.variances.double()
    moments = torch.cat([means, variances + means.square(), torch.ones_like(means[:, :1])], 1)
    moments = moments * mixtures.log_weights.double().exp()[:, None]
    sums = padded_rows(moments, model.offsets, mixtures.largest, 0.0)  # [S, C, 2 D + 1]
    for _ in range(mixtures.largest - most):
        is_used = sums[..., -1] > 0
        states = (is_used.sum(1) > most).nonzero()[:, 0]
        own, used = sums[states], is_used[states]
        alone = _entropy(own)
        losses = _entropy(own[:, :, None] + own[:, None]) - alone[:, :, None] - alone[:, None]
        is_pair = (used[:, :, None] & used[:, None]).triu(1)
        pairs = losses.masked_fill(~is_pair, torch.inf).flatten(1).argmin(1)
        first, second = pairs // mixtures.largest, pairs % mixtures.largest
        sums[states, first] += sums[states, second]
        sums[states, second] = 0.0
    is_used = sums[..., -1] > 0
    kept, offsets = sums[is_used], offsets_of(is_used.sum(1))
    result = Mixtures(kept[:, -1].log(), *_means_and_variances(kept), offsets)
    return GMM.from_mixtures(result, model.means.dtype)


def _means_and_variances(sums: Tensor) -> tuple[Tensor, Tensor]:
    means, squares = (sums[..., :-1] / sums[..., -1:]).chunk(2, -1)
    return means, squares - means.square()


def _entropy(sums: Tensor) -> Tensor:
    """Weight × log-determinant, for weighted sums of (x, x², 1)."""
    return sums[..., -1] * _means_and_variances(sums)[1].log().sum(-1)
