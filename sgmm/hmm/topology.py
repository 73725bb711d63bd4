"""Phones and words as numbers. Every phone is three states from left to right."""

import math
from dataclasses import dataclass
from functools import cached_property

from sgmm.language.choices import is_choice, readings
from sgmm.language.formats.phones import SPECIAL_PHONES as SPECIAL_PHONES
from sgmm.language.lexicon import Lexicon

POSITIONS = 3
SILENCE, NOISE = 0, 1  # Neither depends on its neighbours.
EVEN_PAUSE = 0.5  # A pause is as likely as none, between words and at both ends.
SILENCE_COST = -math.log(EVEN_PAUSE)
# A phone's place in its word is these bits. In a graph of phones they lie above the phone's number.
FIRST, LAST = 1, 2
PLACES, PLACE_SHIFT = 4, 12

# A pronunciation's phones, and its cost as a negative log-probability.
Spelling = tuple[tuple[int, ...], float]


def with_place(phone: int, step: int, length: int) -> int:
    """A graph's label for the phone at this step of a word of `length` phones."""
    return phone | (FIRST * (step == 0) | LAST * (step == length - 1)) << PLACE_SHIFT


@dataclass(frozen=True)
class Vocabulary:
    """A lexicon in the numbers of a model's phones."""

    lexicon: Lexicon

    @cached_property
    def phones(self) -> list[str]:
        return SPECIAL_PHONES + [p for p in self.lexicon.phones if p not in SPECIAL_PHONES]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {phone: number for number, phone in enumerate(self.phones)}

    def with_lexicon(self, lexicon: Lexicon) -> "Vocabulary":
        """Other words, in these phones and with their numbers."""
        other = Vocabulary(lexicon)
        vars(other)["phones"] = self.phones
        return other

    def spellings(self, word: str) -> list[Spelling]:
        """The word's pronunciations; the noise phone for a word that the lexicon lacks.

        A choice has one for each of its readings, from their words' first pronunciations.
        """
        if word not in self._spelled:
            self._spelled[word] = self._spell(word)
        return self._spelled[word]

    @cached_property
    def _spelled(self) -> dict[str, list[Spelling]]:
        return {}

    def _spell(self, word: str) -> list[Spelling]:
        if is_choice(word):
            ways = ([self.spellings(each)[0][0] for each in way] for way in readings(word))
            return [(sum(way, ()), 0.0) for way in ways]
        return [
            (tuple(self._numbers[phone] for phone in each.phones), -math.log(each.probability))
            for each in self.lexicon.pronunciations.get(word, [])
        ] or [((NOISE,), 0.0)]
