"""Each kernel against its torch form: in the interpreter, and on a GPU where there is one."""

from dataclasses import replace
from importlib import import_module

import pytest
import torch
from builders import noise
from pretend_device import CUDA, pretend_device

from sgmm.benchmark.measuring import OPS
from sgmm.ops.cuda import examples, guard
from sgmm.ops.cuda.examples import CHECKS, EXAMPLES, REAL, Sizes, copy_to
from sgmm.ops.cuda.guard import TOLERANCE, error_of
from sgmm.ops.dispatch import PLAIN_FORMS, faster_form, tensors_in
from sgmm.ops.mixtures import MixtureTable
from sgmm.ops.paths import IMPOSSIBLE

TINY = Sizes(9, 3, 4, 3, 2, 3, 2, 2, 3, 2, 5, 3, 1)
SHAPES = {
    "ones": Sizes(8, *[1] * 12),
    "real": Sizes(16, REAL.dim, 5, 3, 2, 15, REAL.rank, REAL.top, REAL.groups, 2, 600, 6, 2),
    "forty": Sizes(8, 40, 2, 2, 1, 2, 40, 1, 3, 1, 40, 2, 1),
    "whole tiles": Sizes(64, 16, 32, 2, 1, 2, 16, 1, 32, 1, 32, 4, 4),
}


def guarded(name):
    return faster_form(PLAIN_FORMS[name], "cuda")


def agree(name, arguments, device, dtype=torch.float64):
    """With the bare kernel, which has nothing to fall back on."""
    found = guarded(name).form(*copy_to(arguments, device))
    assert found is not NotImplemented
    assert error_of(found, PLAIN_FORMS[name](*copy_to(arguments, "cpu", dtype))) <= TOLERANCE
    return found


@pytest.mark.parametrize("name", OPS)
def test_a_kernel_passes_its_first_use(name, device):
    assert guarded(name).works_on(device), guard.failures


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", OPS)
def test_other_shapes(name, shape, device):
    agree(name, EXAMPLES[name](SHAPES[shape]), device)


@pytest.mark.parametrize("name", OPS)
def test_strided_arguments(name, device):
    def strided(value):
        is_tensor = isinstance(value, torch.Tensor)
        return torch.stack([value, value], -1).to(device)[..., 1] if is_tensor else value

    agree(name, tuple(map(strided, EXAMPLES[name](TINY))), device)


@pytest.mark.parametrize("name", [x for x in OPS if x not in ("best_paths", "score_own_states")])
def test_no_frames(name, device):
    """Alignment is promised a sequence, and a frame for each."""
    arguments = EXAMPLES[name](TINY._replace(frames=0, sequences=0))
    agree(name, (arguments[0], [0], 3) if name == "loop_posteriors" else arguments, device)


@pytest.mark.parametrize("sizes", [TINY, TINY._replace(states=3, gaussians=150)])
@pytest.mark.parametrize("states", [[2, 0, 2], []])
def test_some_states(sizes, states, device):
    frames, table = examples.score_mixtures(sizes)
    states = torch.tensor(states, dtype=torch.long)
    found = guarded("score_mixtures").form(*copy_to((frames, table, states), device))
    assert error_of(found, PLAIN_FORMS["score_mixtures"](frames, table)[:, states]) <= TOLERANCE


def test_far_frames_weightless_gaussians_and_nan(device):
    frames, table = examples.score_mixtures(TINY)
    table.coefficients[table.offsets[:-1][table.offsets.diff() > 1], -1] = -torch.inf
    agree("score_mixtures", (1000 * frames, table), device)
    frames[4, 1] = torch.nan
    found = guarded("score_mixtures").form(*copy_to((frames, table), device)).cpu()
    assert torch.equal(found.isnan(), (torch.arange(9) == 4)[:, None].expand(9, 4))


def test_statistics_are_float64_and_count_every_frame(device):
    frames, states, table = examples.mixture_statistics(TINY._replace(frames=150))
    sums, log_likelihood = agree("mixture_statistics", (frames, states.clamp(max=1), table), device)
    assert sums.dtype == log_likelihood.dtype == torch.float64
    assert float(sums[:, -1].sum()) == pytest.approx(150, rel=1e-6)
    assert not sums[int(table.offsets[2]) :].any()


def test_a_tile_that_no_frame_chose_is_not_scored(watcher):
    frames, table, choice, _ = examples.score_chosen_mixtures(TINY)
    choice.chosen[:] = False
    agree("score_chosen_mixtures", (frames, table, choice, 0), "cpu")
    assert frames.data_ptr() not in watcher.read
    choice.chosen[0, 0] = True
    agree("score_chosen_mixtures", (frames, table, choice, 0), "cpu")
    assert frames.data_ptr() in watcher.read


