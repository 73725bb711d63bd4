"""Lines of a table as cells, with the quoting of spreadsheets."""

import csv
import re
from collections.abc import Iterator, Sequence

from sgmm.base.text import INVISIBLE, Line, fields

DELIMITER_HINT = re.compile(r'"?sep=.?"?', re.IGNORECASE)  # Excel's first line
MAX_CELL_LINES = 50


def table_lines(text: str) -> list[Line]:
    """The numbered lines that hold more than delimiters, untrimmed: a first cell may be empty."""
    return [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if fields(line.strip(',;|"\t ')) and not DELIMITER_HINT.fullmatch(line.strip())
    ]


def quoted_cells(line: str, delimiter: str) -> list[str] | None:
    """The trimmed cells; None where the line's quotes are not those of a spreadsheet."""
    if '"' not in line:
        return _trimmed(line.split(delimiter))
    if delimiter != " ":  # People align columns with spaces.
        line = re.sub(rf'(?<=[^"]") +(?={re.escape(delimiter)}|$)', "", line)
    try:
        return _trimmed(
            *csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True)
        )
    except csv.Error:
        return None


def cells_of(line: str, delimiter: str) -> list[str]:
    """The same, where quotes that are not a spreadsheet's are part of the text."""
    return quoted_cells(line, delimiter) or _trimmed(line.split(delimiter))


def records(
    lines: Sequence[Line], delimiter: str, width: int
) -> Iterator[tuple[int, list[str] | None]]:
    """Rows of `width` cells or so, of which a quoted one may run over several lines."""
    place = 0
    while place < len(lines):
        number, text = lines[place]
        cells, place = quoted_cells(text, delimiter), place + 1
        # Common Voice quotes nothing, and its sentences may open a quotation and never close it.
        for end in range(place, min(place + MAX_CELL_LINES, len(lines)) if cells is None else 0):
            if delimiter == "\t" and lines[end][1].count("\t") >= max(1, width - 1):
                break
            text += f"\n{lines[end][1]}"
            if cells := quoted_cells(text, delimiter):
                place = end + 1
                break
        if cells is None and delimiter in "\t|":
            cells = cells_of(lines[place - 1][1], delimiter)
        yield number, cells


def column_name(cell: str) -> str:
    """`File Name`, `file_name` and `# filename` are one name."""
    return re.sub(r"[\W_]+", "", " ".join(fields(cell)).casefold())


def _trimmed(cells: list[str]) -> list[str]:
    return [(cell if cell.isascii() else cell.translate(INVISIBLE)).strip() for cell in cells]
