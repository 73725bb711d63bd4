"""Which files in a folder are ours, so that no command destroys a user's work or another's.

One rule: a command replaces only what the same command made from the same source, or with
`overwrite` what any command made. A file that sgmm did not write, or that has been changed since,
is never replaced or removed. `.sgmm/written` lists each file with its origin and its hash.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sgmm.base.errors import InputError
from sgmm.base.notes import note
from sgmm.base.storage import atomic, read_json

OWN_FOLDER = ".sgmm"
LEDGER = f"{OWN_FOLDER}/written"
VERSION = 2
UNFINISHED = "unfinished"  # for the hash of a file that is being written
# Where a command listed its files before there was one ledger, and under which key.
EARLIER_LISTS = {"report": (".report.json", "files"), "export": ("export.json", "sha256")}

Content = str | bytes | Path  # A path stands for that file's bytes.


class Origin(NamedTuple):
    command: str
    source: str = ""  # a recording's path from the folder, or a run's keys


class Ledger:
    """Writes into `folder` on behalf of `origin`. Names are relative, with forward slashes."""

    def __init__(self, folder: Path, origin: Origin, overwrite: bool = False) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError("not a folder", folder)
        self.folder, self.origin, self.overwrite = folder, origin, overwrite
        # Every version of a file by its hash, since an interruption may leave the one before.
        self.versions: dict[str, dict[str, Origin]] = {}
        self._unsaved: list[str] = []
        for line in (folder / LEDGER).read_bytes().splitlines() if has_ledger(folder) else ():
            with suppress(ValueError, TypeError, AttributeError):  # An interruption cut it short.
                _, name, source, digest, *command = json.loads(line)
                maker = command[0] if command else self._earlier_command(name)
                self._remember(name, digest, Origin(maker, source))
        self._adopt_earlier_list()

    def origin_of(self, name: str) -> Origin | None:
        """None for a file that is missing, is not ours, or has been changed."""
        if not (versions := self.versions.get(name)) or not (self.folder / name).is_file():
            return None
        return versions.get(digest_of(self.folder / name)) or versions.get(UNFINISHED)

    def last_origin(self, name: str) -> Origin | None:
        """Of what was last written under this name, whatever has become of it."""
        return next(reversed(self.versions.get(name, {}).values()), None)

    def check(self, name: str, origin: Origin | None = None) -> None:
        """Refuse, if writing this file would break the rule."""
        path, found = self.folder / name, self.origin_of(name)
        if not os.path.lexists(path):
            return
        if found is None:
            is_known = name in self.versions
            cause = "has changed since sgmm wrote it" if is_known else "this command did not write"
            raise InputError(
                f"will not replace a file that {cause}: move it, or name another folder", path
            )
        if found != (origin := origin or self.origin) and not self.overwrite:
            other = f" with {found.source or 'no keys'}" * (found.command == origin.command)
            cause = f"will not replace what sgmm {found.command} made{other}"
            raise InputError(f"{cause}: name another folder, or give --overwrite", path)

    def write(self, name: str, content: Content, origin: Origin | None = None) -> None:
        """A file that holds the same already is left as it is, and stays whose it was."""
        if isinstance(content, str):
            content = content.encode(errors="backslashreplace")
        path, origin = self.folder / name, origin or self.origin
        digest = digest_of(content.resolve() if isinstance(content, Path) else content)
        is_there, maker = digest_of(path) == digest, self.versions.get(name, {}).get(digest)
        if is_there and not (maker and self.overwrite and maker != origin):
            self._save()
        elif maker == origin and path.exists() and not self.origin_of(name):
            note("kept as it is, having been changed since sgmm wrote it", path)
        else:
            self.check(name, origin)
            self.adopt(name, origin, digest)
            self._save()
            with atomic(path, alone=True) as scratch:
                if isinstance(content, Path):
                    shutil.copyfile(content, scratch)
                else:
                    scratch.write_bytes(content)

    @contextmanager
    def writing(self, name: str) -> Iterator[None]:
        """For a file that the block writes by other means."""
        self.check(name)
        self.adopt(name, self.origin, UNFINISHED)
        self._save()
        yield
        self.adopt(name, self.origin)
        self._save()

    def write_result(self, name: Path, recording: Path, content: Content) -> None:
        """Where another recording has that name, this one's folders go before it: bob/1.ctm."""
        origin = self._origin_for(recording)
        place = self._place(name, recording)
        if place != name.as_posix() and place not in self.versions:
            note(f"written as {self.folder / place}, since {name} came from another", recording)
        if self.origin_of(place) == origin._replace(command=""):  # See `_earlier_command`.
            self.adopt(place, origin)
        self.write(place, content, origin)

    def remove_results(self, recordings: Iterable[Path]) -> None:
        """All that this command made of recordings that now have no result."""
        origins = {*map(self._origin_for, recordings)}
        self.remove(name for name in self.versions if self.last_origin(name) in origins)

    def remove(self, names: Iterable[str]) -> None:
        """Those that are ours and unchanged: left from an earlier time, they would mislead."""
        for name in filter(self.origin_of, names):
            (self.folder / name).unlink()

    def adopt(self, name: str, origin: Origin, digest: str | None = None) -> None:
        """Count a file as ours, by default as it is now. It is listed at the next write."""
        digest = digest or digest_of(self.folder / name)
        self._remember(name, digest, origin)
        self._unsaved.append(json.dumps([VERSION, name, origin.source, digest, origin.command]))

    def _remember(self, name: str, digest: str, origin: Origin) -> None:
        if digest and not name.startswith("/") and ".." not in PurePosixPath(name).parts:
            versions = self.versions.setdefault(name, {})
            versions.pop(UNFINISHED, None)
            versions.pop(digest, None)  # so that the latest is last
            versions[digest] = origin

    def _save(self) -> None:
        if not self._unsaved:
            return
        try:
            (self.folder / OWN_FOLDER).mkdir(parents=True, exist_ok=True)
            with (self.folder / LEDGER).open("a", encoding="ascii") as ledger:
                ledger.write("".join(f"\n{line}" for line in self._unsaved))
        except OSError as error:
            raise InputError(f"cannot write: {error.strerror}", self.folder) from error
        self._unsaved.clear()

    def _origin_for(self, recording: Path) -> Origin:
        """By a relative path, so that a corpus and its results can be moved together."""
        whole = recording.parent.resolve() / recording.name
        with suppress(ValueError):  # It is on another drive.
            whole = Path(os.path.relpath(whole, self.folder.resolve()))
        return self.origin._replace(source=str(whole))

    def _place(self, name: Path, recording: Path) -> str:
        """The name that this recording has here already, or else the shortest that is free."""
        above = Path(os.path.abspath(recording)).parts[1 : -len(name.parts)]
        names = [Path(*above[first:], name).as_posix() for first in range(len(above), -1, -1)]
        sources = {each: origin.source for each in names if (origin := self.last_origin(each))}
        own = [each for each in sources if sources[each] == self._origin_for(recording).source]
        free = (each for each in names if each not in sources or not (self.folder / each).exists())
        return own[0] if own else next(free, names[0])

    def _earlier_command(self, name: str) -> str:
        """Version 1 named none. Where nothing tells, either command may take the file."""
        if name.endswith(".TextGrid") and (path := self.folder / name).is_file():
            return "align" if b'phones"' in path.read_bytes() else "transcribe"
        is_aligned = (self.folder / OWN_FOLDER / "alignments").is_dir()
        return "align" if is_aligned and name.endswith((".ctm", ".json", ".csv", ".png")) else ""

    def _adopt_earlier_list(self) -> None:
        record, key = EARLIER_LISTS.get(self.origin.command, ("", ""))
        if record and record not in self.versions and digest_of(self.folder / record):
            with suppress(InputError, KeyError, TypeError, ValueError):  # It is someone else's.
                for name, digest in {**read_json(self.folder / record)[key], record: None}.items():
                    self.adopt(name, self.origin, digest)


def has_ledger(folder: Path) -> bool:
    return os.path.isfile(folder / LEDGER)


def written_by_us(files: Iterable[Path]) -> dict[Path, str]:
    """The command that wrote each of these files that is ours; `user` if it was changed since."""
    wanted, found = {Path(os.path.abspath(file)): file for file in files}, {}
    parents = {path.parent for path in wanted}
    folders = parents.union(*(parent.parents for parent in parents))
    for folder in filter(has_ledger, folders):
        ledger = Ledger(folder, Origin(""))
        for name in ledger.versions:
            if file := wanted.get(folder / name):
                origin = ledger.origin_of(name)
                found[file] = origin.command if origin else "user"
    return found


def digest_of(content: bytes | Path) -> str:
    """Empty for a path that is no plain file."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    if content.is_symlink() or not content.is_file():
        return ""
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
