"""What the reader of each kind of corpus takes and gives, and the steps that they share."""

import os
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import INVISIBLE, fields, read_lines
from sgmm.corpus.formats.containers import AUDIO_SUFFIXES
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Utterance

SETS = ("train", "dev", "test")
# What tables call the sets.
SET_NAMES = {name: name for name in SETS} | dict.fromkeys(("validation", "valid", "val"), "dev")
GENDERS = {"m": "m", "male": "m", "f": "f", "female": "f"}


@dataclass(frozen=True)
class Request:
    settings: DataSettings
    cache_dir: Path
    test_only: bool
    findings: Findings

    @property
    def sets(self) -> tuple[str, ...]:
        return SETS[1:] if self.test_only else SETS

    @property
    def needed(self) -> str:
        return "test" if self.test_only else "train"

    @property
    def root(self) -> Path | None:
        return folder_at("root", self.settings.root) if self.settings.root else None

    def lines(self, path: Path) -> Iterator[tuple[int, str]]:
        return read_lines(path, self.settings.encoding, self.findings)

    def table(self, path: Path) -> dict[str, tuple[int, str]]:
        """Lines of `ID REST`, as id to (line number, rest)."""
        rows: dict[str, tuple[int, str]] = {}
        for number, line in self.lines(path):
            key = fields(line)[0]
            if key in rows:
                cause = f"duplicate id {key!r}, first on line {rows[key][0]}"
                self.findings.refuse(InputError(cause, path, number))
            else:
                # Not from the fields: a path must keep its own spaces and Unicode form.
                rows[key] = number, "".join(line.translate(INVISIBLE).split(maxsplit=1)[1:]).strip()
        return rows

    def places(self, names: Iterable[str], or_files: bool = False) -> dict[str, Path]:
        """The folder of each set: the one that its key names, else the one in `data.root`."""
        exists, root = os.path.exists if or_files else os.path.isdir, self.root
        inner = {each.name.lower(): each for each in entries_of(root)[::-1]} if root else {}
        places = {}
        for name in names:
            if value := getattr(self.settings, name):
                paths = [root / value if root else user_path(value), user_path(value)]
                places[name] = next(filter(exists, paths), None) or folder_at(name, value)
            elif found := inner.get(name) or name == "dev" and inner.get("validation"):
                places |= {name: found} if found.is_dir() else {}
        return places


@dataclass
class Layout:
    """A corpus as found: only the sets that it has, with transcripts as they were written."""

    sets: dict[str, list[Utterance]]
    lexicon: Path | None = None
    language_model: Path | None = None
    genders: dict[str, str] = field(default_factory=dict)
    language: str | None = None


def user_path(value: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(value)))


def folder_at(key: str, value: str) -> Path:
    if not os.path.isdir(folder := user_path(value)):
        raise InputError(f"no such folder (data.{key})", folder)
    return folder


def entries_of(folder: Path) -> list[Path]:
    """What a folder holds, sorted, without hidden files and archivers' litter."""
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise InputError(f"cannot read the folder: {error.strerror}", folder) from None
    return [folder / name for name in names if not name.startswith((".", "__MACOSX"))]


def files_under(folder: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Every file at any depth, through symbolic links but not round their loops."""
    if folder.resolve() not in ancestors:
        for entry in entries_of(folder):
            if entry.is_dir():
                yield from files_under(entry, ancestors | {folder.resolve()})
            else:
                yield entry


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES


def audio_under(folder: Path) -> list[Path]:
    return [*filter(is_audio, files_under(folder))]


def name_token(name: str) -> str:
    """A file's name as one field of valid Unicode."""
    written = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return "_".join(fields(written)) or "_"


def locate(written: str, folder: Path) -> Path:
    """The file that a table in `folder` names.

    A relative path starts from the working folder, as in Kaldi, or else from `folder` or one above.
    """
    if len(written) > 1 and written[0] == written[-1] and written[0] in "\"'":
        written = written[1:-1]
    spellings = [written, *(unicodedata.normalize(form, written) for form in ("NFC", "NFD"))]
    spellings += [spelling.replace("\\", "/") for spelling in spellings]
    spellings = [system_name(spelling) for spelling in spellings]
    if os.path.exists(spellings[0]):
        return Path(spellings[0]).absolute()
    for base in (Path(), folder, *folder.parents):
        for spelling in spellings:
            if os.path.exists(path := base / os.path.expanduser(spelling)):
                return path.resolve()
    return user_path(spellings[0])


def system_name(text: str) -> str:
    """Text as the operating system takes it, even where the locale is ASCII."""
    return os.fsdecode(text.encode(errors="surrogatepass"))
