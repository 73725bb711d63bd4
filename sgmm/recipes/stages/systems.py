"""A system is a model with the front end, HMM and alignments that it was trained on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Concatenate, NamedTuple, ParamSpec

import numpy as np

from sgmm.features.aligned import Aligned
from sgmm.features.pipeline import FrontEnd
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import EVEN_PAUSE
from sgmm.hmm.tree import Tree
from sgmm.language.choices import all_words
from sgmm.models.base import AcousticModel
from sgmm.recipes.cache import Stage, content_key
from sgmm.recipes.run import Run, listing_note
from sgmm.recipes.stages.features import Speech
from sgmm.training.alignment import Aligner
from sgmm.training.pronunciations import Spoken, count_pauses, spoken_words
from sgmm.training.tying import Contexts, grow_tree

Arguments = ParamSpec("Arguments")
Rows = Sequence[np.ndarray]  # one for each utterance


@dataclass(frozen=True)
class Alignment:
    """Speech aligned to the states of an HMM: all that a model needs to be trained."""

    front_end: FrontEnd
    speech: Speech  # through that front end
    hmm: HMM
    states: Rows = ()
    labels: Rows = ()  # of its phones
    pause: float = EVEN_PAUSE  # the probability of one, when the speech is aligned again
    sample: Speech | None = None  # of dev, to follow a training on

    def identity(self) -> str:
        return self._key

    @cached_property
    def _key(self) -> str:
        """Of the lexicon, only this speech's words count: another word changes nothing."""
        hmm, words = self.hmm, sorted({*all_words({*self.speech.items()})})
        spelled = hmm.vocabulary.phones, str(list(map(hmm.vocabulary.spellings, words)))
        parts = hmm.tree, hmm.stay_probabilities, hmm.unknown_word_states, self.states, self.labels
        return content_key(self.speech, spelled, parts, self.pause, self.sample)

    @cached_property
    def data(self) -> Aligned:
        return Aligned(self.speech.features, self.states, self.labels)

    @property
    def seconds(self) -> float:
        """Copies at other speeds do not count, so that they leave a model's sizes as they were."""
        return self.data.num_frames * self.front_end.frame_shift / self.speech.speeds

    @cached_property
    def words(self) -> list[list[Spoken]]:
        rows = zip(self.states, self.labels, self.speech.transcripts, strict=True)
        return [spoken_words(self.hmm, *row) for row in rows]

    def aligner(self) -> Aligner:
        return Aligner(self.hmm, self.speech.features, self.speech.transcripts, self.pause)

    def through(self, front_end: FrontEnd) -> "Alignment":
        """The same alignments, of the frames that another front end makes."""
        return replace(self, front_end=front_end, speech=self.speech.through(front_end))

    def with_states(self, states: Rows, labels: Rows, tree: Tree | None = None) -> "Alignment":
        """The self-loops are counted from them."""
        hmm = HMM.untrained(self.hmm.vocabulary, tree or self.hmm.tree).reestimated(states)
        return replace(self, hmm=hmm, states=states, labels=labels)

    def with_counted_pauses(self) -> "Alignment":
        """To be aligned again with the share of word boundaries that have a pause now."""
        return replace(self, pause=count_pauses(self.words).usual)

    def subset(self, indices: Sequence[int]) -> "Alignment":
        data = self.data.subset(indices)
        speech = self.speech.subset(indices)
        return replace(self, speech=speech, states=data.states, labels=data.labels)

    def in_monophones(self) -> "Alignment":
        tree = self.hmm.tree
        states = self.data.relabelled(tree.monophone_states).states
        return self.with_states(states, self.labels, Tree.monophones(tree.num_phones))


@dataclass(frozen=True)
class System:
    """A model, and the alignment that it ended its training with."""

    model: AcousticModel
    alignment: Alignment
    measures: dict[str, float] = field(default_factory=dict)  # for the run's results


class Trained(NamedTuple):
    """What a stage of Viterbi training returns. It has states only if it aligned again."""

    model: Any
    states: Rows = ()
    labels: Rows = ()


def trained_system(
    run: Run,
    name: str,
    train: Callable[Concatenate[Stage, Alignment, Arguments], Trained],
    source: Alignment,
    *arguments: Arguments.args,
    **named: Arguments.kwargs,
) -> System:
    model, states, labels = run.cached(name, train, source, *arguments, **named)
    return System(model, source.with_states(states, labels) if states else source)


def aligned_by(
    run: Run, system: System, speech: Speech, front_end: FrontEnd | None = None
) -> Alignment:
    """All of `speech`, by a system that may have seen only part of it, or none."""
    source = replace(system.alignment, speech=speech, states=(), labels=())
    source = source.through(front_end or source.front_end)
    return source.with_states(*run.cached("alignment", align, source, system.model))


def align(stage: Stage, source: Alignment, model: AcousticModel) -> tuple[Rows, Rows]:
    data, ids = source.aligner()(model), source.speech.features.ids
    failed = [name for name, length in zip(ids, data.lengths, strict=False) if not length]
    stage.record.notes += listing_note("left out of training: too short for the transcript", failed)
    return data.states, data.labels


def with_new_tree(
    run: Run, source: Alignment, num_states: int, word_position: bool = False
) -> Alignment:
    """The same alignments in the states of a new tree.

    It may ask about a phone's place in its word if told to, or if the source's tree does.
    """
    asks_places = word_position or source.hmm.tree.asks_places
    tree, states = run.cached("tree", tie_states, source, num_states, asks_places)
    return source.with_states(states, source.labels, tree)


def tie_states(
    stage: Stage, source: Alignment, num_states: int, asks_places: bool
) -> tuple[Tree, Rows]:
    contexts = Contexts.of(source.data, source.hmm.tree, asks_places)
    tree = grow_tree(contexts, num_states)
    if tree.num_states != num_states:
        note = f"{tree.num_states} states, the nearest to {num_states} that fits the data"
        stage.record.notes.append(f"the tree has {note}")
    return tree, contexts.in_states_of(tree).states
