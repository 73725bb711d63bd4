"""Commands as a graph of words: what may be said, and which slots each way of saying it fills.

Templates are first a graph of pieces of text, since "light[s]" cuts a word in two. That is made
deterministic and minimal, so its size follows the templates and not the sentences that they allow.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from functools import cache
from itertools import groupby, permutations
from typing import NamedTuple

from sgmm.base.errors import InputError

END = 0  # the node, and the state, at which every command ends
MOST_PIECES, MOST_STEPS = 300_000, 2_000_000
ALIKE = 0.65  # the share of their phones that two words have in common
TOO_LARGE = "the grammar is too large: shorten its lists, ranges or permutations"


class Meaning(NamedTuple):
    """What a word settles: the slots whose values end with it, and at the last the intent."""

    slots: tuple[tuple[str, str], ...] = ()  # each one's name, and its value as JSON
    intent: str | None = None
    is_keyword: bool = False
    is_decoy: bool = False  # It is heard only so that it is not taken for a listed word.

    def then(self, other: "Meaning") -> "Meaning":
        return other._replace(slots=self.slots + other.slots) if self.intent is None else self


class Arc(NamedTuple):
    word: str
    meaning: Meaning
    target: int


@dataclass
class Pieces:
    """A graph that is built from its end: each call takes the node that follows, and gives one."""

    nodes: list[tuple[str | Meaning, tuple[int, ...]]] = field(default_factory=lambda: [("", ())])
    numbers: dict[tuple[str | Meaning, tuple[int, ...]], int] = field(default_factory=dict)

    def node(self, piece: str | Meaning, *after: int) -> int:
        """A piece is a space, text with no space, a meaning, or "" to choose among `after`."""
        if (piece, after) not in self.numbers:
            if len(self.nodes) == MOST_PIECES:
                raise InputError(TOO_LARGE)
            self.numbers[piece, after] = len(self.nodes)
            self.nodes.append((piece, after))
        return self.numbers[piece, after]

    def text(self, text: str, after: int) -> int:
        for piece in reversed(re.findall(r"\S+|\s+", text)):
            after = self.node(piece.strip() or " ", after)
        return after

    def any_of(self, nodes: Iterable[int]) -> int:
        return self.node("", *nodes)

    def sentence(self, words: Sequence[str], intent: str = "", is_keyword: bool = False) -> int:
        """A phrase or a keyword, which is its own intent."""
        text = " ".join(words)
        return self.text(text, self.node(Meaning((), intent or text, is_keyword), END))


def word_graph(
    pieces: Pieces, start: int, spell: Callable[[str], Sequence[str]]
) -> list[tuple[Arc, ...]]:
    """Each state's arcs. The last state is the start. `spell` gives the words of a written one."""
    states: dict[tuple[Arc, ...], int] = {(): END}
    steps = iter(range(MOST_STEPS))

    @cache
    def words_from(first: int) -> list[tuple[tuple[str, ...], Meaning, int]]:
        """Each next written word, with its meaning and the node at which the one after begins."""
        found, seen, waiting = [], set(), [(first, "", Meaning(), False)]
        while waiting:
            node, word, meaning, has_ended = step = waiting.pop()
            if next(steps, None) is None:
                raise InputError(TOO_LARGE)
            if step in seen:
                continue
            seen.add(step)
            piece, after = pieces.nodes[node]
            if isinstance(piece, Meaning):
                meaning = meaning.then(piece)
            elif node == END or has_ended and piece.strip():
                found.append(((*spell(word),) if word else (), meaning, node))
                continue
            elif piece == " ":
                has_ended = bool(word)
            elif piece:
                word += piece
            waiting += [(each, word, meaning, has_ended) for each in after]
        return found

    @cache
    def spoken_from(first: int) -> list[tuple[tuple[str, ...], Meaning, int]]:
        """The same, where what is not spoken, such as a comma, goes with its neighbour."""
        found = []
        for words, meaning, node in words_from(first):
            later = spoken_from(node) if node != END else []
            if words or node == END:
                endings = [((), each, END) for own, each, _ in later if not own]
                found += [(words, meaning.then(each), END) for _, each, _ in endings]
                found += [(words, meaning, node)] * (node == END or len(endings) < len(later))
            else:
                found += [(own, meaning.then(each), after) for own, each, after in later]
        return found

    @cache
    def state_of(nodes: frozenset[int]) -> int:
        ways = sorted({x for node in nodes for x in spoken_from(node) if x[0]}, key=repr)
        arcs = []
        for ((*earlier, last), meaning), own in groupby(ways, lambda way: way[:2]):
            arc = Arc(last, meaning, state_of(frozenset(node for *_, node in own)))
            for word in reversed(earlier):
                arc = Arc(word, Meaning(), states.setdefault((arc,), len(states)))
            arcs.append(arc)
        return states.setdefault((*arcs,), len(states))

    try:
        first = state_of(frozenset([start]))
    except RecursionError:
        raise InputError("a sentence of the grammar is too long") from None
    if first == END:
        raise InputError("there are no words to listen for")
    return [*states, [*states][first]]  # A copy, so that no arc leads back to the start.


def with_decoys(
    states: Sequence[Sequence[Arc]], numbers: Mapping[str, Sequence[str]]
) -> list[tuple[Arc, ...]]:
    """Beside each number, the unlisted ones that sound like it. `numbers` gives each one's phones.

    A command with "light" for "lights" is still meant. One with "ninety" for "nineteen" is not.
    """
    pairs = permutations(numbers, 2)
    alike = [
        (a, b) for a, b in pairs if SequenceMatcher(None, numbers[a], numbers[b]).ratio() > ALIKE
    ]

    def decoys(arcs: Sequence[Arc]) -> list[Arc]:
        targets = {arc.word: arc.target for arc in arcs}
        found = {b: targets[a] for a, b in alike if a in targets and b not in targets}
        return [Arc(word, Meaning(is_decoy=True), target) for word, target in found.items()]

    return [(*arcs, *decoys(arcs)) for arcs in states]
