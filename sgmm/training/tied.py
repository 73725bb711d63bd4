"""EM for the phonetic tied-mixture model."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import GaussianStatistics
from sgmm.models.tied import TiedGMM
from sgmm.ops.ragged import members_of, row_log_softmax, row_sums
from sgmm.training import gmm
from sgmm.training.data import BATCH_FRAMES, Aligned, Observer, Realign, Step, iterate

PRIOR_FRAMES = 5.0  # Each state's counts gain this many frames, spread as its codebook's are.


@dataclass
class TiedSettings:
    gaussians: int = 64  # in a codebook, on average
    codebook_iterations: int = 16  # that grow the codebooks, as monophone mixtures
    iterations: int = 12  # with weights for each state
    realign_at: list[int] = field(default_factory=list)


@torch.no_grad()
def tie(monophones: GMM, monophone_states: Tensor) -> TiedGMM:
    """The model whose S states each score as their monophone state [S] does."""
    gaussians = members_of(monophones.offsets, monophone_states)[0]
    shared = monophones.means.clone(), monophones.log_variances.clone(), monophones.offsets
    return TiedGMM(monophones.log_weights[gaussians], *shared, monophone_states)


@torch.no_grad()
def update(model: TiedGMM, stats: GaussianStatistics) -> TiedGMM:
    """Given statistics for each weight: a Gaussian pools those of all the states that share it."""
    gaussians, offsets = members_of(model.offsets, model.codebooks)
    sums = row_sums(stats.sums, gaussians, model.num_gaussians)
    unweighted = model.means.new_zeros(model.num_gaussians)
    shared = GMM(unweighted, model.means, model.log_variances, model.offsets)
    shared = gmm.update(shared, GaussianStatistics(sums, stats.log_likelihood))
    counts = stats.counts + PRIOR_FRAMES * shared.log_weights.exp()[gaussians]
    return model.replace(
        log_weights=row_log_softmax(counts.log(), offsets).to(model.means.dtype),
        means=shared.means.detach(),
        log_variances=shared.log_variances.detach(),
    )


def train_tied(
    model: TiedGMM,
    data: Aligned,
    settings: TiedSettings,
    realign: Realign | None = None,
    observer: Observer | None = None,
) -> Step:
    """Viterbi training from `tie`."""

    def advance(step: Step) -> tuple[AcousticModel, Aligned, float]:
        assert isinstance(step.model, TiedGMM)
        aligned = realign(step.model) if realign and step.done in settings.realign_at else step.data
        mixtures = step.model.mixtures()
        # A batch returns a row for each weight, so many weights call for longer batches.
        frames = min(8 * BATCH_FRAMES, max(BATCH_FRAMES, 4 * len(mixtures.means)))
        stats = aligned.sum(lambda batch: mixtures.statistics(*batch), frames)
        return update(step.model, stats), aligned, stats.mean_log_likelihood

    return iterate(model, data, settings.iterations, advance, observer)
