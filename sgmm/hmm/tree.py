"""State tying: one decision tree for each phone and state position."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sgmm.hmm.topology import POSITIONS, SILENCE
from sgmm.ops.cpu.compiling import kernel

# What a node asks about: a neighbour, or the phone's place in its word.
LEFT, RIGHT, PLACE, LEAF = 0, 1, 2, -1


@kernel
def find_state(
    nodes: np.ndarray, questions: np.ndarray, root: int, left: int, right: int, place: int = 0
) -> int:
    """The tied state of a monophone state `root`, between these phones and at this place."""
    node = root
    while nodes[node, 0] != LEAF:
        side, question = nodes[node, 0], nodes[node, 1]
        if side == PLACE:
            is_yes = question >> place & 1 == 1
        else:
            is_yes = questions[question, left if side == LEFT else right]
        node = nodes[node, 2] if is_yes else nodes[node, 3]
    return nodes[node, 1]


@kernel
def _find_states(nodes: np.ndarray, questions: np.ndarray, contexts: np.ndarray) -> np.ndarray:
    states = np.empty(len(contexts), np.int32)
    for row in range(len(contexts)):
        root, left, right = contexts[row, 0], contexts[row, 1], contexts[row, 2]
        states[row] = find_state(nodes, questions, root, left, right, contexts[row, 3])
    return states


@dataclass(frozen=True, eq=False)
class Tree:
    """Node 3 p + k is the root for position k of phone p, and that is its monophone state.

    States are numbered root by root, and a node's children come after it. A question
    about a neighbour is a row of `questions`; one about the place has a bit for each place.
    """

    nodes: np.ndarray  # [N, 4] int32: side, question, yes, no; or LEAF, state, 0, 0
    questions: np.ndarray  # [Q, P] bool: sets of phones

    @classmethod
    def monophones(cls, num_phones: int) -> "Tree":
        nodes = np.zeros((POSITIONS * num_phones, 4), np.int32)
        nodes[:, 0], nodes[:, 1] = LEAF, np.arange(len(nodes))
        return cls(nodes, np.zeros((1, num_phones), bool))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Tree)
            and np.array_equal(self.nodes, other.nodes)
            and np.array_equal(self.questions, other.questions)
        )

    @property
    def num_phones(self) -> int:
        return self.questions.shape[1]

    @property
    def num_states(self) -> int:
        return len(self.monophone_states)

    @cached_property
    def asks_places(self) -> bool:
        return bool((self.nodes[:, 0] == PLACE).any())

    @cached_property
    def asks_neighbours(self) -> np.ndarray:
        """Whether each phone's states [P] depend on the phones beside it."""
        askers = self.roots[np.isin(self.nodes[:, 0], (LEFT, RIGHT))] // POSITIONS
        return np.bincount(askers, minlength=self.num_phones) > 0

    @cached_property
    def roots(self) -> np.ndarray:
        """The root [N] above each node."""
        roots, inner = np.arange(len(self.nodes)), np.flatnonzero(self.nodes[:, 0] != LEAF)
        roots[self.nodes[inner, 2:]] = inner[:, None]
        while (roots != roots[roots]).any():
            roots = roots[roots]
        return roots

    @cached_property
    def monophone_states(self) -> np.ndarray:
        """The monophone state [S] of each tied state."""
        return np.sort(self.roots[self.nodes[:, 0] == LEAF])

    @cached_property
    def phones(self) -> np.ndarray:
        """The phone [S] of each tied state."""
        return self.monophone_states // POSITIONS

    def states_of(self, phone: int) -> np.ndarray:
        return np.flatnonzero(self.phones == phone)

    @property
    def silence_states(self) -> np.ndarray:
        return self.states_of(SILENCE)

    @cached_property
    def left_classes(self) -> np.ndarray:
        """[phone, left]: the first left neighbour that the phone's trees cannot tell from it."""
        classes = np.zeros((self.num_phones, self.num_phones), np.int64)
        for phone in range(self.num_phones):
            asked = self.nodes[(self.roots // POSITIONS == phone) & (self.nodes[:, 0] == LEFT), 1]
            answers = self.questions[asked].T
            classes[phone] = (answers[:, None] == answers).all(2).argmax(1)
        return classes

    def phone_starts(self, states: np.ndarray) -> np.ndarray:
        """Which frames [T] of an alignment begin a phone."""
        return np.diff(self.monophone_states[states] % POSITIONS, prepend=POSITIONS) < 0

    def contexts(self, states: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        """The monophone state, left and right phones, and place [T, 4] of an alignment's states.

        `places` has one for each phone. With none, every phone counts as inside a word.
        """
        roots, starts = self.monophone_states[states], self.phone_starts(states)
        phones = np.concatenate([[SILENCE], roots[starts] // POSITIONS, [SILENCE]])
        step = starts.cumsum()
        own = np.zeros_like(step) if places is None else places[step - 1]
        return np.stack([roots, phones[step - 1], phones[step + 1], own], 1)

    def find(self, contexts: np.ndarray) -> np.ndarray:
        """The tied state [C] of each row of `contexts` [C, 4]."""
        return _find_states(self.nodes, self.questions, np.ascontiguousarray(contexts))

    def convert(
        self, states: np.ndarray, source: "Tree", places: np.ndarray | None = None
    ) -> np.ndarray:
        """An alignment made with the tree `source`, in this tree's states."""
        return self.find(source.contexts(states, places))
