from itertools import pairwise

import numpy as np
import pytest
import torch
from builders import aligned_score, as_aligned
from full_models import random_sgmm, sample
from torch.testing import assert_close

from sgmm.base.errors import InputError
from sgmm.compute.resident import Shelf
from sgmm.features.aligned import Aligned, Batch
from sgmm.models.full import FullSGMM, flat_model
from sgmm.models.full_update import (
    FullSettings,
    collect,
    improve,
    renormalise,
    split_substates,
    update_full,
)
from sgmm.models.gmm import Schedule
from sgmm.models.ubm_update import pruned_moments
from sgmm.training.ubm import train_full_ubm, train_gmm


def statistics(model, batch):
    return model.statistics(*batch, model.select(batch.frames))


@pytest.mark.parametrize("sizes", [{}, {"dim": 39, "rank": 40, "gaussians": 20, "top": 17}])
def test_kernels_match_the_torch_path(sizes, monkeypatch):
    model = random_sgmm(speaker_dim=2, **sizes).replace(speaker_vector=torch.ones(2))
    batch = sample(model, 2500)
    best = model.ubm.best(batch.frames, 10)

    def both():
        return statistics(model, batch), pruned_moments(batch.frames, *best, model.num_shared)

    fast = both()
    monkeypatch.setenv("SGMM_KERNELS", "torch")
    with torch.device("meta"):
        plain = both()
    for ours, reference in zip(fast, plain, strict=True):
        for a, b in zip(ours.tensors(), reference.tensors(), strict=True):
            assert (a - b).norm() < 1e-3 * b.norm()
    assert fast[0].mean_log_likelihood == pytest.approx(aligned_score(model, batch), rel=1e-4)


def test_updates_never_lower_the_likelihood():
    batch, model, scores = sample(random_sgmm(), 6000), random_sgmm(seed=0), []
    model = model.replace(vectors=model.vectors + 0.3, subspace=0.8 * model.subspace)
    for _ in range(12):
        stats = statistics(model, batch)
        scores.append(stats.mean_log_likelihood)
        model = update_full(model, stats)
    assert all(later > earlier - 1e-4 for earlier, later in pairwise(scores))
    assert scores[-1] > aligned_score(random_sgmm(), batch)


def test_renormalising_whitens_the_vectors_and_keeps_the_scores():
    model = random_sgmm()
    batch = sample(model, 500)
    normal = renormalise(model, statistics(model, batch))
    assert_close(normal(batch.frames), model(batch.frames), rtol=1e-4, atol=1e-3)
    assert_close(normal.vectors.T @ normal.vectors / len(normal.vectors), torch.eye(4))


@pytest.mark.parametrize("more", [0, 3, 11])
def test_splitting_keeps_to_its_budget(more):
    model = random_sgmm()
    batch, total = sample(model, 5000), len(model.vectors) + more
    grown = split_substates(model, statistics(model, batch), total, torch.Generator())
    assert total - more // 2 <= len(grown.vectors) <= total
    assert aligned_score(grown, batch) == pytest.approx(aligned_score(model, batch), abs=0.02)


@pytest.mark.parametrize("from_baseline", [False, True])
def test_ubm_training_raises_the_likelihood(from_baseline):
    truth = random_sgmm()
    batch = sample(truth, 5000)
    data = as_aligned([batch])
    with torch.device("meta"):
        start = train_gmm(data, 12, Schedule(60, 6)) if from_baseline else None
        ubms = [train_full_ubm(data, 6, rounds, 0, start) for rounds in (0, 1, 8)]
    scores = [float(ubm(batch.frames).mean()) for ubm in (*ubms, truth.ubm)]
    assert scores[0] < scores[1] < scores[2] > scores[3] - 0.2


@pytest.mark.parametrize("init", ["ubm", "alignments"])
def test_training_nears_the_true_model(init):
    truth = random_sgmm()
    model, batch = FullSGMM.from_ubm(truth.ubm, 12, 5, top=6), sample(truth, 8000)
    model.fit(*batch, substates=30, iterations=30, init=init, prior_weight=0.1)
    held_out = sample(truth, 2000, seed=1)
    assert 24 <= len(model.vectors) <= 30
    assert aligned_score(model, held_out) > aligned_score(truth, held_out) - 0.25


@pytest.mark.parametrize("frames", [4, 300])
@pytest.mark.parametrize("constant", [slice(0, 1), slice(None)])
def test_scant_and_constant_data_is_survived(frames, constant):
    batch = sample(random_sgmm(), frames)
    batch.frames[:, constant] = -57.0
    data = as_aligned([batch, Batch(batch.frames[:0], batch.states[:0])])
    ubm = train_full_ubm(data, 64, 2)
    model, selections = flat_model(ubm, 15, 20, 15, 0), Shelf(ubm.device)
    for done in range(8):
        model = improve(
            model, collect(model, data, selections), FullSettings(iterations=8), done, 0
        )
    assert model(sample(random_sgmm(), 50, seed=1).frames).isfinite().all()
    assert ubm.num_gaussians <= 30 and len(model.vectors) == 15


def test_bad_requests_are_refused():
    with pytest.raises(InputError, match="rank must be at least 1"):
        FullSettings(rank=0)
    data = as_aligned([sample(random_sgmm(), 20)])
    with pytest.raises(InputError, match="no utterance is aligned"):
        train_full_ubm(Aligned(data.features, [np.zeros(0, np.int32)] * 4), 4, 1)
