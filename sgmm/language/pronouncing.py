"""Pronunciations for words that have none: from CMUdict, from their letters, or from eSpeak NG."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial

from sgmm.base.errors import InputError, check_choice
from sgmm.language import cmudict, espeak
from sgmm.language.formats.phones import ARPABET, STRESS_MARKS, ipa_segments
from sgmm.language.languages import base_language, lower
from sgmm.language.letter_to_sound import LetterToSound, Symbols
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.language.tags import is_tag, join_tags, without_tags

SOURCES = ("auto", "letters", "espeak", "none")
LETTER = re.compile(r".[\u0300-\u036f]*")  # with its accents
RARE = 10  # occurrences, below which an accented letter is trained with its plain form
EXAMPLES = 8000  # of a lexicon's entries, from which its spelling is learned
MAX_LETTERS = 40
IPA_PUNCTUATION = '/,.;?“”"'
# For a word in the IPA: how eSpeak may write a sound, in a language that lacks the plain symbol.
LIKE = {
    "a": "ɑ ɑː æ", "e": "ɛ eɪ", "i": "iː", "o": "ɔ ɔː oʊ", "u": "uː", "r": "ɹ ɾ ʁ", "ɑ": "ɑː a",
    "ɔ": "ɔː o", "ɛ": "e", "ɪ": "i", "ʊ": "u", "ə": "e", "ɹ": "r ɾ",
}  # fmt: skip

Source = Callable[[str], list[Symbols]]  # a word's pronunciations, in the source's own symbols


def choose_source(source: str, language: str | None) -> str:
    """`auto` is eSpeak NG where it is installed and knows the language."""
    check_choice("data.pronunciations", source, SOURCES)
    if source not in ("auto", "espeak"):
        return source
    if language and espeak.knows(language):
        return "espeak"
    if source == "auto":
        return "letters"
    if not espeak.is_installed():
        raise InputError("data.pronunciations=espeak needs eSpeak NG: pip install espeakng-loader")
    cause = f"has no language {language}" if language else "needs data.language"
    raise InputError(f"eSpeak NG {cause}; data.pronunciations=letters serves any alphabet")


def make_lexicon(words: Iterable[str], language: str | None, source: str = "auto") -> Lexicon:
    """A lexicon of the words of a spelled text, in the source's own symbols."""
    counts = Counter(filter(_is_sayable, words))
    pronounce = _source(choose_source(source, language), language)
    found = {word: pronounce(word) for word in sorted(counts)}
    uses: Counter[str] = Counter()
    for word, ways in found.items():
        uses.update(symbol for way in ways for symbol in way * min(counts[word], RARE))
    common = {symbol for symbol in uses if uses[symbol] >= RARE}
    names = {symbol: _nearest(symbol, common) or (symbol,) for symbol in uses}
    entries = {
        word: _entry(sum(map(names.__getitem__, way), ()) for way in ways)
        for word, ways in found.items()
    }
    return Lexicon({word: entry for word, entry in entries.items() if entry}, language)


def spelled_lexicon(words: Iterable[str], language: str | None, is_ipa: bool) -> Lexicon:
    """Of words as they are written: in the IPA, or else in a language that eSpeak NG knows."""
    if not is_ipa:
        pronounce = _source(choose_source("espeak", language), language)
        spelled = filter(_is_sayable, {*Lexicon({}, language).possible_words(words)})
        found = {word: _entry(pronounce(word)) for word in sorted(spelled)}
    else:
        bare = {word.strip(IPA_PUNCTUATION) for word in without_tags(join_tags(words))}
        found = {word: _entry([_phones_in(word)]) for word in sorted(bare)}
    return Lexicon({word: entry for word, entry in found.items() if entry}, language)


def _phones_in(word: str) -> Symbols:
    """Without stress. A tone's number goes with the sound before it."""
    phones: list[str] = []
    for each in ipa_segments(re.sub(f"[{STRESS_MARKS}=-]", " ", word.replace("'", "ʼ"))):
        if any(unicodedata.category(mark) in ("Ll", "Lu", "Lo") for mark in each):
            phones.append(each)
        elif phones and each.isalnum():
            phones[-1] += each
    return tuple(phones)


def fill_gaps(
    lexicon: Lexicon, words: Iterable[str], source: str = "auto", look_up: bool = True
) -> Lexicon:
    """The lexicon, with entries in its own phones for those of the spelled words that it lacks.

    For English in ARPAbet, a word is first looked up in CMUdict. Any other is guessed: how the
    lexicon's phones follow from letters, or from eSpeak's phones, is learned from its entries.
    Tags get no entry, nor do words in another script or with a sound that it lacks.
    """
    missing = sorted(filter(_is_sayable, {*words} - lexicon.pronunciations.keys()))
    if not missing or source == "none":
        return lexicon
    found = _cmudict_entries(lexicon, missing) if look_up else {}
    if len(found) < len(missing) and source not in lexicon.guessers:
        lexicon.guessers[source] = _guesser(lexicon, source)
    added = {
        word: entry
        for word in missing
        if (entry := found.get(word) or lexicon.guessers[source](word))
    }
    return replace(lexicon, pronunciations=lexicon.pronunciations | added)


