"""Forward-backward through one graph that all sequences share, as lattice-free MMI needs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sgmm.ops.dispatch import op
from sgmm.ops.ragged import row_sums
from sgmm.ops.tables import Table

LEAK = 1e-3  # The weight of starting afresh at any frame, which makes every sequence possible.


@dataclass(frozen=True, eq=False)
class Denominator(Table):
    """A Markov chain of N nodes and A arcs, self-loops among them. Every node emits."""

    states: Tensor  # [N]
    initial: Tensor  # [N]
    sources: Tensor  # [A]
    targets: Tensor  # [A]
    weights: Tensor  # [A]


@op
def forward_backward(graph: Denominator, likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the sum over paths [B], and occupancies [T, S, B], for likelihoods [T, S, B]."""
    initial, weights = (part[:, None].to(likelihoods) for part in (graph.initial, graph.weights))
    size, predicted, alphas, scales = len(initial), initial, [], []
    for emitted in likelihoods:
        alpha = predicted * emitted[graph.states]
        scales.append(alpha.sum(0))
        alphas.append(alpha / scales[-1])
        carried = row_sums(weights * alphas[-1][graph.sources], graph.targets, size)
        predicted = carried + LEAK * initial
    occupancies, beta = torch.zeros_like(likelihoods), torch.ones_like(predicted)
    for frame in reversed(range(len(likelihoods))):
        occupancies[frame].index_add_(0, graph.states, alphas[frame] * beta)
        weighed = beta / scales[frame] * likelihoods[frame][graph.states]
        carried = row_sums(weights * weighed[graph.targets], graph.sources, size)
        beta = carried + LEAK * (initial * weighed).sum(0)
    return torch.stack(scales).log().sum(0), occupancies
