"""AN4 and LibriSpeech: finding them, and their layouts."""

import gzip
import os
import re
import zlib
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.text import fields
from sgmm.corpus.download import download
from sgmm.corpus.layouts.base import Layout, Request, audio_under, files_under, is_audio, user_path
from sgmm.corpus.types import Utterance
from sgmm.language.formats.arpa import MAX_NGRAMS
from sgmm.language.formats.lexicon import VARIANT

AN4_URL = "https://github.com/cmusphinx/an4/archive/HEAD.tar.gz"
OPENSLR_URL = "https://www.openslr.org/resources"
MINI = ("train-clean-5", "dev-clean-2")  # which are resource 31 there, and the other subsets 12
# The MD5 of each archive, from OpenSLR's md5sum.txt. Of the other two files only the sizes are
# known, from Kaldi's recipe.
PUBLISHED: dict[str, str | int] = {
    "train-clean-5": "5df7d4e78065366204ca6845bb08f490",
    "dev-clean-2": "6d7ab67ac6a1d2c993d050e16d61080d",
    "train-clean-100": "2a93770f6d5c6c964bc36631d331a522",
    "train-clean-360": "c0e676e450a7ff2f54aeade5171606fa",
    "train-other-500": "d1a0fd59409feb2c614ce4d30c387708",
    "dev-clean": "42e2234ba48799c1f50f24a7926300a1",
    "dev-other": "c8d0bcc9cca99d4f8b62fcc847357931",
    "test-clean": "32fa31d27d2e1cad72775fee3f4849a9",
    "test-other": "fb5a50374b501bb3bac4815ee91d3135",
    "librispeech-lexicon.txt": 5_627_653,
    "3-gram.pruned.3e-7.arpa.gz": 13_654_242,
}
# The first on disk is used; with none there, the first that is published is downloaded.
DEFAULT_SUBSETS = {
    "train": ("train-clean-5", "train-clean-100"),
    "dev": ("dev", "dev-clean", "dev-clean-2"),
    "test": ("test", "test-clean"),
}
LEXICONS = ("lexicon.txt", "librispeech-lexicon.txt")
LANGUAGE_MODELS = ("3-gram.pruned.3e-7.arpa.gz", "3-gram.pruned.1e-7.arpa.gz", "3-gram.arpa.gz")
SPHINX_LINE = re.compile(r"(.*)\((\S+)\)")


def _places(request: Request, *names: str) -> list[Path]:
    """Folders that may be the corpus. A `data.root` may be the corpus itself or hold it."""
    if root := request.root:
        return [*(root / name for name in names), root]
    shared = os.environ.get("SGMM_DATA")
    return [user_path(shared) / name for name in names] if shared else []


def _first(places: list[Path], *names: str) -> Path | None:
    paths = (place / name for name in names for place in places)
    return next((path for path in paths if path.exists()), None)


def read_an4(request: Request) -> Layout:
    advice = "unpack AN4 as an4/ in the folder that SGMM_DATA or data.root names"
    if marker := _first(_places(request, "an4"), "etc/an4_test.transcription"):
        root = marker.parent.parent
    elif request.settings.root:
        raise InputError(f"no AN4 here: get {AN4_URL} and {advice}", request.settings.root)
    else:
        target = request.cache_dir / "corpora" / "an4"
        root = download(AN4_URL, target, request.settings.download, advice)
    audio = {file.stem.lower(): file for file in audio_under(root / "wav")}
    model = _first([root / "etc"], "an4.lm", "an4.ug.lm")
    layout = Layout({}, root / "etc" / "an4.dic", model, language="en")
    for name in ("test",) if request.test_only else ("train", "test"):
        path = root / "etc" / f"an4_{name}.transcription"
        layout.sets[name] = []
        for number, line in request.lines(path):
            with request.findings.guard(path, number):
                if not (match := SPHINX_LINE.fullmatch(" ".join(fields(line)))):
                    raise InputError("expected the words, then the id in brackets")
                if (key := match[2].lower()) not in audio:
                    raise InputError(f"no audio for {key!r} under {root / 'wav'}")
                speaker = audio[key].parent.name
                words = tuple(VARIANT.sub("", word) for word in match[1].split())
                layout.sets[name].append(Utterance(key, speaker, words, audio[key]))
                if speaker[0] in "mf":
                    layout.genders[speaker] = speaker[0]
    return layout


