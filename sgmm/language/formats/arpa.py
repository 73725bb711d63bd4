"""Language models in the ARPA format."""

import re
from collections import defaultdict
from collections.abc import Container
from contextlib import suppress
from operator import itemgetter
from pathlib import Path

import numpy as np

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import fields, parse_number, read_text
from sgmm.language.language_model import END, MARKS, NEVER, NgramModel, Table
from sgmm.language.lexicon import Lexicon
from sgmm.language.tags import without_tags

MAX_NGRAMS = 20_000_000
MAX_ORDER = 20
COUNT = re.compile(r"ngram (\d{1,9}) ?= ?(\d{1,30})", re.IGNORECASE)
SECTION = re.compile(r"\\(\d{1,9})-grams:", re.IGNORECASE)
ROUNDING = 1e-3  # Some tools round a probability of one upwards.
CHUNK_LINES = 2048

Chunk = dict[int, list[str]]  # the fields of some n-grams, by line


def read_arpa(
    path: Path, lexicon: Lexicon, encoding: str | None = None, findings: Findings | None = None
) -> NgramModel:
    """Read a plain or gzipped model in the lexicon's spelling, without the words that it lacks.

    Tags such as <unk> are left out too. Of n-grams that come to the same spelling, the most
    probable is kept.
    """
    written, tables = _read_tables(read_text(path, encoding, findings), path)
    spelled = [word.lower() if word.lower() in MARKS else lexicon.find(word) for word in written]
    listed = {word for number in tables[0].rows[:, 0].tolist() if (word := spelled[number])}
    words = MARKS + sorted(without_tags(listed - {*MARKS}))
    if words == MARKS:
        raise InputError("the language model has no word of the lexicon", path)
    if END not in listed:
        raise InputError(f"the language model has no {END}, so no sentence can end", path)
    if (dropped := spelled.count(None)) and findings:
        findings.note(f"words left out, not being in the lexicon ({dropped})", path)
    return NgramModel.of(words, tables, spelled)


def arpa_words(path: Path, encoding: str | None = None) -> list[str]:
    """The words as they are written, with no check: a file has that when it is read as a model."""
    sections = re.findall(r"(?is)\\1-grams:(.*?)\n\s*\\", read_text(path, encoding))
    return [word for line in "".join(sections).split("\n") for word in _fields(line, 1, ())[1:2]]


def arpa_text(model: NgramModel) -> str:
    tables, words = model.tables(), np.array(model.words, object)
    lines = ["\\data\\", *(f"ngram {n}={len(x.rows)}" for n, x in enumerate(tables, 1))]
    for order, (rows, *weights) in enumerate(tables, 1):
        line = "{1:.4f}\t{0}" + "\t{2:.4f}" * (order < model.order)
        lines += [f"\n\\{order}-grams:", *map(line.format, map(" ".join, words[rows]), *weights)]
    return "\n".join([*lines, "\n\\end\\\n"])


def _read_tables(content: str, path: Path) -> tuple[list[str], list[Table]]:
    """The words as they are written, and the n-grams, checked against the counts in the header."""
    lines = enumerate(content.split("\n"), 1)
    if not any([word.lower() for word in fields(line)] == ["\\data\\"] for _, line in lines):
        raise InputError("not an ARPA language model: it has no \\data\\ line", path)
    numbers: dict[str, int] = defaultdict(lambda: len(numbers))
    declared: dict[int, int] = {}
    parts = [[_table({}, order, numbers, path)] for order in range(1, MAX_ORDER + 1)]
    order, chunk = 0, Chunk()
    for line, text in lines:
        if not (row := text.split() if text.isascii() else _fields(text, order, numbers)):
            continue
        is_mark = row[0][0] == "\\"
        if chunk and (is_mark or len(chunk) == CHUNK_LINES):
            parts[order - 1].append(_table(chunk, order, numbers, path))
            chunk = {}
        if is_mark and row[0].lower() == "\\end\\":
            break
        if is_mark and (section := SECTION.fullmatch(row[0])):
            order = int(section[1])
            if order not in declared:
                raise InputError(f"the header does not declare {order}-grams", path, line)
        elif order:
            chunk[line] = row
        elif count := COUNT.fullmatch(" ".join(row)):
            declared[int(count[1])] = int(count[2])
            if not 1 <= int(count[1]) <= MAX_ORDER or sum(declared.values()) > MAX_NGRAMS:
                cause = f"past the limit of {MAX_NGRAMS:,} n-grams of orders 1 to {MAX_ORDER}"
                raise InputError(f"{cause}: prune the model", path, line)
        else:
            raise InputError("expected 'ngram N=COUNT' or '\\1-grams:'", path, line)
    else:
        raise InputError("truncated language model: it has no \\end\\ line", path)
    tables = [Table(*map(np.concatenate, zip(*each, strict=True))) for each in parts]
    for order, expected in declared.items():
        if (found := len(tables[order - 1].rows)) != expected:
            cause = f"the header declares {expected} {order}-grams, but {found} follow"
            raise InputError(cause, path)
    return [*numbers], tables


def _fields(text: str, order: int, known: Container[str]) -> list[str]:
    """Only spaces and tabs part the fields, if that leaves whole words: any other is in a word."""
    row = re.findall(r"[^ \t]+", text)
    words, numbers = row[1 : order + 1], row[:1] + row[order + 1 :]
    is_whole = 0 < len(words) == order and (order == 1 or all(word in known for word in words))
    return row if is_whole and "".join(numbers).isascii() else fields(text)


def _table(chunk: Chunk, order: int, numbers: dict[str, int], path: Path) -> Table:
    """Column by column, which is several times faster than line by line."""
    rows = [*chunk.values()]
    others = np.fromiter(map(len, rows), int, len(rows)) - order
    probabilities = _numbers([row[0] for row in rows])
    backoffs = _numbers([row[-1] if len(row) == order + 2 else "0" for row in rows])
    is_read = (others > 0) & (others <= 2) & ~np.isnan(probabilities) & (backoffs < np.inf)
    for place in np.flatnonzero(~is_read | (probabilities > ROUNDING))[:1]:
        cause = f"expected a log probability, {order} word(s) and an optional back-off weight"
        if is_read[place]:
            cause = f"the log probability {rows[place][0]} is above zero"
        raise InputError(cause, path, [*chunk][place])
    words = np.empty((len(rows), order), np.int32)
    for column in range(order):
        words[:, column] = [*map(numbers.__getitem__, map(itemgetter(column + 1), rows))]
    return Table(words, np.maximum(probabilities, NEVER), np.maximum(backoffs, NEVER))


def _numbers(written: list[str]) -> np.ndarray:
    """NaN for what is no number."""
    with suppress(ValueError):
        if "_" not in "".join(written):
            return np.fromiter(map(float, written), float, len(written))
    return np.array([*map(parse_number, written)], float)
