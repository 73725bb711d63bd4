"""Tables of recordings and their words: CSV, TSV, JSON lines, or lines of `NAME TEXT`."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

from sgmm.base.cells import cells_of, column_name, quoted_cells, records, table_lines
from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import CONTROL, Line, read_text
from sgmm.corpus.formats.columns import COLUMNS, column_places, drop_thousands_marks, named_cells
from sgmm.corpus.formats.containers import AUDIO_SUFFIXES

DELIMITERS = "\t,;|"
TITLE_LINES = 10
# A name may hold spaces if it is quoted or ends as a recording's does.
FILE_NAME = r"(?:(?!: )[^\t,;|])+?(?i:" + "|".join(map(re.escape, sorted(AUDIO_SUFFIXES))) + ")"
LISTED = re.compile(rf'\s*("[^"]+"|{FILE_NAME}(?=[\s,;|:])|[^\s,;|:]+) *([\t,;|:]?)(.*)')
NAME_COLUMNS = "name the columns, as in path,text,speaker"

Record = tuple[int, dict[str, str]]  # a line, and its cells by the keys of COLUMNS and TIMES


def read_table(path: Path, encoding: str | None, findings: Findings) -> list[Record]:
    rows = list(_Reader(path, findings).records(read_text(path, encoding, findings)))
    drop_thousands_marks([row for _, row in rows])
    return rows


@dataclass
class _Reader:
    path: Path
    findings: Findings

    def records(self, text: str) -> Iterator[Record]:
        lines = table_lines(text)
        if any(re.match(r'\s*(\[\s*)?\{\s*("|$)', line) for _, line in lines[:TITLE_LINES]):
            return self._json(text)
        for place, (_, line) in enumerate(lines[:TITLE_LINES]):
            for mark in DELIMITERS:
                if {"audio", "text"} <= column_places(tuple(cells_of(line, mark))).keys():
                    return self._with_header(self._below_title(lines, place), mark)
        lines = [(number, line) for number, line in lines if line.lstrip()[0] not in ";#"]
        mark = next((mark for mark in DELIMITERS if _is_ljspeech(lines, mark)), "")
        return self._ljspeech(lines, mark) if mark else self._listed(lines)

    def _refuse(self, cause: str, line: int) -> None:
        self.findings.refuse(InputError(cause, self.path, line))

    def _below_title(self, lines: Sequence[Line], count: int) -> Sequence[Line]:
        titles = [repr(title.strip()) for _, title in lines[:count]]
        self.findings.note_all("lines left out as a title", titles, self.path)
        return lines[count:]

    def _check_header(self, names: tuple[str, ...], line: int) -> None:
        plain, places = [column_name(name) for name in names], column_places(names)
        for column in sorted({"audio", "text"} - places.keys()):
            cause = f"no {column} among {', '.join(map(repr, names))}: {NAME_COLUMNS}"
            raise InputError(cause, self.path, line)
        for place in places.values():
            if plain.count(plain[place]) > 1:
                raise InputError(f"two columns are named {names[place]!r}", self.path, line)
        if len({*plain} & {*COLUMNS["text"].split()}) > 1:
            self.findings.note(f"the words are read from {names[places['text']]!r}", self.path)
        if others := [repr(x) for at, x in enumerate(names) if x and at not in places.values()]:
            self.findings.note(f"columns left out: {', '.join(others)}", self.path)

    def _with_header(self, lines: Sequence[Line], mark: str) -> Iterator[Record]:
        self._check_header(names := tuple(cells_of(lines[0][1], mark)), lines[0][0])
        width = max(place + 1 for place, name in enumerate(names) if name)
        for number, cells in records(lines[1:], mark, width):
            if cells is None:
                self._refuse('a quote is not closed, or one in a cell is not doubled ("")', number)
            elif any(cells[width:]):
                cause = f"more cells than the header's {width}: quote a text that holds {mark!r}"
                self._refuse(cause, number)
            elif len(cells) == 1 and re.search(r"\w\.\w+[\t,;|]", cells[0]):
                self._refuse(f"this row is not parted by {mark!r}, as the header is", number)
            elif tuple(cells[:width]) != names[:width]:  # Joined files repeat their header.
                yield number, named_cells(names, cells + [""] * width)
                unnamed = [str(at + 1) for at, x in enumerate(cells[:width]) if x and not names[at]]
                self.findings.note_all("columns left out, having no name", unnamed, self.path)

    def _json(self, text: str) -> Iterator[Record]:
        """Objects one after another, or in one list."""
        decoder = json.JSONDecoder(object_pairs_hook=tuple, parse_int=str, parse_float=str)
        gap, at, counted, line = re.compile(r"[^][\s,]"), 0, 0, 1
        checked: set[tuple[str, ...]] = set()
        while start := gap.search(text, at):
            line, counted = line + text.count("\n", counted, start.start()), start.start()
            try:
                pairs, at = decoder.raw_decode(text, counted)
            except (ValueError, RecursionError) as error:
                cause = f"not valid JSON: {getattr(error, 'msg', 'nested too deeply')}"
                raise InputError(cause, self.path, line) from None
            if not isinstance(pairs, tuple):
                raise InputError('expected an object: {"path": ..., "text": ...}', self.path, line)
            with self.findings.guard(self.path, line):
                names = tuple(name for name, _ in pairs)
                if names not in checked and "text" in column_places(names) or not checked:
                    checked.add(names)
                    self._check_header(names, line)
                cells = {
                    place: _json_cell(*pairs[place]) for place in column_places(names).values()
                }
                yield line, named_cells(names, cells)
        if text.lstrip().startswith("[") and not text.rstrip().endswith("]"):
            raise InputError("truncated JSON: the list is not closed", self.path, line)

    def _ljspeech(self, lines: Sequence[Line], mark: str) -> Iterator[Record]:
        first = next(at for at, (_, line) in enumerate(lines) if _book_cells(line, mark)[1:])
        self.findings.note("read as LJSpeech's, with one speaker and the last column", self.path)
        for number, line in self._below_title(lines, first):
            if len(cells := _book_cells(line, mark)) in (2, 3):
                yield (
                    number,
                    {"audio": cells[0], "text": cells[-1], "speaker": self.path.parent.name},
                )
            else:
                self._refuse(f"expected NAME{mark}TEXT{mark}TEXT AS SPOKEN, as elsewhere", number)

    def _listed(self, lines: Sequence[Line]) -> Iterator[Record]:
        """With no header, a line is a recording's name and then its words."""
        rows, widths = [], set()
        for number, line in lines:
            if not (found := LISTED.fullmatch(line.rstrip() + " ")):
                self._refuse("expected a recording's name, then words", number)
                continue
            mark, text = found[2], found[3].strip().rstrip(found[2] or None)
            cells = quoted_cells(text, mark or "\t") or []
            widths.add(len(cells) if mark and mark in DELIMITERS and mark in text else 1)
            text = cells[0] if cells and not any(cells[1:]) else text.strip()
            rows.append((number, {"audio": found[1].strip('"'), "text": text}))
        if rows and 1 not in widths and (len(widths) == 1 or mark != ","):
            cause = f"cannot tell which columns hold the audio and the words: {NAME_COLUMNS}"
            raise InputError(cause, self.path, rows[0][0])
        return iter(rows)


