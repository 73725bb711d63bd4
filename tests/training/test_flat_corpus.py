"""Shards, what the device keeps of them, and what a pass or a step waits for."""

import os
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from builders import as_aligned, drawn, random_compact, random_gmm
from pretend_device import CUDA, pretend_device

from sgmm.compute import resident
from sgmm.features import feature_set
from sgmm.features.aligned import Aligned, Batch
from sgmm.hmm.tree import Tree
from sgmm.models import gmm
from sgmm.models.derived import steady
from sgmm.models.mixtures import statistics_of
from sgmm.training.gradient.criteria import Criteria
from sgmm.training.gradient.shuffling import Examples, shuffled_chunks
from sgmm.training.gradient.trainer import GradientSettings, Learner, Trainer

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(feature_set, "SHARD_FRAMES", 500)


def corpus(model, frames, device=CPU):
    data = as_aligned([Batch(*drawn(model, frames))], pieces=frames // 100)
    return replace(data, features=replace(data.features, device=device))


@torch.no_grad()
def test_a_pass_sums_the_aligned_utterances_whatever_the_threads(kernels):
    model = random_gmm()
    data, before = corpus(model, 3000), torch.get_num_threads()
    data = Aligned(
        data.features, [x[:0] if n % 6 == 0 or n == 8 else x for n, x in enumerate(data.states)]
    )
    expected, found = model.mixtures().statistics(*data.whole()), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        found.append(statistics_of(model.mixtures().table(), data))
    torch.set_num_threads(before)
    assert data.shard_numbers() == [1, 2, 3, 4, 5]
    for stats in (*found, data.sum(model.mixtures().statistics)):
        torch.testing.assert_close(stats.tensors(), expected.tensors(), rtol=1e-4, atol=1e-2)
    assert os.environ["SGMM_KERNELS"] == "torch" or found[0].sums.equal(found[1].sums)


def test_a_growing_mixture_reads_a_growing_share_and_then_all(monkeypatch):
    def counting(*arguments):
        stats = statistics_of(*arguments)
        read.append(round(float(stats.counts.sum())))
        return stats

    model, read = random_gmm([1, 1]), []
    data = corpus(model, 6000)
    monkeypatch.setattr(gmm, "FEWEST_FRAMES", 900)
    monkeypatch.setattr(gmm, "statistics_of", counting)
    for done in range(8):
        model = gmm.grow(model, data, gmm.Schedule(30, 8), done)[0]
    assert read == sorted(read) and read[0] == 1000 and read[5] < 6000 == read[6]
    assert 27 <= model.num_gaussians <= 30


def test_a_corpus_too_large_keeps_its_first_shards_until_another_needs_the_room(monkeypatch):
    monkeypatch.setattr(resident, "resident_bytes", lambda _: 3500)
    place, made = torch.device("meta"), []
    large, later, costly = (resident.Shelf(place, is_costly) for is_costly in (False, False, True))

    def read(shelf, count):
        made.clear()
        for number in range(count):
            shelf.get(number, lambda number=number: made.append(number) or np.zeros(125))
        return made

    assert [len(read(large, 5)), read(large, 5)] == [5, [3, 4]]
    assert [len(read(costly, 1)), len(read(later, 9)), read(costly, 1)] == [1, 9, []]
    assert (len(large.values), len(later.values)) == (0, 2)


@torch.no_grad()
@steady()
def test_frames_go_to_the_device_once_and_a_pass_waits_no_more_for_more_of_them():
    waits, on_host = [], random_gmm()
    for frames in (1000, 5000):
        data = corpus(on_host, frames, CUDA)
        with pretend_device() as device:
            model = gmm.grow(random_gmm().to(CUDA), data, gmm.Schedule(40, 8), 0)[0]
            assert any(line.startswith("features/maps") for line in device.launches)
            device.waits.clear()
            device.launches.clear()
            gmm.grow(model, data, gmm.Schedule(40, 8), 1)
        assert not any(line.startswith("features/maps") for line in device.launches)
        waits.append(device.waits.total())
    assert waits[0] == waits[1]


def test_a_gradient_step_waits_for_nothing():
    settings = GradientSettings(epochs=9, batch_frames=60, chunk_frames=6)
    on_host = random_compact(states=12)
    train = Examples(corpus(on_host, 1000, CUDA), window=[0])
    with pretend_device(["factored_gradients"]) as device, torch.no_grad(), steady():
        criteria = Criteria.of(settings, train, Tree.monophones(4))
        transform = torch.eye(on_host.dim, on_host.dim + 1, device=CUDA)
        trainer = Trainer(Learner(on_host.to(CUDA), criteria, transform), train, None, settings, 0)
        start = trainer._start()
        device.waits.clear()
        for done, chunks in enumerate(islice(shuffled_chunks(train, trainer.layout, 0), 8)):
            trainer._step(done, chunks, start.moved, start.moments)
        assert not device.waits and start.moved.abs().max() > 0
