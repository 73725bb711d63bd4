"""Pronunciation lexicons, and the spelling of transcripts by them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from sgmm.base.findings import Findings
from sgmm.base.text import normalize_word
from sgmm.language.choices import OR, Words, all_words, choice_of, is_choice, readings, usual_words
from sgmm.language.languages import lower, upper
from sgmm.language.tags import TAG, is_tag, join_tags
from sgmm.language.verbalizing import read_together, spoken_parts

NOT_WORDS = {"<s>", "</s>", "<eps>"}
HYPHENS = "-‐‑"
BREAK = re.compile(r"[][–—―…;!?¡¿/(){}<>«»“”„\"，。、]+|--+|\.\.+|(?<!\d)[,:]|[,:](?!\d)")
MAX_JOINTS = 8  # hyphens and apostrophes at which one word may be split


@dataclass(frozen=True)
class Pronunciation:
    phones: tuple[str, ...]
    probability: float = 1.0


@dataclass(frozen=True)
class Lexicon:
    pronunciations: dict[str, list[Pronunciation]]
    language: str | None = None  # which decides letter case, and how numbers are said

    @cached_property
    def phones(self) -> list[str]:
        entries = self.pronunciations.values()
        return sorted({phone for entry in entries for each in entry for phone in each.phones})

    @cached_property
    def guessers(self) -> dict[str, Callable[[str], list[Pronunciation]]]:
        """Where `fill_gaps` keeps what it has learned of this lexicon, which takes seconds."""
        return {}

    def find(self, word: str) -> str | None:
        """The entry for a word: as written, else in another letter case, else folded (ß as ss)."""
        word = normalize_word(word)
        if word in self.pronunciations:
            return word
        simple, (by_lower_case, by_folded) = lower(word, self.language), self._indices
        return by_lower_case.get(simple) or by_folded.get(_fold(simple)) or self._as_turkish(word)

    def spell_all(self, words: Iterable[str]) -> Words:
        """A transcript in this spelling, without sentence marks and lone punctuation.

        Each number and symbol is in its most usual reading.
        """
        return usual_words(self._items(words))

    def spell_choices(self, words: Iterable[str]) -> Words:
        """The same, with a choice (see `choices`) wherever this lexicon has several readings."""
        return tuple(each for item in self._items(words) for each in self._sayable(item))

    def possible_words(self, words: Iterable[str]) -> Words:
        """The words of every reading of a transcript, whether or not this lexicon has them."""
        return all_words(self._items(words))

    def doubts(self, words: Iterable[str]) -> list[str]:
        """Notes on the words of a transcript, as written, whose spelling took a guess."""
        findings, cases, numbers = Findings(), [], []
        for word in dict.fromkeys(map(_strip_punctuation, words)):
            found, rival = self.find(word), self._as_turkish(normalize_word(word))
            if rival and found not in (rival, normalize_word(word)):
                cases.append(f"{word} as {found} and not {rival}")
            if word and not found and not is_tag(word) and self._spoken(word):
                items = self.spell_choices([word])
                others = " or the like" if any(map(is_choice, items)) else ""
                numbers.append(f"{word} as {' '.join(usual_words(items))}{others}")
        findings.note_all("ambiguous letter case, which data.language settles", cases)
        findings.note_all("numbers spelled out", numbers)
        return findings.notes

    def _items(self, words: Iterable[str]) -> list[str]:
        items: list[str] = []
        for are_choices, run in groupby(words, is_choice):
            if are_choices:  # as another lexicon spelled them
                items += [item for each in run for item in self._choice(each.split(OR))]
            else:
                tokens = read_together(join_tags(run), self.language, self.pronunciations)
                items += self._items_in(tokens)
        return items

    def _sayable(self, item: str) -> Words:
        """Without the readings that need unknown words; the usual one, if all do."""
        if not is_choice(item):
            return (item,)
        ways = readings(item)
        known = [way for way in ways if all(word in self.pronunciations for word in way)]
        return choice_of(known or ways[:1])

    def _items_of(self, token: str) -> list[str]:
        if token in self.pronunciations:
            return [token]
        if token.lower() in NOT_WORDS:
            return []
        if (word := self.find(token)) or is_tag(token):
            return [word or self._in_own_case(token)]
        if TAG.search(token):
            return self._items_in(TAG.sub(r" \g<0> ", token).split())
        bare = _strip_punctuation(word := normalize_word(token))
        if found := self.find(_strip_punctuation(word, keep="'")) or self.find(bare):
            return [found]
        if parts := self._spoken(token):
            return [item for phrases in parts for item in self._choice(phrases)]
        if (pieces := BREAK.sub(" ", token).split()) != [token]:
            return self._items_in(pieces)
        return (self._parts(bare) or [self._in_own_case(bare)]) if bare else []

    def _items_in(self, tokens: Iterable[str]) -> list[str]:
        return [item for token in tokens for item in self._items_of(token)]

    def _spoken(self, token: str) -> list[list[str]]:
        """The readings of each part of a token; nothing if it holds no number or symbol."""
        parts = spoken_parts(token, self.language) if self.language else [[token]]
        return [] if parts == [[token]] else parts

    def _choice(self, phrases: list[str]) -> Words:
        ways = [tuple(self._items_in(phrase.split())) for phrase in phrases]
        return ways[0] if len(ways) == 1 else choice_of(ways)

    def _parts(self, word: str) -> list[str] | None:
        """The fewest entries that make up a word, cut at hyphens and beside apostrophes."""
        joints = [place for place, mark in enumerate(word) if mark in HYPHENS + "'ʼ"]
        if not 0 < len(joints) <= MAX_JOINTS:
            return None
        best: dict[int, list[str]] = {0: []}
        for end in sorted({len(word), *joints, *(place + 1 for place in joints)}):
            ways = [
                [*parts, found]
                for start, parts in best.items()
                if (found := self.find(word[start:end]))
            ]
            if end - 1 in best and word[end - 1 : end] in HYPHENS:
                ways.append(best[end - 1])
            if ways:
                best[end] = min(ways, key=len)
        return best.get(len(word))

    def _as_turkish(self, word: str) -> str | None:
        """With no language given, the entry that the word would be where I goes with ı."""
        if self.language or not self._has_turkish_letters and "İ" not in word and "ı" not in word:
            return None
        return self._by_turkish_case.get(lower(word, "tr"))

    @cached_property
    def _indices(self) -> tuple[dict[str, str], dict[str, str]]:
        """By lower case, and folded. Of entries that differ only in case, the lower sorts last."""
        words = sorted(self.pronunciations)
        by_lower_case = {lower(word, self.language): word for word in words}
        return by_lower_case, {_fold(lower(x, self.language)): x for x in words}

    @cached_property
    def _by_turkish_case(self) -> dict[str, str]:
        return {lower(word, "tr"): word for word in sorted(self.pronunciations)}

    @cached_property
    def _has_turkish_letters(self) -> bool:
        return any("ı" in word or "İ" in word for word in self.pronunciations)

    @cached_property
    def _is_upper_case(self) -> bool:
        return 2 * sum(word.isupper() for word in self.pronunciations) > len(self.pronunciations)

    def _in_own_case(self, word: str) -> str:
        return normalize_word((upper if self._is_upper_case else lower)(word, self.language))


def _fold(word: str) -> str:
    return word if word.isascii() else normalize_word(word.casefold().replace("ʼ", "'"))


def _strip_punctuation(word: str, keep: str = "") -> str:
    marks = {mark for mark in word if unicodedata.category(mark)[0] == "P"}
    return word.strip("".join(marks - set(keep + "%&@#")))  # those four are spoken
