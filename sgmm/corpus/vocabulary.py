"""A corpus's lexicon: read or made, with its gaps filled, and checked against the text."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.corpus.layouts.base import Layout, Request, user_path
from sgmm.corpus.types import Corpus, Utterance
from sgmm.language.formats.arpa import arpa_words
from sgmm.language.formats.lexicon import english_lexicon, read_lexicon
from sgmm.language.languages import base_language, language_code
from sgmm.language.lexicon import Lexicon
from sgmm.language.pronouncing import choose_source, fill_gaps, guessed_words, make_lexicon
from sgmm.language.tags import without_tags

SOURCE_NAMES = {"letters": "the letters", "espeak": "eSpeak NG"}

HAN = "\\u3005\\u3400-\\u9fff\\U00020000-\\U0003ffff"
# Longer than nearly any word: of Japanese, of Chinese, of the scripts of South-East Asia and Tibet,
# and of any other.
TOO_LONG = re.compile(
    rf"[{HAN}\u3041-\u30ff]{{8,}}|[{HAN}]{{5,}}"
    r"|[\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff]{13,}|[\w|\u2581]{28,}"
)
UNSPACED_SHARE = 0.3  # of a text's characters

Sentences = Sequence[Sequence[str]]


def corpus_lexicon(
    layout: Layout, request: Request, text: Sentences, language_model: Path | None
) -> Lexicon | None:
    """Only the training transcripts, `text` and the language model add words: never dev or test."""
    settings, findings = request.settings, request.findings
    language = language_code(settings.language)
    # With neither key, a lexicon stays as it was given.
    wanted = settings.pronunciations if language or settings.pronunciations != "auto" else "none"
    lexicon = _given_lexicon(layout, request, language, wanted)
    source = choose_source(wanted, lexicon.language if lexicon else language)
    if request.test_only or source == "none":
        return lexicon
    spoken = [each.words for each in layout.sets.get("train", [])]
    if lexicon is None:
        lexicon = make_lexicon(_words_needed(Lexicon({}, language), spoken), language, source)
        sizes = f"{len(lexicon.pronunciations):,} words in {len(lexicon.phones)} phones"
        findings.notes.append(f"no data.lexicon: {sizes}, from {SOURCE_NAMES[source]}")
    elif spoken and lexicon.pronunciations.keys().isdisjoint(_words_needed(lexicon, spoken)):
        return lexicon  # It is the wrong one, and is refused for that.
    listed = [arpa_words(language_model, settings.encoding)] if language_model else []
    filled = fill_gaps(lexicon, _words_needed(lexicon, [*spoken, *text, *listed]), source)
    guessed = guessed_words(lexicon, filled)
    added = filled.pronunciations.keys() - lexicon.pronunciations.keys()
    findings.note_all("words whose pronunciations are from CMUdict", sorted(added - {*guessed}))
    findings.note_all("words whose pronunciations were guessed", guessed)
    return filled


def _given_lexicon(
    layout: Layout, request: Request, language: str | None, source: str
) -> Lexicon | None:
    settings = request.settings
    path = user_path(settings.lexicon) if settings.lexicon else layout.lexicon
    if request.test_only and not settings.lexicon:
        return None
    if path:
        lexicon = read_lexicon(path, settings.encoding, request.findings, settings.keep_stress)
        return replace(lexicon, language=language or layout.language)
    is_english = base_language(language) == "en" or not language and settings.name != "kaldi"
    if source in SOURCE_NAMES or source == "auto" and not is_english:
        return None
    if not is_english:
        cause = "needs data.lexicon, a file of words and phones, or data.language"
        raise InputError(f"data={settings.name} {cause} with a source of pronunciations")
    request.findings.notes.append("no data.lexicon: using CMUdict, which is for English")
    return english_lexicon(settings.keep_stress)


def _words_needed(lexicon: Lexicon, sentences: Sentences) -> list[str]:
    return [word for sentence in sentences for word in lexicon.possible_words(sentence)]


def unknown_words(utterances: Iterable[Utterance], lexicon: Lexicon) -> Counter[str]:
    words = (word for each in utterances for word in each.words)
    return Counter(without_tags(word for word in words if word not in lexicon.pronunciations))


def count_words(utterances: Iterable[Utterance]) -> int:
    return sum(len(without_tags(each.words)) for each in utterances)


def note_unspaced(name: str, sentences: Sentences, findings: Findings) -> None:
    """Where much of a text lies in runs of letters too long for a word, it has no spaces."""
    words = Counter(without_tags(word for sentence in sentences for word in sentence))
    runs = {word: "".join(TOO_LONG.findall(word)) for word in words}
    in_runs = sum(len(runs[word]) * count for word, count in words.items())
    if in_runs > UNSPACED_SHARE * sum(len(word) * count for word, count in words.items()):
        what = "the text needs spaces between its words, or whole phrases count as one word each"
        findings.note_all(f"{name}: {what}", [word[:40] for word in words if runs[word]])


def check_coverage(corpus: Corpus, request: Request) -> None:
    settings, findings = request.settings, request.findings
    if not (lexicon := corpus.lexicon):
        return
    for name, utterances in corpus.sets.items():
        unknown, total = unknown_words(utterances, lexicon), count_words(utterances)
        commonest = [word for word, _ in unknown.most_common()]
        what = f"{unknown.total()} of {total} words are not in the lexicon"
        findings.note_all(f"{name}: {what}; distinct", commonest)
        if name != "train" or not utterances:
            continue
        if unknown.total() == total:
            cause = "no word of the training transcripts is in the lexicon"
            findings.refuse(InputError(f"{cause}: check data.lexicon and data.language"))
        elif unknown.total() > settings.max_unknown * total:
            share = f"{unknown.total() / total:.0%} of the training words"
            remedy = (
                "add them to data.lexicon"
                if settings.language
                else "set data.language (as in data.language=es) to have them pronounced"
            )
            cause = f"{share} are not in the lexicon, such as {', '.join(commonest[:3])}"
            findings.refuse(InputError(f"{cause}: {remedy}, or raise data.max_unknown"))
