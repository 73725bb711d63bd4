"""The pretend device itself, and the product's small parts on it."""

import math
from dataclasses import replace

import pytest
import torch
from builders import as_aligned, drawn, random_gmm
from pretend_device import CUDA, Misplaced, pretend_device

from sgmm.features.aligned import Batch
from sgmm.ops import ragged


@pytest.fixture
def pretend():
    with pretend_device() as device:
        yield device


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there: there + torch.ones(3),
        lambda there: torch.cat([there, torch.ones(1)]),
        lambda there: torch.ones(3)[there.long()],
        lambda there: there.index_select(0, torch.tensor([1])),
        lambda there: there.index_put((torch.tensor([0, 1]),), torch.ones(2)),
        lambda there: torch.tensor(0.0).add_(there.sum()),
        lambda there: there.numpy(),
        lambda there: torch.rand(3, generator=torch.Generator(), device=there.device),
        lambda there: there.long()[None] @ there.long()[:, None],
    ],
    ids=range(9),
)
def test_it_refuses_what_cuda_refuses(mistake, pretend):
    with pytest.raises(Misplaced):
        mistake(torch.ones(3, device="cuda"))


@pytest.mark.parametrize(
    ("work", "launches", "waits", "expected"),
    [
        (lambda there: there[None].T.flatten(), 0, 0, [1, 2, 3]),
        (lambda there: there * torch.tensor(2.0) + 1, 2, 0, [3, 5, 7]),
        (lambda there: there.unsqueeze_(0).mul_(2), 1, 0, [[2, 4, 6]]),
        (lambda there: there[[2, 0]], 1, 1, [3, 1]),
        (lambda there: there[there > 1], 2, 1, [2, 3]),
        (lambda there: there / float(there[1]), 1, 1, [0.5, 1, 1.5]),
        (lambda there: there.cpu().cuda(), 2, 2, [1, 2, 3]),
        (lambda there: torch.ones(1).to(CUDA, non_blocking=True), 1, 0, [1]),
    ],
    ids=range(8),
)
def test_it_counts_what_cuda_allows(work, launches, waits, expected, pretend):
    there = torch.tensor([1.0, 2.0, 3.0], device=CUDA)
    pretend.launches.clear()
    pretend.waits.clear()
    found = work(there)
    assert (pretend.launches.total(), pretend.waits.total()) == (launches, waits)
    assert found.device == CUDA and found.is_cuda and found.tolist() == expected


def test_a_model_has_the_cpus_gradients_and_a_planted_misplacement_fails(pretend, monkeypatch):
    model, twin = random_gmm(), random_gmm().to(CUDA)
    frames, states = drawn(model, 20)
    model(frames).sum().backward()
    twin(frames.to(CUDA)).sum().backward()
    assert twin.means.grad.device == CUDA
    torch.testing.assert_close(twin.means.grad.cpu(), model.means.grad)
    monkeypatch.setattr(ragged, "offsets_of", lambda x: torch.cat([torch.zeros(1), x.cumsum(0)]))
    with pytest.raises(Misplaced, match=r"ops/ragged.py:\d+"):
        twin.mixtures().statistics(frames.to(CUDA), states.to(CUDA))


def test_running_out_of_memory_halves_the_batch_and_keeps_the_statistics(pretend, capsys):
    frames, states = drawn(random_gmm(), 4000)
    data = as_aligned([Batch(frames, states)], pieces=8)
    data = replace(data, features=replace(data.features, device=CUDA))
    mixtures, sizes = random_gmm().to(CUDA).requires_grad_(False).mixtures(), []

    def accumulate(frames, states):
        found = mixtures.statistics(frames, states)
        sizes.append(len(frames))
        return found

    whole = data.sum(accumulate)
    pretend.memory = frames.nbytes
    halved = data.sum(accumulate)
    pretend.memory = math.inf
    assert sizes[0] == sum(sizes[1:]) == 4000 and max(sizes[1:]) <= 2000
    assert "batches are halved" in capsys.readouterr().err
    for one, other in zip(whole.tensors(), halved.tensors(), strict=True):
        torch.testing.assert_close(one.cpu(), other.cpu(), rtol=1e-5, atol=1e-3)