def _json_cell(name: str, value: object) -> str:
    if isinstance(value, tuple):  # Hugging Face writes audio as {"path": ...}.
        value = dict(value).get("path", value)
    if value is None or isinstance(value, float) and value != value:
        return ""
    if not isinstance(value, str) or re.search(f"{CONTROL.pattern}|[\ud800-\udfff]", value):
        raise InputError(f"{name!r} must be text or a number")
    return value.strip()


def _book_cells(line: str, mark: str) -> list[str]:
    """LJSpeech's quotation marks are the book's, and often not closed. A spreadsheet's are."""
    plain = [cell.strip() for cell in line.rstrip(f"{mark} ").split(mark)]
    is_plain = len(plain) == 3 and mark != "," and not line.startswith('"')
    return plain if is_plain else cells_of(line.rstrip(f"{mark} "), mark)


def _is_ljspeech(lines: Sequence[Line], mark: str) -> bool:
    """Whether most lines are a name, a text as written, and much the same words as spoken."""

    def is_respelling(cells: list[str]) -> bool:
        written, spoken = ({*re.findall(r"[^\W\d]+", cell.casefold())} for cell in cells[1:])
        return not cells[1] or 2 * len(written & spoken) >= max(len(written), 1)

    rows = [*dropwhile(lambda cells: len(cells) < 2, (_book_cells(s, mark) for _, s in lines))]
    alike = sum(len(cells) == 3 and is_respelling(cells) for cells in rows)
    is_list = mark == "," and {*map(len, rows[1:])} != {3}  # with commas in its words
    return 2 * alike >= max(len(lines), 1) and not is_list
