"""Fitting what a selection chooses by to the model that it chooses for."""

import copy
from typing import Any

import torch
from torch import Tensor

from sgmm.base.errors import TensorError
from sgmm.models.gaussian import UBMStatistics
from sgmm.models.gmm import GMM, update
from sgmm.models.inputs import Data, Lengths, corpus_of
from sgmm.models.mixtures import DiagonalModel, GaussianStatistics, statistics_of
from sgmm.models.ubm import UBM
from sgmm.models.ubm_update import most_likely

MONOPHONE_ITERATIONS = 5


def fit_selectors(
    model: Any,
    monophones: Any,
    owners: Tensor,
    is_ranked: bool,
    batches: tuple[Data, Tensor | None, Lengths],
) -> tuple[UBM | None, GMM | None]:
    """A UBM of the frames that each shared Gaussian takes, if `is_ranked`; and better monophones.

    `owners` [S] are the states' monophone states.
    """
    if not (monophones is None or isinstance(monophones, DiagonalModel)):
        raise TensorError("fit needs monophones that are plain diagonal mixtures")
    ubm, gmm, model = None, None, copy.deepcopy(model).float()
    with corpus_of(model, *batches, model.dim) as data:
        if is_ranked:
            stats = data.sum(model.shared_statistics)
            # One average frame for each, so that a Gaussian with none keeps its place.
            ubm = _ubm_of(
                UBMStatistics(*(x + x.sum(0) / stats.counts.sum() for x in stats.tensors()))
            )
        if monophones is not None:
            gmm, data = (
                GMM.from_mixtures(monophones.mixtures()),
                data.relabelled(owners.cpu().numpy()),
            )
            for _ in range(MONOPHONE_ITERATIONS):
                gmm = update(gmm, statistics_of(gmm.mixtures().table(), data))
    return ubm, gmm


def _ubm_of(stats: UBMStatistics) -> UBM:
    if stats.second.ndim == 3:
        return UBM.of(*most_likely(stats), "full")
    sums = torch.cat([stats.first, stats.second, stats.counts[:, None]], 1)
    pooled, means = GaussianStatistics(sums, sums.new_zeros(())), stats.first / sums[:, -1:]
    start = GMM.of_one_state(stats.counts, means, pooled.pooled_variance().log().expand_as(means))
    gmm = update(start, pooled)
    return UBM.of(gmm.log_weights, gmm.means, gmm.log_variances)
