"""From the `data` keys to a checked corpus."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, pairwise
from operator import attrgetter
from pathlib import Path

from sgmm.base.errors import InputError, check_choice
from sgmm.base.findings import Findings
from sgmm.base.settings import SettingError, Settings
from sgmm.base.text import fields, normalize_word
from sgmm.corpus.demo.reading import read_demo
from sgmm.corpus.layouts.base import SETS, Layout, Request, user_path
from sgmm.corpus.layouts.english import read_english
from sgmm.corpus.layouts.folder import read_folders
from sgmm.corpus.layouts.kaldi import read_kaldi
from sgmm.corpus.layouts.named import read_an4, read_librispeech
from sgmm.corpus.measuring import measure
from sgmm.corpus.settings import DataSettings, default_cache_dir
from sgmm.corpus.types import Corpus, Utterance
from sgmm.corpus.vocabulary import check_coverage, corpus_lexicon, note_unspaced
from sgmm.language.languages import language_code
from sgmm.language.lexicon import NOT_WORDS
from sgmm.language.tags import join_tags

READERS = {
    "demo": read_demo,
    "an4": read_an4,
    "librispeech": read_librispeech,
    "english": read_english,
    "kaldi": read_kaldi,
    "folder": read_folders,
    "table": read_folders,
}
# The layouts that read a key, where not all do.
READ_BY = {
    "root": ("folder", "table", "kaldi", "an4", "librispeech", "english"),
    **dict.fromkeys(SETS, ("folder", "table", "kaldi", "librispeech")),
    "dev_fraction": ("folder", "table", "kaldi", "an4", "librispeech"),
    "transcripts": ("folder", "table"),
    "use_features": ("kaldi",),
    "size": ("demo",),
}
OVERLAP = 0.3  # seconds, which hold a word

Sets = dict[str, list[Utterance]]


def load_corpus(
    settings: DataSettings,
    *,
    cache_dir: Path | None = None,
    test_only: bool = False,
    all_train: bool = False,
) -> Corpus:
    """Read a corpus and check each recording that is new or changed. The first problem is raised.

    Args:
        settings: The layout, and where its files are.
        cache_dir: Where AN4, LibriSpeech, the demo and the recordings' lengths are kept. By
            default it is `$SGMM_CACHE`, or else `~/.cache/sgmm`.
        test_only: Read no training set, and a lexicon only where `settings` names one.
        all_train: Put every utterance in the training set, and hold none out.

    Returns:
        The three sets, with their words in the lexicon's spelling.

    Example:
        >>> from sgmm.corpus.settings import DataSettings
        >>> corpus = load_corpus(DataSettings("folder", test="talks"), test_only=True)
        >>> corpus.test[0].source.suffix
        '.wav'
    """
    findings = Findings()
    corpus = assemble(settings, cache_dir, test_only, findings, all_train)
    measure(corpus, findings, _cache_folder(cache_dir) / "manifests")
    return corpus


def assemble(
    settings: DataSettings,
    cache_dir: Path | None,
    test_only: bool,
    findings: Findings,
    all_train: bool = False,
) -> Corpus:
    """The corpus that its text files describe, before any audio is opened."""
    _check_settings(settings)
    request = Request(settings, _cache_folder(cache_dir), test_only, findings)
    layout = READERS[settings.name](request)
    if all_train:
        layout.sets = {"train": [*dict.fromkeys(chain(*layout.sets.values()))]}

    text = _more_text(layout, request)
    language_model = (
        user_path(settings.lm) if settings.lm else None if text else layout.language_model
    )
    if language_model and not language_model.is_file():
        findings.refuse(InputError("no such language model file (data.lm)", language_model))
        language_model = None

    sets = {
        name: sorted(utterances, key=lambda each: (each.speaker, each.id))
        for name, utterances in layout.sets.items()
    }
    _check_ids(sets, findings)
    for name, utterances in sets.items():
        note_unspaced(name, [join_tags(each.words) for each in utterances], findings)
        findings.note_all(f"{name}: utterances that overlap on one channel", _overlaps(utterances))
    note_unspaced("data.text", text, findings)
    with findings.guard():
        if not all_train:
            _hold_out_missing_sets(sets, request)
    sets = {name: sets.get(name, []) if name in request.sets else [] for name in SETS}
    lexicon = None
    with findings.guard():
        lexicon = corpus_lexicon(replace(layout, sets=sets), request, text, language_model)
    if lexicon:
        written = (word for each in sets.values() for u in each for word in u.words)
        findings.notes += lexicon.doubts(dict.fromkeys(written))

    # With no lexicon the words are only normalised, for the recognizer's own to spell later.
    spell = lexicon.spell_all if lexicon else _normalize_words
    train, dev, test = (
        [
            u.in_spelling_of(lexicon) if lexicon else replace(u, words=spell(u.words))
            for u in sets[name]
        ]
        for name in SETS
    )
    speakers = {each.speaker for each in (*train, *dev, *test)}
    genders = {speaker: layout.genders[speaker] for speaker in sorted(speakers & {*layout.genders})}
    sentences = [words for words in map(spell, text) if words]
    corpus = Corpus(train, dev, test, lexicon, language_model, genders, findings.notes, sentences)
    for name, utterances in corpus.sets.items():
        findings.note_all(f"{name}: empty transcripts", [u.id for u in utterances if not u.words])
    check_coverage(corpus, request)
    return corpus


def _cache_folder(cache_dir: Path | None) -> Path:
    return user_path(str(cache_dir or default_cache_dir()))


def _check_settings(settings: DataSettings) -> None:
    check_choice("data.name", settings.name, READERS)
    try:
        Settings.__post_init__(settings)
    except SettingError as error:
        raise InputError(f"data.{error.cause}") from None
    language_code(settings.language)
    for key, layouts in READ_BY.items():
        value = getattr(settings, key)
        if value and value != getattr(DataSettings, key) and settings.name not in layouts:
            wanted = " or ".join(f"data={name}" for name in layouts)
            raise InputError(f"data.{key} goes with {wanted}; data={settings.name} would ignore it")
    if settings.text and settings.lm:
        raise InputError("data.text is for estimating a language model, so give it or data.lm")


def _more_text(layout: Layout, request: Request) -> list[list[str]]:
    """The sentences of `data.text`. A model is then estimated, even if the corpus has its own."""
    if not request.settings.text:
        return []
    if request.test_only:
        request.findings.notes.append("data.text is not read: the recognizer keeps its own model")
        return []
    path = user_path(request.settings.text)
    if not (sentences := [fields(line) for _, line in request.lines(path)]):
        raise InputError("the file has no words (data.text)", path)
    if layout.language_model:
        request.findings.notes.append(f"{layout.language_model}: passed over for data.text")
    return sentences


def _normalize_words(words: Iterable[str]) -> tuple[str, ...]:
    return tuple(normalize_word(word) for word in join_tags(words) if word.lower() not in NOT_WORDS)


def _check_ids(sets: Sets, findings: Findings) -> None:
    reported = bool(findings.problems)  # which then explain an empty set
    for name, utterances in sets.items():
        if not utterances and not reported:
            findings.refuse(InputError(f"the {name} set has no utterances: check data.{name}"))
        for key, count in Counter(each.id for each in utterances).items():
            if count > 1:
                findings.refuse(InputError(f"duplicate id {key!r} in the {name} set"))
    speakers = sorted({each.speaker for utterances in sets.values() for each in utterances})
    folded = Counter(map(str.casefold, speakers))
    alike = [speaker for speaker in speakers if folded[speaker.casefold()] > 1]
    findings.note_all("speakers kept apart though they differ only in letter case", alike)
    stretch = attrgetter("source", "start", "end", "channel")
    trained = {*map(stretch, sets.get("train", []))}
    for name in SETS[1:]:
        seen = [each.id for each in sets.get(name, []) if stretch(each) in trained]
        findings.note_all(f"{name}: utterances that are also trained on, flattering the WER", seen)


def _overlaps(utterances: list[Utterance]) -> list[str]:
    """The ids of those whose audio holds words of the one before."""
    segments = [each for each in utterances if each.end is not None]
    segments.sort(key=lambda each: (str(each.source), str(each.channel), each.start))
    return [
        second.id
        for first, second in pairwise(segments)
        if (first.source, first.channel) == (second.source, second.channel)
        and min(first.end or 0, second.end or 0) > second.start + OVERLAP
    ]


def _hold_out_missing_sets(sets: Sets, request: Request) -> None:
    fraction = request.settings.dev_fraction
    for name in ("test",) if request.test_only else ("test", "dev"):
        if name in sets or not sets.get("train") or (name == "dev" and not fraction):
            continue
        train = sets["train"]
        unit = "speaker" if len({each.speaker for each in train}) > 1 else "id"
        keys = sorted({getattr(each, unit) for each in train}, key=_shuffling_key)
        if len(keys) < 2 or not fraction:
            cause = "too few training utterances" if fraction else "data.dev_fraction is 0"
            raise InputError(f"cannot hold out a {name} set ({cause}): give data.{name}")
        held = set(keys[: min(max(1, round(fraction * len(keys))), len(keys) - 1)])
        sets[name] = [each for each in train if getattr(each, unit) in held]
        sets["train"] = [each for each in train if getattr(each, unit) not in held]
        what = "speakers" if unit == "speaker" else "utterances"
        request.findings.note_all(f"no data.{name}: {what} held out for it", sorted(held))


def _shuffling_key(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()
