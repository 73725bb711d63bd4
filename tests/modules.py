"""A small fitted example of every module, as a function from frames [..., D] to one tensor."""

import copy
from functools import cache

import torch
from builders import normal, random_gmm

from sgmm.nn import SVA, UBM, CompactSGMM, FactorAnalysis, FullSGMM, GaussianSelection

DIM, STATES, GAUSSIANS, RANK = 3, 6, 4, 2


def labelled(count=900, seed=0):
    """Frames whose means are a cluster's centre plus a state's shift, and their states."""
    fixed, labels = normal(1), torch.arange(count) % STATES
    centres, shifts = 3 * fixed(GAUSSIANS, DIM), 1.2 * fixed(STATES, RANK) @ fixed(RANK, DIM)
    clusters = torch.arange(count) // STATES % GAUSSIANS
    return centres[clusters] + shifts[labels] + 0.5 * normal(seed + 2)(count, DIM), labels


class Vectors(torch.nn.Module):
    """All that factor analysis says of each sequence, side by side."""

    def __init__(self, analysis):
        super().__init__()
        self.analysis = analysis

    def forward(self, frames):
        stats = self.analysis.ubm.statistics(frames)
        factors, likelihood = self.analysis(stats), self.analysis.log_likelihood(stats)
        return torch.cat([factors.mean, factors.variance, likelihood[..., None]], -1)


def _ubm(is_fitted, covariance="diagonal"):
    ubm = UBM(GAUSSIANS, DIM, covariance)
    return ubm.fit(labelled()[0], iterations=3) if is_fitted else ubm


def _analysis(is_fitted, covariance):
    analysis = FactorAnalysis(_ubm(is_fitted, covariance), RANK)
    frames, labels = labelled()
    return Vectors(
        analysis.fit(analysis.ubm.statistics(frames, labels=labels)) if is_fitted else analysis
    )


def _model(is_fitted, kind):
    ubm = _ubm(is_fitted, "full" if kind is FullSGMM else "diagonal")
    model, settings = kind.from_ubm(ubm, STATES, RANK), {} if kind is FullSGMM else {"best": 3}
    return model.fit(*labelled(), iterations=4, **settings) if is_fitted else model


def _adapted(is_fitted, name):
    adapted, (frames, labels) = SVA(example(name), 2), labelled(300, 5)
    return adapted.fit(frames + 0.4, labels, prior=10) if is_fitted else adapted


def _by_monophones(is_fitted, name):
    monophones, owners = random_gmm((2, 1, 3), DIM, seed=int(is_fitted)), torch.arange(STATES) // 2
    return GaussianSelection.from_monophones(example(name), monophones, owners, 2)


BUILDERS = {
    "ubm": _ubm,
    "full_ubm": lambda fit: _ubm(fit, "full"),
    "analysis": lambda fit: _analysis(fit, "diagonal"),
    "full_analysis": lambda fit: _analysis(fit, "full"),
    "gmm": lambda fit: random_gmm((3, 1, 5, 2), DIM, seed=int(fit)),
    "compact": lambda fit: _model(fit, CompactSGMM),
    "full": lambda fit: _model(fit, FullSGMM),
    "compact_sva": lambda fit: _adapted(fit, "compact"),
    "full_sva": lambda fit: _adapted(fit, "full"),
    "compact_top": lambda fit: GaussianSelection(_model(fit, CompactSGMM), _ubm(fit), 2),
    "full_top": lambda fit: GaussianSelection(_model(fit, FullSGMM), _ubm(fit, "full"), 2),
    "sva_top": lambda fit: GaussianSelection(_adapted(fit, "compact"), top=2),
    "compact_gms": lambda fit: _by_monophones(fit, "compact"),
    "full_gms": lambda fit: _by_monophones(fit, "full"),
}


@cache
def _fitted(name):
    return BUILDERS[name](True)


def example(name):
    return copy.deepcopy(_fitted(name))
