from itertools import product

import numpy as np
import pytest
import torch
from builders import noise
from torch.nn.functional import cross_entropy

from sgmm.hmm.tree import Tree
from sgmm.ops.criteria import cross_entropy_loss, mmi_loss
from sgmm.ops.occupancies import LEAK, forward_backward
from sgmm.training.gradient.criteria import Criteria, CriterionSettings, count_denominator

CPU, TREE = torch.device("cpu"), Tree.monophones(3)
ALIGNMENTS = [
    np.array([0, 0, 1, 2, 6, 7, 7, 8, 3, 4, 5, 6, 6, 7, 8, 8, 0, 1, 2, 2]),
    np.array([], np.int32),
    np.array([0, 1, 1, 2, 3, 3, 4, 5, 0, 1, 2]),
]


def normal(*shape, seed=0):
    return noise(*shape, seed=seed, dtype=torch.float64)


def dense(graph):
    matrix = torch.zeros(len(graph.states), len(graph.states), dtype=torch.float64)
    matrix[graph.sources, graph.targets] = graph.weights.double()
    return matrix


def log_sum_over_paths(graph, scores):
    """By listing every sequence of nodes, for scores [T, S]."""
    paths = torch.tensor(list(product(range(len(graph.states)), repeat=len(scores))))
    initial = graph.initial.double()
    moves = (dense(graph) + LEAK * initial).log()[paths[:, :-1], paths[:, 1:]].sum(1)
    emitted = scores[torch.arange(len(scores)), graph.states[paths]].sum(1)
    return (initial.log()[paths[:, 0]] + moves + emitted).logsumexp(0)


def test_the_denominator_holds_the_counts_of_the_alignments():
    graph = count_denominator(ALIGNMENTS, TREE, False, CPU)
    matrix = dense(graph)
    assert graph.states.tolist() == list(range(9))
    assert matrix[2].tolist() == pytest.approx([0.4, 0, 0.2, 0.2, 0, 0, 0.2, 0, 0])
    torch.testing.assert_close(matrix.sum(1), torch.ones(9).double())
    torch.testing.assert_close(graph.initial @ matrix.float(), graph.initial)


def test_a_stride_counts_the_moves_over_that_many_frames():
    matrix = dense(count_denominator(ALIGNMENTS, TREE, False, CPU, stride=2))
    assert matrix[3].tolist() == pytest.approx([0, 0, 0, 0, 1 / 3, 2 / 3, 0, 0, 0])


def test_phone_history_tells_apart_what_follows_a_phone():
    graph = count_denominator(ALIGNMENTS, TREE, True, CPU)
    ends = dense(graph)[graph.states == 8]  # of the third phone: after silence, after the second
    assert [graph.states[row > 0].tolist() for row in ends] == [[3], [0, 8]]


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_forward_backward_equals_the_sum_over_every_path(history, dtype):
    graph = count_denominator(ALIGNMENTS, TREE, history, CPU)
    scores = (2 * normal(3, 9, 2)).requires_grad_()
    expected = torch.stack([log_sum_over_paths(graph, each) for each in scores.unbind(2)])
    totals, occupancies = forward_backward(graph, scores.detach().exp().to(dtype))
    torch.testing.assert_close(totals.double(), expected.detach(), atol=1e-5, rtol=1e-5)
    slopes = torch.autograd.grad(expected.sum(), scores)[0]
    torch.testing.assert_close(occupancies.double(), slopes, atol=1e-5, rtol=1e-5)


def test_the_kernel_matches_torch_on_long_sharp_sequences():
    graph = count_denominator(ALIGNMENTS, TREE, True, CPU)
    likelihoods = (-20 * normal(200, 9, 19).abs()).clamp(min=-30).exp()
    found = forward_backward(graph, likelihoods.float())
    for ours, expected in zip(found, forward_backward.__wrapped__(graph, likelihoods), strict=True):
        torch.testing.assert_close(ours.double(), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("tolerance", "boost"), [(0, 0.0), (1, 0.3)])
def test_mmi_is_the_log_ratio_of_two_sums_over_paths(tolerance, boost):
    graph = count_denominator(ALIGNMENTS, TREE, False, CPU)
    states = torch.tensor([[6, 7, 7, 8], [1, 2, 2, 0], [0, 4, 4, 5]])  # 0 to 4 was never seen
    scores = (3 * normal(3, 4, 9) - 80).requires_grad_()
    expected = 0
    for own, aligned in zip(scores, states, strict=True):
        near = torch.zeros(4, 9, dtype=torch.bool)
        for frame in range(4):
            near[frame, aligned[max(frame - tolerance, 0) : frame + tolerance + 1]] = True
        expected += log_sum_over_paths(graph, 0.3 * own - boost * near)
        expected -= log_sum_over_paths(graph, (0.3 * own).masked_fill(~near, -torch.inf))
    loss, gradient = mmi_loss(graph, scores.detach().float(), states, 0.3, boost, tolerance)
    assert float(loss) == pytest.approx(expected.item(), abs=1e-3)
    slopes = torch.autograd.grad(expected, scores)[0]
    torch.testing.assert_close(gradient.double(), slopes, atol=1e-4, rtol=1e-4)


def test_the_weighted_criteria_match_autograd():
    graph = count_denominator(ALIGNMENTS, TREE, False, CPU)
    settings = CriterionSettings(0.7, 0.5, frame_scale=0.4)
    log_priors, states = normal(9).log_softmax(0), torch.tensor([[6, 7, 7, 8], [1, 2, 2, 0]])
    scores = (5 * normal(2, 4, 9, seed=1)).requires_grad_()
    logits = (0.4 * scores + log_priors).flatten(0, 1)
    hard = cross_entropy(logits, states.flatten(), reduction="sum")
    options = settings.acoustic_scale, settings.boost, settings.tolerance
    mmi, mmi_slopes = mmi_loss(graph, scores.detach(), states, *options)
    losses, gradient = Criteria(settings, log_priors, graph)(scores.detach(), states)
    torch.testing.assert_close(losses, torch.stack([hard, mmi]).detach())
    slopes = torch.autograd.grad(0.7 * hard, scores)[0]
    torch.testing.assert_close(gradient, slopes + 0.5 * mmi_slopes)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(("length", "tolerance"), [(1, 1), (30, 0), (30, 2)])
def test_the_kernels_match_float64_on_sharp_scores(history, length, tolerance):
    tree, random = Tree.monophones(25), np.random.default_rng(0)
    phones = random.integers(25, size=(400, 1))
    aligned = (3 * phones + np.arange(3)).repeat(random.integers(1, 4, 1200))
    graph = count_denominator([aligned], tree, history, CPU)
    states = torch.from_numpy(aligned[: 19 * length]).view(19, length)
    scores, log_priors = 20 * normal(19, length, 75) - 100, normal(75).log_softmax(0)

    def both(dtype):
        frames = cross_entropy_loss(scores.to(dtype), states, log_priors.to(dtype), 0.4, 0.3)
        return *frames, *mmi_loss(graph, scores.to(dtype), states, 0.4, 0.2, tolerance)

    found, expected = both(torch.float32), both(torch.float64)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-5, check_dtype=False)


def test_mmi_allows_an_aligned_state_that_the_graph_lacks():
    graph, states = count_denominator(ALIGNMENTS[2:], TREE, False, CPU), torch.tensor([[2, 8, 3]])
    found, expected = (
        mmi_loss(graph, normal(1, 3, 9).to(dtype), states, 0.4, 0.2, 0)
        for dtype in (torch.float32, torch.float64)
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, check_dtype=False)
