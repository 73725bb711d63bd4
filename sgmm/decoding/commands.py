"""A grammar as a bigram, so that the search for any other words serves for commands too.

Each arc of the grammar is a word of its own, a copy, which only the arcs from its target may
follow. So a path's words alone say which slots were filled. One more word stands for all other
sound, and commands begin and end wherever the model backs off to that.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sgmm.base.errors import InputError
from sgmm.hmm.packed_lexicon import copy_of
from sgmm.language.grammar import TOO_LARGE, Arc, Meaning
from sgmm.language.language_model import END_NUMBER, MARKS, NEVER, NgramModel, Table

OTHER = copy_of("", 0)
USUAL_SENSITIVITY = 0.5
LEAVING_COST = 4.0  # of a command that was begun, as a negative natural logarithm
UNFINISHED = 0.5  # Where a word may end a command, going on with it is so much less likely.
DECOY_SHARE = 0.3  # of the chance that a listed word has
MOST_BIGRAMS = 5_000_000
# The seconds that must follow a command: a keyword, any other, and one that may yet go on.
KEYWORD_WAIT, USUAL_WAIT, LONG_WAIT = 0.08, 0.8, 1.2


class Role(NamedTuple):
    """What a copy of a word does."""

    is_first: bool
    wait: float  # seconds; 0 unless it ends a command
    meaning: Meaning


@dataclass(frozen=True)
class Commands:
    roles: Mapping[str, Role]  # by copy
    sensitivity: float = USUAL_SENSITIVITY
    # Cepstra leave the right state about twice as far behind the best as a network's frames do.
    leniency: float = 2.0

    def __post_init__(self) -> None:
        if isinstance(self.sensitivity, bool) or not 0 <= self.sensitivity <= 1:
            raise InputError(f"sensitivity must be from 0 to 1, not {self.sensitivity}")

    @property
    def summary(self) -> str:
        ends = {role.meaning for role in self.roles.values() if role.wait}
        keywords, intents = ({x.intent for x in ends if x.is_keyword == kind} for kind in (1, 0))
        return f"commands: {len(intents):,}, keywords: {len(keywords):,}, at {self.sensitivity:g}"

    @property
    def least_confidence(self) -> float:
        return 1 - self.sensitivity if self.sensitivity else 2.0  # which none has

    @property
    def needs_waking(self) -> bool:
        """With both keywords and other commands, these count only after one of those."""
        return len({x.meaning.is_keyword for x in self.roles.values() if x.wait}) > 1

    def begun(self, copies: Sequence[str]) -> Iterator[slice]:
        """For each of a path's words, its command up to there. Other sound and decoys have none."""
        first = len(copies)
        for place, role in enumerate(map(self.roles.get, copies)):
            if role is None or role.meaning.is_decoy:
                first = len(copies)
            elif role.is_first:
                first = place
            yield slice(min(first, place + 1), place + 1)

    def spans(self, copies: Sequence[str]) -> list[slice]:
        """The whole commands among a path's words."""
        return [x for x in self.begun(copies) if copies[x] and self.roles[copies[x][-1]].wait]

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Commands":
        roles = {
            copy: Role(is_first, wait, Meaning(tuple(map(tuple, slots)), *rest))
            for copy, (is_first, wait, (slots, *rest)) in stored["roles"].items()
        }
        return cls(roles, stored["sensitivity"], stored["leniency"])


def command_model(states: Sequence[Sequence[Arc]]) -> tuple[NgramModel, dict[str, Role]]:
    """The bigram of a `word_graph`, and each copy's role. A state's words are equally likely."""
    numbers: dict[tuple[str, int, Role], int] = {}
    copies, chances = [], []  # for each state, of its arcs
    for state, arcs in enumerate(states, 1):
        listed = [arc for arc in arcs if not arc.meaning.is_decoy]
        ending, going_on = ({x.word for x in listed if bool(x.target) == on} for on in (0, 1))
        keys = [(x.word, x.target, _role(x, state == len(states), going_on)) for x in arcs]
        own = [numbers.setdefault(key, len(MARKS) + 1 + len(numbers)) for key in keys]
        shares = [_share(arc, ending) for arc in arcs]
        copies.append(np.array(own, np.int32))
        chances.append(np.log10(np.array(shares) / max(1, len(ending | going_on))))
    targets = [target for _, target, _ in numbers]
    sizes = [len(copies[target]) for target in targets]
    if sum(sizes) > MOST_BIGRAMS:
        raise InputError(TOO_LARGE)
    words = [*MARKS, OTHER, *(copy_of(key[0], number) for key, number in numbers.items())]
    alone = np.full(len(words), NEVER)
    alone[[END_NUMBER, len(MARKS)]], alone[copies[-1]] = 0.0, chances[-1]
    leaving = np.append([0.0] * (len(MARKS) + 1), -LEAVING_COST / math.log(10) * np.sign(targets))
    pairs = np.repeat([*numbers.values()], sizes), np.concatenate([copies[x] for x in targets])
    tables = [
        Table(np.arange(len(words), dtype=np.int32)[:, None], alone, leaving),
        Table(
            np.column_stack(pairs), np.concatenate([chances[x] for x in targets]), 0.0 * pairs[0]
        ),
    ]
    roles = {words[number]: role for (*_, role), number in numbers.items()}
    return NgramModel.of(words, tables, words), roles


def _share(arc: Arc, ending: set[str]) -> float:
    if arc.meaning.is_decoy:
        return DECOY_SHARE
    return UNFINISHED if arc.target and arc.word in ending else 1.0


def _role(arc: Arc, is_first: bool, going_on: set[str]) -> Role:
    usual = KEYWORD_WAIT if arc.meaning.is_keyword else USUAL_WAIT
    wait = LONG_WAIT if arc.word in going_on else usual
    return Role(is_first, 0 if arc.target or arc.meaning.is_decoy else wait, arc.meaning)