def read_librispeech(request: Request) -> Layout:
    settings = request.settings
    places = _places(request, "librispeech", "LibriSpeech")
    cache = request.cache_dir / "corpora" / "librispeech"
    advice = "put it, unpacked, in librispeech/ in the folder that SGMM_DATA or data.root names"

    def subset_folder(subset: str) -> Path:
        if found := _first(places, subset):
            return found
        if subset not in PUBLISHED or "." in subset:
            known = ", ".join(name for name in PUBLISHED if "." not in name)
            raise InputError(f"no LibriSpeech subset {subset!r} on disk or among {known}")
        url = f"{OPENSLR_URL}/{31 if subset in MINI else 12}/{subset}.tar.gz"
        if settings.root:
            raise InputError(f"no {subset} here: get {url} and {advice}", settings.root)
        return download(url, cache / subset, settings.download, advice, PUBLISHED[subset]) / subset

    def resource(name: str) -> Path:
        advice = f"put {name} beside the subsets, or name it with data.lexicon or data.lm"
        url = f"{OPENSLR_URL}/11/{name}"
        return download(url, cache / name, settings.download, advice, PUBLISHED[name])

    layout = Layout({}, language="en")
    for name in request.sets:
        defaults = DEFAULT_SUBSETS[name]
        subsets = getattr(settings, name) or next((s for s in defaults if _first(places, s)), None)
        if not subsets and name == "dev" and (settings.root or request.test_only):
            continue
        subsets = subsets or next(subset for subset in defaults if subset in PUBLISHED)
        layout.sets[name] = []
        for folder in map(subset_folder, subsets.split("+")):
            layout.sets[name] += read_subset(folder, request)
            layout.genders |= _read_speakers(folder.parent / "SPEAKERS.TXT")
    if not request.test_only and not settings.lexicon:
        layout.lexicon = _first(places, *LEXICONS) or resource(LEXICONS[-1])
    if not request.test_only and not settings.lm and not settings.text:
        found = _first(places, *LANGUAGE_MODELS)
        if found and _declared_ngrams(found) > MAX_NGRAMS:  # as the official unpruned one is
            request.findings.note("passed over, having too many n-grams", found)
            found = None
        layout.language_model = found or resource(LANGUAGE_MODELS[0])
    return layout


def _declared_ngrams(path: Path) -> int:
    try:
        with gzip.open(path) as file:
            return sum(map(int, re.findall(rb"ngram \d+ ?= *(\d{1,30})", file.read(4096))))
    except (OSError, EOFError, zlib.error):  # Whoever reads the model reports it.
        return 0


def read_subset(folder: Path, request: Request) -> list[Utterance]:
    files = list(files_under(folder))
    audio = {file.stem.lower(): file for file in filter(is_audio, files)}
    utterances = []
    for path in (file for file in files if file.name.endswith(".trans.txt")):
        with request.findings.guard():
            for key, (line, text) in request.table(path).items():
                if source := audio.pop(key.lower(), None):
                    utterances.append(Utterance(key, key.split("-")[0], (*fields(text),), source))
                else:
                    request.findings.refuse(InputError(f"no audio for {key!r}", path, line))
    request.findings.note_all(f"{folder}: left out, having no transcript", sorted(audio))
    return utterances


def _read_speakers(path: Path) -> dict[str, str]:
    # Only the first two columns are wanted, so the encoding of the names does not matter.
    text = path.read_text("latin-1") if path.exists() else ""
    return {key: sex.lower() for key, sex in re.findall(r"(?m)^(\d+)\s*\|\s*([MF])\s*\|", text)}
