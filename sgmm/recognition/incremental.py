"""MAP adaptation after each utterance, with the quantizers unchanged (Vasilache, section 2.4)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from sgmm.adaptation.map import map_update, shared_shift
from sgmm.base.errors import InputError
from sgmm.decoding.decoder import Decoder, Hypothesis
from sgmm.features.aligned import Batch
from sgmm.hmm.topology import POSITIONS
from sgmm.hmm.tree import Tree
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import GaussianStatistics
from sgmm.models.quantized.gmm import QuantizedGMM
from sgmm.models.wrappers import core_frames, core_of, with_core


class IncrementalMap:
    """One speaker's model. The statistics are kept, or rounding would undo each small step.

    With a tree and `shared` frames above 0, all Gaussians first move with their phone and their
    monophone state.
    """

    @torch.no_grad()
    def __init__(
        self, model: AcousticModel, relevance: float, tree: Tree | None = None, shared: float = 0.0
    ) -> None:
        if not isinstance(model, GMM | QuantizedGMM):
            raise InputError("adapting after each utterance needs a GMM, quantized or not")
        mixtures = model.mixtures()
        self.model, self._prior = model, GMM.from_mixtures(mixtures, mixtures.means.dtype)
        self._relevance, self._shared = relevance, shared
        sums = torch.zeros_like(mixtures.table().coefficients, dtype=torch.float64)
        self._stats, self._levels = GaussianStatistics(sums, sums.new_zeros(())), []
        if tree is not None and shared:
            roots = torch.from_numpy(tree.monophone_states).to(model.device)[mixtures.owners]
            phones = tree.num_phones
            self._levels = [(roots // POSITIONS, phones), (roots, POSITIONS * phones)]

    @torch.no_grad()
    def add(self, batch: Batch) -> None:
        if not len(batch.states):
            return
        model = self.model
        frames = batch.frames if isinstance(model, GMM) else model.rounded_frames(batch.frames)
        self._stats += model.mixtures().statistics(frames, batch.states)
        prior = shared_shift(self._prior, self._stats, self._levels, self._shared)
        means = map_update(prior, self._stats, self._relevance).means
        self.model = (
            model.replace(means=means) if isinstance(model, GMM) else model.with_means(means)
        )


@torch.no_grad()
def recognize_incrementally(
    decoder: Decoder,
    model: AcousticModel,
    utterances: Iterable[Tensor],
    relevance: float,
    shared: float = 0.0,
) -> list[Hypothesis]:
    """Decode one speaker's utterances [T, D], each with what the ones before it taught.

    The GMM may lie behind a speaker's transform, a selection or a network.
    """
    speaker, hypotheses = IncrementalMap(core_of(model), relevance, decoder.hmm.tree, shared), []
    for frames in utterances:
        hypotheses.append(decoder.decode(with_core(model, lambda _: speaker.model), frames))
        states = torch.from_numpy(hypotheses[-1].states).long().to(frames.device)
        speaker.add(Batch(core_frames(model, frames[: len(states)]), states))
    return hypotheses
