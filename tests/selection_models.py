"""Small random models of every kind, over the same states and monophone states."""

import torch
from builders import normal
from full_models import random_sgmm
from torch.distributions import Normal

from sgmm.models.compact import CompactSGMM, SemiContinuous
from sgmm.models.gmm import GMM
from sgmm.models.tied import TiedGMM
from sgmm.ops.ragged import offsets_of

DIM = 5
OWNERS = torch.repeat_interleave(torch.tensor([3, 1, 37, 7, 18, 4]))
STATES, GROUPS = len(OWNERS), 6


def random_gmm(states=STATES, seed=0):
    sizes = torch.randint(1, 9, (states,), generator=torch.Generator().manual_seed(seed))
    count = int(sizes.sum())
    values = normal(seed + 1)(count), normal(seed + 2)(count, DIM)
    return GMM(*values, 0.3 * normal(seed + 3)(count, DIM), offsets_of(sizes))


def random_tied():
    shared = random_gmm(GROUPS, 20)
    log_weights = 2 * normal(24)(int(shared.offsets.diff()[OWNERS].sum()))
    values = shared.means.detach(), shared.log_variances.detach(), shared.offsets
    return TiedGMM(log_weights, *values, OWNERS)


def random_compact(rank=3, shared=10):
    keep = normal(30)(STATES, shared) > 0.5
    keep[torch.arange(STATES), torch.arange(STATES) % shared] = True
    return (CompactSGMM if rank else SemiContinuous)(
        normal(31)(shared).log_softmax(0),
        normal(32)(shared, DIM),
        0.3 * normal(33)(shared, DIM),
        0.4 * normal(34)(shared, DIM, rank),
        normal(35)(STATES, rank),
        normal(36)(int(keep.sum())),
        keep.nonzero()[:, 1],
        offsets_of(keep.sum(1)),
    )


MODELS = {
    "gmm": random_gmm,
    "tied": random_tied,
    "compact": random_compact,
    "semicontinuous": lambda: random_compact(0),
    "full": lambda: random_sgmm(STATES, dim=DIM, top=4),
}


def component_scores(model, frames):
    """log w + log N for each of a diagonal model's mixture components, as [T, K] in float64."""
    mixtures = model.expand()
    gaussians = Normal(mixtures.means.double(), mixtures.variances.double().sqrt())
    return gaussians.log_prob(frames.double()[:, None]).sum(2) + mixtures.log_weights


def state_sums(model, scores):
    sizes = model.expand().offsets.diff().tolist()
    return torch.stack([part.logsumexp(1) for part in scores.split(sizes, 1)], 1)
