"""The search, from any function that scores frames to words."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.decoding.batches import Result, Scorer, ScorerOf, Work, search_set
from sgmm.decoding.confidence import Calibration, state_posteriors
from sgmm.decoding.graphs import Graph, NgramGraph
from sgmm.decoding.spotting import Spotted, Spotter, with_other_sound
from sgmm.decoding.word_lattice import WordLattice
from sgmm.features.feature_set import FeatureSet
from sgmm.features.windows import covered_frames
from sgmm.hmm.beam_search import BestPath, Lattice, SearchSettings, scored_blocks, search_scores
from sgmm.hmm.model import HMM
from sgmm.hmm.packed_lexicon import word_of
from sgmm.language.tags import is_tag

LATTICE_BEAM = 5.0


class Hypothesis(NamedTuple):
    """The best words, each frame's state, and whether the search reached a sentence's end."""

    words: list[str]
    states: np.ndarray  # [T]
    is_complete: bool


@dataclass(frozen=True)
class Decoder:
    """All that a search needs besides the scores."""

    hmm: HMM
    graph: Graph
    settings: SearchSettings
    calibration: Calibration = Calibration()
    frame_shift: float = SHIFT_SECONDS

    def identity(self) -> Any:
        """All that the words depend on, for the key of a cached stage."""
        searched = self.graph.identity, self.hmm.tree, self.hmm.stay_probabilities
        return searched, self.settings, self.calibration, self.frame_shift

    @property
    def transitions(self) -> np.ndarray:
        """Costs [2, S] to stay in each state and to enter it. Each frame pays one or the other."""
        costs = self.hmm.transitions.copy()
        if not self.graph.commands:
            costs[:, self.hmm.tree.silence_states] -= self.settings.pause_bonus
        return costs

    def with_graph(self, graph: NgramGraph) -> "Decoder":
        return replace(self, hmm=replace(self.hmm, vocabulary=graph.vocabulary), graph=graph)

    def hypothesis(self, path: BestPath) -> Hypothesis:
        return Hypothesis(self.spelled(path.words.tolist()), path.states, path.is_complete)

    def spelled(self, labels: list[int]) -> list[str]:
        """The words to give out: no tags, and of a grammar only whole commands."""
        return [word for word in self._shown(labels) if word]

    def _shown(self, labels: list[int]) -> list[str]:
        """The same, with "" for each label that is left out."""
        words = [self.graph.words[label - 1] for label in labels]
        if self.graph.commands:
            copies, words = words, [""] * len(words)
            for span in self.graph.commands.spans(copies):
                words[span] = map(word_of, copies[span])
        return ["" if is_tag(word) else word for word in words]

    def spotter(self) -> Spotter:
        assert isinstance(self.graph, NgramGraph)
        return Spotter(self.hmm, self.graph, self.settings, self.frame_shift)

    def spot(self, score: Scorer, frames: Tensor) -> tuple[list[Spotted], np.ndarray]:
        """The commands in frames [T, D], and each frame's state [T]."""
        spotter, states = self.spotter(), list[np.ndarray]()
        spotter.states = states
        for scores in scored_blocks(score, frames):
            spotter.consume(scores)
        spotter.finish()
        return spotter.found, np.concatenate([np.zeros(0, np.int32), *states])

    def search(self, score: Scorer, frames: Tensor, lattice_beam: float = 0.0) -> Lattice:
        graph = self.graph.expanded(self.hmm.tree)
        blocks = scored_blocks(score, frames)
        if self.graph.commands:
            blocks = (with_other_sound(each, self.hmm, self.settings) for each in blocks)
        return search_scores(graph, self.transitions, blocks, self.settings, lattice_beam)

    def decode(
        self, score: Scorer, frames: Tensor, least: float = 0.0, by_phone: bool = False
    ) -> Hypothesis:
        """The best words for frames [T, D], which `score` maps to log-likelihoods [T, S].

        To adapt to: a state is -1 where its posterior, or else its phone's, is under `least`.
        """
        if self.graph.commands:
            commands, states = self.spot(score, frames)
            spans = np.array([(x.words[0].start, x.words[-1].end) for x in commands], int)
            is_sure = covered_frames(spans, len(states)) | (not least)
            words = [word.text for each in commands for word in each.words]
            return Hypothesis(words, np.where(is_sure, states, np.int32(-1)), True)
        lattice = self.search(score, frames, LATTICE_BEAM if least else 0.0)
        assert lattice.best is not None
        found = self.hypothesis(lattice.best)
        if not least:
            return found
        kinds = self.hmm.tree.phones if by_phone else None
        is_sure = state_posteriors(lattice, self.settings, found.states, kinds) >= least
        return found._replace(states=np.where(is_sure, found.states, np.int32(-1)))

    def decode_all(
        self,
        scorer_of: ScorerOf,
        features: FeatureSet,
        least: float = 0.0,
        label: str | None = "decoding",
        by_phone: bool = False,
    ) -> list[Hypothesis]:
        return self.search_all(
            lambda _, score, frames: self.decode(score, frames, least, by_phone),
            scorer_of,
            features,
            label,
        )

    def search_all(
        self, work: Work[Result], scorer_of: ScorerOf, features: FeatureSet, label: str | None
    ) -> list[Result]:
        self.graph.expanded(self.hmm.tree)  # once, and not by each thread
        return search_set(work, scorer_of, features, self.hmm.tree.num_states, label)

    def lattice(self, score: Scorer, frames: Tensor, beam: float = LATTICE_BEAM) -> WordLattice:
        return WordLattice.of(self.search(score, frames, beam), self.settings, beam)

    def confident(self, lattice: WordLattice) -> tuple[list[str], np.ndarray]:
        """The best words, and the probability [N] that each is right."""
        words, posteriors = self.word_posteriors(lattice)
        return words, self.calibration(posteriors)

    def word_posteriors(self, lattice: WordLattice) -> tuple[list[str], np.ndarray]:
        path = next(lattice.paths())
        if not (words := self.spelled(labels := lattice.labels(path))):
            return [], np.zeros(0)
        is_word = [*map(bool, self._shown(labels))]
        return words, lattice.posteriors(path, self.frame_shift)[is_word]
