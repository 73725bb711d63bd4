"""The hidden Markov model: phones, their tied states, and how long each state lasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sgmm.hmm.beam_search import transition_costs
from sgmm.hmm.topology import NOISE, Vocabulary
from sgmm.hmm.tree import Tree
from sgmm.language.tags import without_tags


@dataclass(frozen=True)
class HMM:
    """All that turns words into sequences of tied states."""

    vocabulary: Vocabulary
    tree: Tree
    stay_probabilities: np.ndarray  # [S] float32

    @classmethod
    def untrained(cls, vocabulary: Vocabulary, tree: Tree) -> "HMM":
        return cls(vocabulary, tree, np.full(tree.num_states, 0.75, np.float32))

    @cached_property
    def transitions(self) -> np.ndarray:
        return transition_costs(self.stay_probabilities)

    @cached_property
    def unknown_word_states(self) -> list[int]:
        """Those of the noise phone, unless the lexicon spells a word with it that is no tag."""
        entries, noise = self.vocabulary.lexicon.pronunciations, self.vocabulary.phones[NOISE]
        noisy = [word for word in entries if any(noise in each.phones for each in entries[word])]
        return [] if without_tags(noisy) else self.tree.states_of(NOISE).tolist()

    def reestimated(self, alignments: Sequence[np.ndarray]) -> "HMM":
        """With each state's self-loop probability counted from alignments."""
        size = self.tree.num_states
        frames, stays = np.full(size, 4.0), np.full(size, 3.0)  # for states with few frames
        for states in alignments:
            frames += np.bincount(states, minlength=size)
            stays += np.bincount(states[1:][states[1:] == states[:-1]], minlength=size)
        return replace(self, stay_probabilities=np.clip(stays / frames, 0.01, 0.99).astype("f4"))
