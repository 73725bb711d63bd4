"""`data=english`: the open speech and text that the recognizer `english` is made from."""

import csv
import hashlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from sgmm.base.errors import InputError
from sgmm.base.sources import module_digest
from sgmm.base.storage import write_text
from sgmm.base.text import read_text
from sgmm.corpus.download import build_once
from sgmm.corpus.layouts.base import Layout, Request, audio_under
from sgmm.corpus.layouts.named import read_an4, read_subset
from sgmm.corpus.types import Utterance
from sgmm.language import books, cmudict
from sgmm.language.formats.arpa import arpa_text

LIBRISPEECH = "https://www.openslr.org/12"
# What each part is called in `data.root`, and its home.
HOMES = {
    "LibriSpeech/train-clean-5": "https://www.openslr.org/31",
    "LibriSpeech/train-clean-100": LIBRISPEECH,
    "LibriSpeech/dev-other": LIBRISPEECH,
    "LibriSpeech/test-other": LIBRISPEECH,
    "LibriSpeech/dev-clean": LIBRISPEECH,
    "LibriSpeech/test-clean": LIBRISPEECH,
    "cv_corpus_v1": "https://commonvoice.mozilla.org/datasets",
    "cv-corpus-13.0-delta/en": "https://commonvoice.mozilla.org/datasets",
    "mini_speech_commands": "https://www.tensorflow.org/tutorials/audio/simple_audio",
    "100_english_novels/corpus": "https://github.com/computationalstylistics/100_english_novels",
}
ADDED_SPEAKERS = ("26", "27")  # of train-clean-100
DEV_SPEAKERS = ("777", "1988", "2035", "2086", "2277", "2902", "5536", "6345")  # of dev-clean
DEV_ACCENTS = re.compile("austral|filipin|philippin|israel", re.IGNORECASE)
LAST_YEAR = 1928  # A later novel may still be under copyright.
MOST_NGRAMS = 1_400_000


def read_english(request: Request) -> Layout:
    if not (root := request.root):
        raise InputError("data=english needs data.root, laid out as in docs/english.md")
    for name, home in HOMES.items():
        if not (root / name).is_dir():
            raise InputError(f"no such folder: get it from {home}", root / name)

    def subset(name: str) -> list[Utterance]:
        return read_subset(root / "LibriSpeech" / name, request)

    dev_clean, test = subset("dev-clean"), subset("test-clean")
    older = _voices(root / "cv_corpus_v1/cv-valid-dev.csv", "", ("filename", "text", "accent"))
    newer = _voices(
        root / "cv-corpus-13.0-delta/en/validated.tsv", "clips", ("path", "sentence", "accents")
    )
    dev = [each for each in dev_clean if each.speaker in DEV_SPEAKERS] + _present(newer[True])
    train = [
        *subset("train-clean-5"),
        *(each for each in subset("train-clean-100") if each.speaker in ADDED_SPEAKERS),
        *subset("dev-other"),
        *subset("test-other"),
        *read_an4(replace(request, test_only=False)).sets["train"],
        *older[False],  # Its few sentences recur, so it would flatter dev.
        *newer[False],
        *map(_command, audio_under(root / "mini_speech_commands")),
    ]
    layout = Layout({"train": _present(train), "dev": dev, "test": test}, language="en")
    if not request.test_only:
        words = _words(root / "100_english_novels/corpus", train, dev + dev_clean + test, request)
        layout.lexicon, layout.language_model = words / "lexicon.txt", words / "3-gram.arpa"
    return layout


def _voices(table: Path, clips: str, columns: tuple[str, ...]) -> dict[bool, list[Utterance]]:
    """Common Voice's rows, by whether their accent is one of those that are kept for dev."""
    lines, found = read_text(table).splitlines(), dict[bool, list[Utterance]]({True: [], False: []})
    tabs: dict[str, Any] = (
        {"delimiter": "\t", "quoting": csv.QUOTE_NONE} if table.suffix == ".tsv" else {}
    )
    for row in csv.DictReader(lines, **tabs):
        name, text, accent = map(row.__getitem__, columns)
        path = table.parent / clips / name
        speaker = row.get("client_id", "")[:16] or path.stem
        utterance = Utterance(path.stem, speaker, (*text.split(),), path)
        found[bool(DEV_ACCENTS.search(accent))].append(utterance)
    return found


def _present(utterances: list[Utterance]) -> list[Utterance]:
    """A sentence whose clip is lacking still serves the language model."""
    return [each for each in utterances if Path(str(each.source)).is_file()]


def _command(path: Path) -> Utterance:
    word, speaker = path.parent.name, path.stem.partition("_")[0]
    return Utterance(f"{word}-{path.stem}", speaker, (word,), path)


def _words(novels: Path, train: list[Utterance], held: list[Utterance], request: Request) -> Path:
    """The folder, in the cache, of the lexicon and the language model."""
    said, unseen = (sorted({" ".join(each.words) for each in own}) for own in (train, held))
    paths = [x for x in sorted(novels.glob("*_*.txt")) if int(x.stem[-4:]) <= LAST_YEAR]
    inputs = (
        said,
        unseen,
        [(x.name, x.stat().st_size) for x in paths],
        module_digest(Path(__file__)),
    )

    def build(folder: Path) -> Path:
        runs = {run for text in unseen for run in books.long_runs(books.sentences_of(text))}
        texts = {path.stem: [*books.sentences_of(read_text(path))] for path in paths}
        shared = [name for name, own in texts.items() if not runs.isdisjoint(books.long_runs(own))]
        transcripts = [
            each for text in sorted({*said} - {*unseen}) for each in books.sentences_of(text)
        ]
        kept, entries = {x: texts[x] for x in texts if x not in shared}, cmudict.entries()
        model = books.model_of(kept, transcripts, entries, MOST_NGRAMS)
        lines = (f"{word} {way}\n" for word in model.words for way in entries.get(word, ()))
        write_text(folder / "words/lexicon.txt", "".join(lines))
        write_text(folder / "words/3-gram.arpa", arpa_text(model))
        write_text(folder / "words/left-out.txt", "\n".join(shared))
        return folder / "words"

    name = f"english-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]}"
    folder = build_once(request.cache_dir / "corpora" / name, build)
    what = "novels left out, sharing long runs of words with dev or test"
    request.findings.note_all(what, read_text(folder / "left-out.txt").split())
    return folder
