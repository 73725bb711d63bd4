"""How likely a word or a frame's state is to be right, from its posterior in a lattice."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from sgmm.decoding.lattice_kernels import arc_posteriors, frames_of
from sgmm.hmm.beam_search import Lattice, SearchSettings

CERTAIN = 0.999  # A pruned lattice cannot tell greater posteriors apart.
PRIOR = 3.0  # the precision with which a small dev set is held to the defaults


@dataclass(frozen=True)
class Calibration:
    """A logistic regression on log-odds. The defaults are from LibriSpeech dev."""

    bias: float = -0.84
    own: float = 0.5
    neighbours: float = 0.08

    def __call__(self, posteriors: np.ndarray) -> np.ndarray:
        """The confidences [N] of one sentence's words."""
        return _sigmoid(_features(posteriors) @ astuple(self))

    @classmethod
    def fit(cls, posteriors: Sequence[np.ndarray], right: Sequence[np.ndarray]) -> "Calibration":
        """By Newton's method, from each sentence's posteriors and which of its words are right."""
        features, targets = np.concatenate([*map(_features, posteriors)]), np.concatenate(right)
        usual = np.array(astuple(cls()))
        weights = np.zeros_like(usual)  # where the curvature is greatest, so no step overshoots
        for _ in range(20):
            chances = _sigmoid(features @ weights)
            gradient = features.T @ (targets - chances) - PRIOR * (weights - usual)
            curvature = features.T * (chances * (1 - chances)) @ features + PRIOR * np.eye(3)
            weights += np.linalg.solve(curvature, gradient)
        return cls(*weights.round(4).tolist())


def state_posteriors(
    lattice: Lattice, settings: SearchSettings, states: np.ndarray, kinds: np.ndarray | None = None
) -> np.ndarray:
    """For each frame of a path's `states` [T], the share of all paths with that state there.

    With `kinds` [S], any state of the same kind counts too.
    """
    if not len(states):
        return np.zeros(0)
    (sources, targets), emits = lattice.ends.T.astype(np.int64, order="C"), lattice.states >= 0
    shares = arc_posteriors(sources, targets, lattice.costs(settings).astype(float))[emits]
    frames = frames_of(sources, targets, emits)[sources[emits]]
    own, other = states[frames], lattice.states[emits]
    agrees = own == other if kinds is None else kinds[own] == kinds[other]
    return np.bincount(frames, shares * agrees, len(states))


def right_words(reference: Sequence[str], words: Sequence[str]) -> np.ndarray:
    """Which of the words [N] match the reference, as sclite aligns them."""
    import kaldialign

    if not reference or not words:
        return np.zeros(len(words), bool)
    pairs = kaldialign.align(reference, words, "", sclite_mode=True)
    return np.array([wanted == found for wanted, found in pairs if found], bool)


def normalized_cross_entropy(confidences: np.ndarray, right: np.ndarray) -> float:
    """NIST's NCE: 1 for perfect confidences, and 0 for giving each word the share that is right."""

    def entropy(chances: np.ndarray | float) -> float:
        return -np.log(np.where(right, chances, 1 - chances)).sum()

    return float(1 - entropy(confidences) / entropy(right.mean()))


def _features(posteriors: np.ndarray) -> np.ndarray:
    """[N, 3]: one, the word's log-odds, and the mean of those on either side."""
    clipped = np.clip(posteriors, 1 - CERTAIN, CERTAIN)
    odds = np.log(clipped / (1 - clipped))
    padded = np.concatenate([odds[:1], odds, odds[-1:]])
    return np.column_stack([np.ones_like(odds), odds, (padded[:-2] + padded[2:]) / 2])


def _sigmoid(odds: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(odds / 2)) / 2
