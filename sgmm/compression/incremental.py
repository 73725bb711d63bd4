"""MAP adaptation after each utterance, with the quantizers unchanged (Vasilache, section 2.4)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from sgmm.adaptation.map import map_update
from sgmm.decoding.decoder import Decoder, Hypothesis
from sgmm.errors import InputError
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import GaussianStatistics
from sgmm.models.quantized.gmm import QuantizedGMM
from sgmm.ops.ragged import members_of
from sgmm.training.data import Batch


class IncrementalMap:
    """One speaker's model. The statistics are kept, or rounding would undo each small step."""

    @torch.no_grad()
    def __init__(self, model: AcousticModel, relevance: float) -> None:
        if not isinstance(model, GMM | QuantizedGMM):
            raise InputError("adapting after each utterance needs a GMM, quantized or not")
        self.model, self._prior, self._relevance = model, model.mixtures(), relevance
        self._sums = torch.zeros_like(self._prior.table().coefficients, dtype=torch.float64)

    @torch.no_grad()
    def add(self, batch: Batch) -> None:
        """Only the Gaussians of the states that the utterance visits are touched."""
        if not len(batch.states):
            return
        model, (states, places) = self.model, batch.states.unique(return_inverse=True)
        members = members_of(model.offsets, states)[0]
        frames = batch.frames if isinstance(model, GMM) else model.rounded_frames(batch.frames)
        stats = model.mixtures().subset(states).statistics(frames, places)
        self._sums[members] = sums = self._sums[members] + stats.sums
        prior = GMM.from_mixtures(self._prior.subset(states), self._prior.means.dtype)
        total = GaussianStatistics(sums, stats.log_likelihood)
        means = map_update(prior, total, self._relevance).means
        if isinstance(model, GMM):
            self.model = model.replace(means=model.means.index_copy(0, members, means))
        else:
            self.model = model.with_means(members, means)


@torch.no_grad()
def recognize_incrementally(
    decoder: Decoder, model: AcousticModel, utterances: Iterable[Tensor], relevance: float
) -> list[Hypothesis]:
    """Decode one speaker's utterances [T, D], each with what the ones before it taught."""
    speaker, hypotheses = IncrementalMap(model, relevance), []
    for frames in utterances:
        hypotheses.append(decoder.decode(speaker.model, frames))
        states = torch.from_numpy(hypotheses[-1].states).long().to(frames.device)
        speaker.add(Batch(frames[: len(states)], states))
    return hypotheses