def test_states_that_share_vectors_in_several_pieces(device, monkeypatch):
    *arguments, substates = examples.score_substates(TINY)
    monkeypatch.setattr("sgmm.ops.tables.scores_at_once", lambda _: 4 * len(substates.vectors))
    agree("score_substates", (*arguments, replace(substates, rows=substates.rows // 2)), device)


def test_no_rank(device):
    agree("score_substates", examples.score_substates(TINY._replace(rank=0)), device)
    agree("factored_gradients", examples.factored_gradients(TINY._replace(rank=0)), device)


def test_the_compact_backward_pass_with_several_tiles_of_gaussians(device):
    agree("factored_gradients", examples.factored_gradients(TINY._replace(shared=140)), device)


def test_sequences_of_several_tiles_and_of_less_than_one(device):
    frames, _, *rest = examples.score_own_states(TINY._replace(frames=200, sequences=3))
    agree("score_own_states", (frames, [5, 131, 64], *rest), device)


def test_a_path_that_cannot_fit_and_one_with_nan(device):
    scores, lengths, chains = examples.best_paths(TINY._replace(sequences=3))
    chains.final[: chains.sizes[0]] = IMPOSSIBLE
    scores[lengths[0] + 1] = torch.nan
    nodes, totals = guarded("best_paths").form(*copy_to((scores, lengths, chains), device))
    expected = PLAIN_FORMS["best_paths"](scores, lengths, chains)
    assert totals[0] < IMPOSSIBLE / 2 and totals[1].isnan() and totals[2] == expected[1][2]
    assert torch.equal(nodes[-lengths[2] :].cpu(), expected[0][-lengths[2] :])


@pytest.mark.parametrize("positions", [1, 3, 4])
def test_a_phone_loop_with_an_empty_utterance(positions, device):
    evidence = examples.loop_posteriors(TINY._replace(groups=6))[0]
    agree("loop_posteriors", (evidence, [1, 0, 8], positions), device)


def slopes(form, device, dtype, wanted, states=None, sizes=TINY, order=1):
    frames, table = copy_to(examples.score_mixtures(sizes), device, dtype)
    inputs = zip((frames, table.coefficients), wanted, strict=True)
    leaves = [each.requires_grad_() for each, wants in inputs if wants]
    scores = form(frames, MixtureTable(table.coefficients, table.offsets), copy_to(states, device))
    loss = (scores.mul_(0.5) * noise(*scores.shape).to(scores)).sum()
    if order == 2:
        loss = sum(x.square().sum() for x in torch.autograd.grad(loss, leaves, create_graph=True))
    return torch.autograd.grad(loss, leaves)


def test_the_backward_kernels_pass_their_first_use(device):
    assert import_module("sgmm.ops.cuda.gradients").guarded_slopes.works_on(device), guard.failures


@pytest.mark.parametrize(
    "keys",
    [
        {"wanted": (True, False)},
        {"wanted": (False, True)},
        {"wanted": (True, True), "states": torch.tensor([3, 1, 3])},
        {"wanted": (True, True), "sizes": SHAPES["real"]},
        {"wanted": (True, True), "sizes": TINY._replace(frames=0)},
        {"wanted": (True, True), "order": 2},
        {"wanted": (True, False), "order": 2},
    ],
    ids=range(7),
)
def test_gradients(keys, device, monkeypatch):
    monkeypatch.setattr(guard, "CHECKS", ())
    found = slopes(guarded("score_mixtures"), device, torch.float32, **keys)
    expected = slopes(PLAIN_FORMS["score_mixtures"], "cpu", torch.float64, **keys)
    assert error_of(found, expected) <= TOLERANCE
    assert not guard.failures


@pytest.mark.parametrize("name", ["best_paths", "forward_backward", "loop_posteriors"])
def test_the_watcher_would_notice_a_missing_barrier(name, watcher):
    watcher.heeds_barriers = False
    with pytest.raises(Exception, match="a missing barrier"):
        guarded(name).form(*EXAMPLES[name](TINY._replace(chunk=2, frames=16)))


@pytest.mark.parametrize("name", OPS)
def test_a_form_misplaces_nothing_and_waits_only_for_a_new_table(name, triton, monkeypatch):
    def launch(kernel, programs, *arguments):
        launched.extend(tensors_in(arguments))

    form, arguments, launched = guarded(name).form, EXAMPLES[name](CHECKS[0]), []
    monkeypatch.setattr("sgmm.ops.cuda.launching.Kernel.__call__", launch)
    with pretend_device() as device:
        arguments = copy_to(arguments, CUDA)
        form(*arguments)
        device.waits.clear()
        assert all(each.device == CUDA for each in tensors_in([form(*arguments), *launched]))
    assert launched and not device.waits


@pytest.mark.gpu
@pytest.mark.parametrize("name", OPS)
def test_real_sizes_under_tf32_are_exact_and_repeatable(name, triton, fresh_guard):
    arguments, before = EXAMPLES[name](REAL), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        first = agree(name, arguments, CUDA)
        assert all(error_of(OPS[name](*copy_to(arguments, CUDA)), first) == 0 for _ in range(5))
    finally:
        torch.set_float32_matmul_precision(before)
    assert not guard.failures
