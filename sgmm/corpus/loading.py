"""From the `data` keys to a checked corpus."""

import hashlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

from sgmm.corpus.demo.reading import read_demo
from sgmm.corpus.findings import Findings
from sgmm.corpus.formats.lexicon import NOT_WORDS, Lexicon, english_lexicon, read_lexicon
from sgmm.corpus.formats.text import normalize_word
from sgmm.corpus.layouts.base import SETS, Layout, Request, user_path
from sgmm.corpus.layouts.folder import read_folders
from sgmm.corpus.layouts.kaldi import read_kaldi
from sgmm.corpus.layouts.named import read_an4, read_librispeech
from sgmm.corpus.measuring import measure
from sgmm.corpus.settings import DataSettings, default_cache_dir
from sgmm.corpus.types import Corpus, Utterance
from sgmm.errors import InputError, check_choice

READERS = {
    "demo": read_demo,
    "an4": read_an4,
    "librispeech": read_librispeech,
    "kaldi": read_kaldi,
    "folder": read_folders,
}

Sets = dict[str, list[Utterance]]


def load_corpus(
    settings: DataSettings, *, cache_dir: Path | None = None, test_only: bool = False
) -> Corpus:
    """Read a corpus and check the header of every recording. The first problem is raised.

    With `test_only` there is no training set, and a lexicon only where `settings` names one.
    """
    findings = Findings()
    corpus = assemble(settings, cache_dir, test_only, findings)
    measure(corpus, findings)
    return corpus


def assemble(
    settings: DataSettings, cache_dir: Path | None, test_only: bool, findings: Findings
) -> Corpus:
    """The corpus that its text files describe, before any audio is opened."""
    check_choice("data.name", settings.name, READERS)
    if not 0 <= settings.dev_fraction < 1:
        raise InputError(
            f"data.dev_fraction must be from 0 to below 1, not {settings.dev_fraction}"
        )
    request = Request(
        settings, user_path(str(cache_dir or default_cache_dir())), test_only, findings
    )
    layout = READERS[settings.name](request)

    lexicon = None
    with findings.guard():
        lexicon = _lexicon(layout, request)
    language_model = user_path(settings.lm) if settings.lm else layout.language_model
    if language_model and not language_model.is_file():
        findings.refuse(InputError("no such language model file (data.lm)", language_model))
        language_model = None

    # With no lexicon the words are only normalised, for the recognizer's own to spell later.
    spell = lexicon.spell_all if lexicon else _normalize_words
    sets = {
        name: sorted(
            (replace(each, words=spell(each.words)) for each in utterances),
            key=lambda each: (each.speaker, each.id),
        )
        for name, utterances in layout.sets.items()
    }
    _check_ids(sets, findings)
    with findings.guard():
        _hold_out_missing_sets(sets, request)
    train, dev, test = (sets.get(name, []) if name in request.sets else [] for name in SETS)
    speakers = {each.speaker for each in (*train, *dev, *test)}
    genders = {speaker: layout.genders[speaker] for speaker in sorted(speakers & {*layout.genders})}
    corpus = Corpus(train, dev, test, lexicon, language_model, genders, findings.notes)
    _check_words(corpus, findings)
    return corpus


def unknown_words(utterances: list[Utterance], lexicon: Lexicon) -> Counter[str]:
    return Counter(w for each in utterances for w in each.words if w not in lexicon.pronunciations)


def _normalize_words(words: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(normalize_word(word) for word in words if word.lower() not in NOT_WORDS)


def _lexicon(layout: Layout, request: Request) -> Lexicon | None:
    settings = request.settings
    if settings.lexicon:
        return read_lexicon(user_path(settings.lexicon), settings.encoding, request.findings)
    if request.test_only:
        return None
    if layout.lexicon:
        return read_lexicon(layout.lexicon, settings.encoding, request.findings)
    if settings.name != "folder":
        raise InputError(f"data={settings.name} needs data.lexicon, a file of words and phones")
    request.findings.notes.append("no data.lexicon: using CMUdict, which is for English")
    return english_lexicon()


def _check_ids(sets: Sets, findings: Findings) -> None:
    reported = bool(findings.problems)  # which then explain an empty set
    for name, utterances in sets.items():
        if not utterances and not reported:
            findings.refuse(InputError(f"the {name} set has no utterances: check data.{name}"))
        for key, count in Counter(each.id for each in utterances).items():
            if count > 1:
                findings.refuse(InputError(f"duplicate id {key!r} in the {name} set"))
    trained = {(each.source, each.start, each.end) for each in sets.get("train", [])}
    for name in SETS[1:]:
        seen = [
            each.id for each in sets.get(name, []) if (each.source, each.start, each.end) in trained
        ]
        findings.note_all(f"{name}: utterances that are also trained on, flattering the WER", seen)


def _hold_out_missing_sets(sets: Sets, request: Request) -> None:
    fraction = request.settings.dev_fraction
    for name in ("test",) if request.test_only else ("test", "dev"):
        if name in sets or not sets.get("train") or (name == "dev" and not fraction):
            continue
        train = sets["train"]
        unit = "speaker" if len({each.speaker for each in train}) > 1 else "id"
        keys = sorted({getattr(each, unit) for each in train}, key=_shuffled)
        if len(keys) < 2 or not fraction:
            cause = "too few training utterances" if fraction else "data.dev_fraction is 0"
            raise InputError(f"cannot hold out a {name} set ({cause}): give data.{name}")
        held = set(keys[: min(max(1, round(fraction * len(keys))), len(keys) - 1)])
        sets[name] = [each for each in train if getattr(each, unit) in held]
        sets["train"] = [each for each in train if getattr(each, unit) not in held]
        what = "speakers" if unit == "speaker" else "utterances"
        request.findings.note_all(f"no data.{name}: {what} held out for it", sorted(held))


def _shuffled(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


def _check_words(corpus: Corpus, findings: Findings) -> None:
    for name, utterances in corpus.sets.items():
        findings.note_all(f"{name}: empty transcripts", [u.id for u in utterances if not u.words])
        if corpus.lexicon:
            unknown = unknown_words(utterances, corpus.lexicon)
            total = sum(len(each.words) for each in utterances)
            what = f"{name}: {unknown.total()} of {total} words are not in the lexicon; distinct"
            findings.note_all(what, [word for word, _ in unknown.most_common()])
            if name == "train" and utterances and unknown.total() == total:
                cause = "no word of the training transcripts is in the lexicon: check data.lexicon"
                findings.refuse(InputError(cause))
