"""Recognising a set of utterances, and choosing the search weights on one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sgmm.corpus.tags import without_tags
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.decoding.graphs import Graph, NgramGraph
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.alignment import HMM
from sgmm.hmm.beam_search import BestPath, SearchSettings, search
from sgmm.parallel import map_over

Scorer = Callable[[Tensor], Tensor]
ScorerOf = Callable[[int], Scorer]  # an utterance's, by its place in the set

LATTICE_BEAM = 5.0
WEIGHT_STEPS = 2 ** (np.arange(-4, 5) / 6)  # around the weight that was searched with
PENALTIES = (-1.0, 0.0, 1.0, 2.0)


class Hypothesis(NamedTuple):
    words: list[str]
    states: np.ndarray  # [T]
    is_complete: bool


@dataclass(frozen=True)
class Decoder:
    hmm: HMM
    graph: Graph
    settings: SearchSettings

    def with_graph(self, graph: NgramGraph) -> "Decoder":
        return replace(self, hmm=replace(self.hmm, vocabulary=graph.vocabulary), graph=graph)

    def _hypothesis(self, path: BestPath) -> Hypothesis:
        return Hypothesis(self.spelled(path.words.tolist()), path.states, path.is_complete)

    def spelled(self, labels: list[int], is_whole: bool = True) -> list[str]:
        """The words to give out: no tags, and none where they are not one of a list of phrases."""
        if not self.graph.allows(labels, is_whole):
            return []
        return [*without_tags(self.graph.words[label - 1] for label in labels)]

    def decode(self, score: Scorer, frames: Tensor) -> Hypothesis:
        lattice = search(
            self.graph.expanded(self.hmm.tree), self.hmm.transitions, score, frames, self.settings
        )
        return self._hypothesis(lattice.best_path(self.settings))

    def decode_all(self, scorer_of: ScorerOf, features: FeatureSet) -> list[Hypothesis]:
        return map_over(
            lambda index: self.decode(scorer_of(index), features[index]),
            range(len(features)),
            "decoding",
        )

    def tune(
        self, scorer_of: ScorerOf, features: FeatureSet, references: Sequence[Sequence[str]]
    ) -> tuple["Decoder", list[Hypothesis]]:
        """The decoder with the best weight and penalty for this set, and its hypotheses.

        One search makes lattices that are weighed many ways. A lattice says little about weights
        far from its own, so a best weight at the edge of those tried is searched around again.
        """
        decoder = self
        for _ in range(3):
            grid, paths = decoder._weigh(scorer_of, features)
            found = [
                [self._hypothesis(path) for path in column] for column in zip(*paths, strict=True)
            ]
            rates = np.array(
                [ErrorCounts.of(references, [h.words for h in each]).wer for each in found]
            )
            rates = rates.reshape(len(WEIGHT_STEPS), len(PENALTIES))
            # A small dev set gives a ragged surface: neighbours have a say, and ties go inward.
            padded = np.pad(rates, 1, mode="edge")
            around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
            pull = 1e-6 * (np.abs(np.log(WEIGHT_STEPS))[:, None] + np.abs(PENALTIES))
            best = int((rates + around / 4 + pull).argmin())
            decoder = replace(self, settings=grid[best])
            if 0 < best // len(PENALTIES) < len(WEIGHT_STEPS) - 1:
                break
        return decoder, found[best]

    def _weigh(
        self, scorer_of: ScorerOf, features: FeatureSet
    ) -> tuple[list[SearchSettings], list[list[BestPath]]]:
        weights = (self.settings.lm_weight * WEIGHT_STEPS).round(1).tolist()
        grid = [
            replace(self.settings, lm_weight=weight, insertion_penalty=penalty)
            for weight in weights
            for penalty in PENALTIES
        ]

        def paths_of(index: int) -> list[BestPath]:
            score, frames = scorer_of(index), features[index]
            lattice = search(
                self.graph.expanded(self.hmm.tree),
                self.hmm.transitions,
                score,
                frames,
                self.settings,
                LATTICE_BEAM,
            )
            return [lattice.best_path(settings) for settings in grid]

        return grid, map_over(paths_of, range(len(features)), "tuning")