def guessed_words(lexicon: Lexicon, filled: Lexicon) -> list[str]:
    """Those words that `fill_gaps` added to a lexicon and did not find in CMUdict."""
    added = sorted(filled.pronunciations.keys() - lexicon.pronunciations.keys())
    found = _cmudict_entries(lexicon, added) if added else {}
    return [word for word in added if word not in found]


def _cmudict_entries(lexicon: Lexicon, words: list[str]) -> dict[str, list[Pronunciation]]:
    if base_language(lexicon.language) not in ("en", "") or not cmudict.is_installed():
        return {}
    known = list(lexicon.pronunciations)[:: len(lexicon.pronunciations) // 500 + 1]
    known = list(filter(_is_sayable, known))
    used = {phone for word in known for phone in lexicon.pronunciations[word][0].phones}
    # B, D and F are also letters, so a vowel must show that these are ARPAbet.
    if not all(map(ARPABET.fullmatch, used)) or all(len(phone) == 1 for phone in used):
        return {}
    if not lexicon.language and 2 * sum(w.lower() in cmudict.entries() for w in known) < len(known):
        return {}
    found = {word: _entry(cmudict.look_up(word, lexicon.phones)) for word in words}
    return {word: entry for word, entry in found.items() if entry}


def _guesser(lexicon: Lexicon, source: str) -> Callable[[str], list[Pronunciation]]:
    known = sorted(filter(_is_sayable, lexicon.pronunciations))
    known = known[:: len(known) // EXAMPLES + 1]
    is_english = all(map(ARPABET.fullmatch, lexicon.phones)) and len(lexicon.phones) > 20
    language = lexicon.language or ("en" if is_english else None)
    pronounce = _source("letters", language)
    if not _is_written_by(lexicon, known, pronounce):
        pronounce = _source(choose_source(source, language), language)
    convert: Callable[[Symbols], Symbols] = tuple
    symbols = {*lexicon.phones}
    if not _is_written_by(lexicon, known, pronounce):
        pairs = [(word, way) for word in known for way in pronounce(word)[:1]]
        convert = rules = LetterToSound(
            [(way, each.phones) for word, way in pairs for each in lexicon.pronunciations[word][:2]]
        )
        symbols = rules.symbols
    scripts = _scripts("".join(known))

    def guess(word: str) -> list[Pronunciation]:
        written = pronounce(word)
        if espeak.is_phonetic(word, language):
            silent = {"ʔ"} - {*lexicon.phones}  # No other phone is near a glottal stop.
            written = [_in_symbols([x for x in way if x not in silent], symbols) for way in written]
        elif not _scripts(word) <= scripts:  # eSpeak would name its letters
            return []
        ways = ([_nearest(symbol, symbols) for symbol in way] for way in written)
        return _entry(convert(sum(way, ())) for way in ways if all(way))

    return guess


def letters(word: str, language: str | None) -> list[Symbols]:
    """The letters and vowel signs of a word. Korean syllables are taken apart."""
    text = re.sub("[가-힣]", lambda m: unicodedata.normalize("NFD", m[0]), lower(word, language))
    return [
        tuple(each for each in LETTER.findall(text) if unicodedata.category(each[0])[0] in "LM")
    ]


def _scripts(text: str) -> set[str]:
    alphabet = (mark for mark in {*text} if unicodedata.category(mark) in ("Lu", "Ll", "Lo"))
    return {unicodedata.name(letter, "").partition(" ")[0] for letter in alphabet}


def _source(name: str, language: str | None) -> Source:
    if name == "espeak" and language:
        return partial(espeak.pronunciations, language=language)
    return partial(letters, language=language)


def _is_sayable(word: str) -> bool:
    """A number that could not be spelled out is not."""
    has_letters = any(map(str.isalpha, word)) and not any(map(str.isdigit, word))
    return has_letters and len(word) <= MAX_LETTERS and not is_tag(word)


def _is_written_by(lexicon: Lexicon, words: list[str], pronounce: Source) -> bool:
    sample = words[:: len(words) // 100 + 1]
    same = [lexicon.pronunciations[word][0].phones in pronounce(word) for word in sample]
    return 4 * sum(same) > 3 * len(sample)


def _nearest(symbol: str, known: Collection[str]) -> Symbols:
    """The symbol if it is known; else its known parts: no accent, or a diphthong as two."""
    if symbol in known:
        return (symbol,)
    parts = [part for part in unicodedata.normalize("NFD", symbol) if part in known]
    return tuple(parts)


def _in_symbols(segments: list[str], known: Collection[str]) -> Symbols:
    """The IPA as a language writes it: a diphthong is one symbol, and r may be ɹ."""
    found: list[str] = []
    for each in segments:
        found.append(found.pop() + each if found and found[-1] + each in known else each)
    likes = ([each, each[0], *LIKE.get(each[0], "").split()] for each in found)
    return tuple(next(filter(known.__contains__, like), like[0]) for like in likes)


def _entry(ways: Iterable[Symbols]) -> list[Pronunciation]:
    return [Pronunciation(way) for way in sorted({*ways}) if way]
