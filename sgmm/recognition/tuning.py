"""Choosing the search's weights, and calibrating its confidences, on a dev set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sgmm.decoding.batches import Scorer, ScorerOf
from sgmm.decoding.confidence import Calibration, right_words
from sgmm.decoding.decoder import LATTICE_BEAM, Decoder, Hypothesis
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.decoding.word_lattice import WordLattice
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.beam_search import BestPath, SearchSettings
from sgmm.language.tags import without_tags

WEIGHT_STEPS = 2 ** (np.arange(-4, 5) / 6)  # around the weight that was searched with
PENALTIES = (-1.0, 0.0, 1.0, 2.0)
# Later searches run at the chosen weights, and a low one with a high penalty thins their lattices.
# So for a thorough search, a step from the weights that were searched has this price.
LATTICE_PULL = 0.2
CALIBRATED_FRAMES = 100_000  # of dev at most, which is plenty for three numbers


class Weighed(NamedTuple):
    """One utterance's lattice, under each setting that is tried."""

    paths: list[BestPath]  # one for each setting
    lattice: WordLattice | None


def calibrate(
    decoder: Decoder, lattices: Sequence[WordLattice], references: Sequence[Sequence[str]]
) -> Decoder:
    """The decoder with confidences that fit these lattices' right and wrong words."""
    own = decoder.settings
    weighed = (x if x.settings == own else replace(x, settings=own, best=None) for x in lattices)
    words, posteriors = zip(*map(decoder.word_posteriors, weighed), strict=True)
    right = [*map(right_words, map(without_tags, references), words)]
    return replace(decoder, calibration=Calibration.fit(posteriors, right))


def tune(
    decoder: Decoder,
    scorer_of: ScorerOf,
    features: FeatureSet,
    references: Sequence[Sequence[str]],
    is_thorough: bool = False,
) -> tuple[Decoder, list[Hypothesis]]:
    """The decoder with this set's best weight, penalty and calibration, and its hypotheses.

    One search makes lattices that are weighed many ways. A lattice says little about weights
    far from its own, so a best weight at the edge of those tried is searched around again.

    A lower weight spreads the costs, so the same beam would lose paths that tuning counted on.
    With `is_thorough` the beam widens to keep them. Otherwise speed comes first.
    """
    for _ in range(3):
        grid, weighed = _weigh(decoder, scorer_of, features)
        paths = [each.paths for each in weighed]
        found = [
            [decoder.hypothesis(path) for path in column] for column in zip(*paths, strict=True)
        ]
        rates = np.array(
            [ErrorCounts.of(references, [h.words for h in each]).wer for each in found]
        )
        rates = rates.reshape(len(WEIGHT_STEPS), len(PENALTIES))
        # A small dev set gives a ragged surface: neighbours have a say, and ties go inward.
        padded = np.pad(rates, 1, mode="edge")
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        distances = np.abs(np.log(WEIGHT_STEPS))[:, None] + np.abs(PENALTIES)
        pull = (LATTICE_PULL if is_thorough else 1e-6) * distances
        best = int((rates + around / 4 + pull).argmin())
        chosen, spread = grid[best], decoder.settings.lm_weight / grid[best].lm_weight
        if is_thorough and spread > 1:
            chosen = replace(chosen, beam=round(chosen.beam * spread, 1))
        decoder = replace(decoder, settings=chosen)
        if 0 < best // len(PENALTIES) < len(WEIGHT_STEPS) - 1:
            break
    lattices = {place: each.lattice for place, each in enumerate(weighed) if each.lattice}
    decoder = calibrate(decoder, [*lattices.values()], [references[p] for p in lattices])
    return decoder, found[best]


def _weigh(
    decoder: Decoder, scorer_of: ScorerOf, features: FeatureSet
) -> tuple[list[SearchSettings], list[Weighed]]:
    weights = (decoder.settings.lm_weight * WEIGHT_STEPS).round(1).tolist()
    grid = [
        replace(decoder.settings, lm_weight=weight, insertion_penalty=penalty)
        for weight in weights
        for penalty in PENALTIES
    ]

    every = 1 + sum(features.lengths) // CALIBRATED_FRAMES

    def paths_of(index: int, score: Scorer, frames: Tensor) -> Weighed:
        lattice = decoder.search(score, frames, LATTICE_BEAM)
        words = None if index % every else WordLattice.of(lattice, decoder.settings, LATTICE_BEAM)
        return Weighed([lattice.best_path(settings) for settings in grid], words)

    return grid, decoder.search_all(paths_of, scorer_of, features, "tuning")
