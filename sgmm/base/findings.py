"""Where readers put what they find, so that loading and checking share the same readers."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from sgmm.base.errors import InputError

EXAMPLES = 5


@dataclass
class Findings:
    """Notes, and problems: the first is raised, or with `collect` all are kept."""

    collect: bool = False
    problems: list[InputError] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    encoding_key: str = "data.encoding"  # how the user names a code page, for messages
    # For each note on files: its place in `notes`, the files, and the cases in them.
    _repeated: dict[str, tuple[int, dict[Path, None], dict[str, None]]] = field(
        default_factory=dict
    )

    def refuse(self, problem: InputError) -> None:
        if not self.collect:
            raise problem
        self.problems.append(problem)

    @contextmanager
    def guard(self, path: Path | None = None, line: int | None = None) -> Iterator[None]:
        """Treat an InputError in the block as one problem, of this file and line if given."""
        try:
            yield
        except InputError as problem:
            self.refuse(InputError(problem.cause, path, line) if path else problem)

    def note_all(self, what: str, names: Iterable[str], path: Path | None = None) -> None:
        """One note for many cases of a kind, with their number and the first few."""
        if (cases := list(names)) and path:
            self.note(what, path, cases)
        elif cases:
            self.notes.append(what + _listing(cases))

    def note(self, what: str, path: Path, names: Iterable[str] = ()) -> None:
        """A note on a file. All the files of which the same is said share one."""
        if what not in self._repeated:
            self._repeated[what] = len(self.notes), {}, {}
            self.notes.append("")
        place, paths, cases = self._repeated[what]
        paths[path] = None
        cases.update(dict.fromkeys(names))
        others = f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""
        self.notes[place] = f"{next(iter(paths))}{others}: {what}{_listing(cases)}"


def _listing(names: Collection[str]) -> str:
    more = ", ..." if len(names) > EXAMPLES else ""
    return f" ({len(names)}): {', '.join(islice(names, EXAMPLES))}{more}" if names else ""
