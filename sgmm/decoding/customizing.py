"""Giving a recognizer other words: a language model, text, commands or pronunciations."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, product
from os import PathLike
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import fields, read_lines
from sgmm.decoding.commands import Commands, command_model
from sgmm.decoding.graphs import Graph, NgramGraph
from sgmm.hmm.packed_lexicon import word_of
from sgmm.hmm.topology import Vocabulary
from sgmm.language.formats.arpa import read_arpa
from sgmm.language.formats.lexicon import read_lexicon
from sgmm.language.formats.phones import has_stress
from sgmm.language.formats.templates import read_grammar
from sgmm.language.grammar import Pieces, with_decoys, word_graph
from sgmm.language.language_model import MARKS, NgramModel, estimate_ngrams
from sgmm.language.languages import lower, upper
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.language.phone_map import phone_map
from sgmm.language.pronouncing import fill_gaps, guessed_words
from sgmm.language.tags import is_tag, without_tags
from sgmm.language.verbalizing import spoken_parts

File = str | PathLike[str]
Sentences = File | Iterable[str]  # a file with one on each line, or the sentences themselves

NEW_WORD_PROBABILITY = 1e-4  # or that of the average word, if greater
NEW_WORDS_SHARE = 0.1  # the most that they take together
SHARP = 1.1  # the leniency for a network's frames
FEWEST_PHONES = 6  # of a keyword that other speech seldom sets off
SINGLE_NUMBERS = *range(20), *range(20, 101, 10)
COMMENT = re.compile(r"^\s*(#(?!\d)|;|//).*|\s(#|//)(\s.*|$)")
# What grammars write for slots, choices and optional words.
TEMPLATE = re.compile(r"\{.*?\}|\[.*?\]|<.*?>|\(.*?\)|\$[^\W\d]\w*|[][{}()|*]")


@dataclass
class Customizer:
    """Makes graphs for one recognizer's phones. What it decides is noted in `findings`."""

    vocabulary: Vocabulary
    graph: Graph
    encoding: str | None = None
    findings: Findings = field(default_factory=Findings)

    def __post_init__(self) -> None:
        self.lexicon, self.phones = self.vocabulary.lexicon, self.vocabulary.phones
        self.given: list[str] = []  # words whose pronunciations were added

    def add_pronunciations(self, file: File) -> None:
        entries, added = dict(self.lexicon.pronunciations), self._read_lexicon(Path(file))
        for word, more in added.items():
            entries[word] = _merged(entries.get(word, []), more)
        self.lexicon = replace(self.lexicon, pronunciations=entries)
        self.given = [word for word in added if not is_tag(word)]

    def replace_pronunciations(self, file: File) -> None:
        self.lexicon = replace(self.lexicon, pronunciations=self._read_lexicon(Path(file)))
        known = self.vocabulary.lexicon.pronunciations
        self.given = [w for w in self.lexicon.pronunciations if w not in known and not is_tag(w)]

    def from_arpa(self, file: File) -> NgramGraph:
        return self._graph(read_arpa(Path(file), self.lexicon, self.encoding, self.findings))

    def from_text(self, text: Sentences) -> NgramGraph:
        path, lines = self._lines(text)
        sentences = self._spell(lines, path)
        known = self.lexicon.pronunciations
        unknown = Counter(word for each in sentences.values() for word in each if word not in known)
        what = f"{path or 'the text'}: words left out, not being in the lexicon"
        self.findings.note_all(what, [word for word, _ in unknown.most_common()])
        kept = [[word for word in each if word in known] for each in sentences.values()]
        if not any(kept):
            raise InputError("no word of the text is in the lexicon", path)
        return self._graph(estimate_ngrams(filter(None, kept)))

    def from_commands(
        self,
        grammar: File | None,
        phrases: Sentences | None,
        keywords: Sentences | None,
        is_sharp: bool,
    ) -> NgramGraph:
        pieces, starts, path = Pieces(), [], None if grammar is None else Path(grammar)
        if path:
            starts += [read_grammar(path, pieces, self._readings, self.encoding, self.findings)]
        if phrases is not None:
            starts += [pieces.sentence(words, name) for name, words in self._listed(phrases)]
        for name, words in [] if keywords is None else self._listed(keywords):
            starts += [pieces.sentence(words, name, is_keyword=True)]
            if sum(len(self.lexicon.pronunciations[x][0].phones) for x in words) < FEWEST_PHONES:
                cause = f"has under {FEWEST_PHONES} sounds, which is too short to be reliable"
                self.findings.notes.append(f"the keyword {name!r} {cause}")
        try:
            states = word_graph(pieces, pieces.any_of(starts), cache(self._spoken))
            words = [*dict.fromkeys(arc.word for arcs in states for arc in arcs)]
            self._check_known(self._with_guesses(words))
            model, roles = command_model(with_decoys(states, self._numbers()))
        except InputError as error:
            raise InputError(error.cause, path) from None
        leniency = SHARP if is_sharp else Commands.leniency
        return self._graph(model, Commands(roles, leniency=leniency))

    def _spoken(self, written: str) -> list[str]:
        return without_tags(self.lexicon.spell_all([written]))

    def _numbers(self) -> dict[str, tuple[str, ...]]:
        """The phones of those that the language says in one word."""
        ways = chain.from_iterable(self._readings(str(number)) for number in SINGLE_NUMBERS)
        known = self.lexicon.pronunciations
        single = (words[0] for words in map(self._spoken, ways) if len(words) == 1)
        return {word: known[word][0].phones for word in single if word in known}

    def _readings(self, number: str) -> list[str]:
        parts = spoken_parts(number, self.lexicon.language) if self.lexicon.language else [[number]]
        return [" ".join(way) for way in product(*parts)]

    def _listed(self, source: Sentences) -> list[tuple[str, list[str]]]:
        """Each phrase or keyword as it is written, without its comment, and its words."""
        path, lines = self._lines(source)
        lines = {number: COMMENT.sub("", text) for number, text in lines.items()}
        sounds = {*self.lexicon.pronunciations, *MARKS, "<unk>", "[noise]"}
        for number, text in lines.items():
            if marks := [x for x in TEMPLATE.findall(text) if sounds.isdisjoint((x, x.lower()))]:
                cause = f"{marks[0]} is not a word: for slots and choices, give a grammar"
                raise InputError(cause, path, number if path else None)
        sentences = self._spell(lines, path)
        for number, words in sentences.items():
            self._check_known(words, path, number if path else None)
        names = {
            (*words,): " ".join(fields(lines[at])) for at, words in reversed(sentences.items())
        }
        return [(name, [*words]) for words, name in names.items()]

    def _check_known(
        self, words: list[str], path: Path | None = None, line: int | None = None
    ) -> None:
        if unknown := [word for word in words if word not in self.lexicon.pronunciations]:
            cause = f"{unknown[0]!r} is not in the lexicon: give its phones with lexicon="
            raise InputError(cause, path, line)

    def from_own_model(self, add_words: bool) -> NgramGraph:
        """With `add_words`, a given word that the n-grams lack gets a unigram."""
        if not isinstance(self.graph, NgramGraph):
            raise InputError(
                "this recognizer's language model is built into a graph of format 1, "
                "so new words need a language model too"
            )
        model = self.graph.language_model()
        new = sorted({*self.given} - {*model.words})
        if new and add_words and not self.graph.commands:
            usual = max(NEW_WORD_PROBABILITY, 1 / len(model.words))
            probability = min(usual, NEW_WORDS_SHARE / len(new))
            model = model.with_words(model.words + new, math.log10(probability))
        return self._graph(model, self.graph.commands)

    def _graph(self, model: NgramModel, commands: Commands | None = None) -> NgramGraph:
        what = "words of the lexicon that cannot be recognised, not being in the language model"
        self.findings.note_all(what, sorted({*self.given} - {*map(word_of, model.words)}))
        return NgramGraph.of(self.lexicon, self.phones, model, commands, self.graph.pauses)

    def _read_lexicon(self, path: Path) -> dict[str, list[Pronunciation]]:
        """In the recognizer's spelling and letter case."""
        read = read_lexicon(
            path, self.encoding, self.findings, has_stress(self.phones), self.phones
        )
        if not {*read.phones} <= {*self.phones}:
            read = self._in_own_phones(read, path)
        own, entries = self.lexicon, dict[str, list[Pronunciation]]()
        is_upper = all(word == word.upper() or is_tag(word) for word in own.pronunciations)
        is_lower = all(word == word.lower() or is_tag(word) for word in own.pronunciations)
        for word, spoken in read.pronunciations.items():
            if (is_upper or is_lower) and not is_tag(word):
                found = (upper if is_upper else lower)(word, own.language)
            elif (found := own.find(word) or word) in read.pronunciations:
                found = word  # The file itself tells the two apart.
            entries[found] = _merged(entries[found], spoken) if found in entries else spoken
        return entries

    def _in_own_phones(self, lexicon: Lexicon, path: Path) -> Lexicon:
        """Each phone of another language becomes the nearest."""
        try:
            lent = phone_map(lexicon.phones, self.phones)
        except InputError as error:
            raise InputError(error.cause, path) from None
        pairs = [f"{x} as {' '.join(own)}" for x, own in lent.items() if own != (x,)]
        self.findings.note_all("phones borrowed", pairs, path)

        def mapped(way: Pronunciation) -> Pronunciation:
            return replace(
                way, phones=tuple(x for each in way.phones for x in lent.get(each, [each]))
            )

        entries = lexicon.pronunciations
        return Lexicon({word: _merged([], [*map(mapped, entries[word])]) for word in entries})

    def _lines(self, source: Sentences) -> tuple[Path | None, dict[int, str]]:
        if isinstance(source, str | PathLike):
            return Path(source), dict(read_lines(Path(source), self.encoding, self.findings))
        return None, dict(enumerate(source, 1))

    def _spell(self, lines: dict[int, str], path: Path | None) -> dict[int, list[str]]:
        """The words of each line."""
        written = {number: fields(text) for number, text in lines.items()}
        self.findings.notes += self.lexicon.doubts(chain(*written.values()))
        spelled = {n: without_tags(self.lexicon.spell_all(each)) for n, each in written.items()}
        if not any(spelled.values()):
            raise InputError("there are no words to make a language model of", path)
        self._with_guesses([*chain(*spelled.values())])
        return {number: words for number, words in spelled.items() if words}

    def _with_guesses(self, words: list[str]) -> list[str]:
        """These words, once the lexicon has all of them that can be guessed."""
        known, self.lexicon = self.lexicon, fill_gaps(self.lexicon, words)
        guesses = [
            f"{word} as {' '.join(self.lexicon.pronunciations[word][0].phones)}"
            for word in guessed_words(known, self.lexicon)
        ]
        self.findings.note_all("pronunciations guessed, which lexicon= can give", guesses)
        return words


def _merged(old: list[Pronunciation], new: list[Pronunciation]) -> list[Pronunciation]:
    by_phones = {each.phones: each for each in (*old, *new)}
    return [by_phones[phones] for phones in sorted(by_phones)]
