"""Reading language models in the ARPA format."""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sgmm.corpus.findings import Findings
from sgmm.corpus.formats.text import fields, parse_number, read_lines
from sgmm.corpus.language_model import END, END_NUMBER, MARKS, NEVER, NgramModel, Table
from sgmm.corpus.lexicon import Lexicon
from sgmm.corpus.tags import without_tags
from sgmm.errors import InputError

MAX_NGRAMS = 20_000_000
MAX_ORDER = 20
COUNT = re.compile(r"ngram (\d{1,9}) ?= ?(\d{1,30})", re.IGNORECASE)
SECTION = re.compile(r"\\(\d{1,9})-grams:", re.IGNORECASE)
NO_BREAK = re.compile("[\xa0\u2007\u202f]")
ROUNDING = 1e-3  # Some tools round a probability of one upwards.

Lines = Iterator[tuple[int, str]]


def read_arpa(
    path: Path, lexicon: Lexicon, encoding: str | None = None, findings: Findings | None = None
) -> NgramModel:
    """Read a plain or gzipped model in the lexicon's spelling, without the words that it lacks.

    Tags such as <unk> are left out too. Of n-grams that come to the same spelling, the most
    probable is kept.
    """
    written, tables = _read_tables(read_lines(path, encoding, findings), path)
    spelled = [word.lower() if word.lower() in MARKS else lexicon.find(word) for word in written]
    listed = {spelled[number] or END for number in tables[0].rows[:, 0].tolist()}
    words = MARKS + sorted(without_tags(listed - {*MARKS}))
    if words == MARKS:
        raise InputError("the language model has no word of the lexicon", path)
    places: dict[str | None, int] = {word: number for number, word in enumerate(words)}
    numbers = np.array([places.get(word, -1) for word in spelled], np.int32)
    for order, table in enumerate(tables):
        rows = numbers[table.rows]
        tables[order] = table._replace(rows=rows).take(rows.min(1) >= 0)
    if END_NUMBER not in tables[0].rows:
        raise InputError(f"the language model has no {END}, so no sentence can end", path)
    if (dropped := spelled.count(None)) and findings:
        findings.notes.append(f"{path}: words left out, not being in the lexicon ({dropped})")
    return replace(NgramModel.of(words, tables), dropped_words=dropped)


def _read_tables(lines: Lines, path: Path) -> tuple[list[str], list[Table]]:
    """The words as they are written, and the n-grams, checked against the counts in the header."""
    if not any([word.lower() for word in fields(line)] == ["\\data\\"] for _, line in lines):
        raise InputError("not an ARPA language model: it has no \\data\\ line", path)
    numbers: dict[str, int] = defaultdict(lambda: len(numbers))
    declared: dict[int, int] = {}
    sections = [(array("i"), array("d")) for _ in range(MAX_ORDER)]
    order = 0
    for line, text in lines:
        row = text.split() if text.isascii() else _fields(text, order, numbers)
        if row[0][0] == "\\" and row[0].lower() == "\\end\\":
            break
        if row[0][0] == "\\" and (section := SECTION.fullmatch(row[0])):
            order = int(section[1])
            if order not in declared:
                raise InputError(f"the header does not declare {order}-grams", path, line)
            words, weights = sections[order - 1]
        elif order:
            weights.extend(_weights(row, order, path, line))
            words.extend(map(numbers.__getitem__, row[1 : order + 1]))
        elif count := COUNT.fullmatch(" ".join(row)):
            declared[int(count[1])] = int(count[2])
            if not 1 <= int(count[1]) <= MAX_ORDER or sum(declared.values()) > MAX_NGRAMS:
                cause = f"past the limit of {MAX_NGRAMS:,} n-grams of orders 1 to {MAX_ORDER}"
                raise InputError(f"{cause}: prune the model", path, line)
        else:
            raise InputError("expected 'ngram N=COUNT' or '\\1-grams:'", path, line)
    else:
        raise InputError("truncated language model: it has no \\end\\ line", path)
    tables = []
    for order, (words, weights) in enumerate(sections, 1):
        rows, expected = np.asarray(words, np.int32).reshape(-1, order), declared.get(order, 0)
        if len(rows) != expected:
            cause = f"the header declares {expected} {order}-grams, but {len(rows)} follow"
            raise InputError(cause, path)
        tables.append(Table(rows, *np.maximum(weights, NEVER).reshape(-1, 2).T))
    return [*numbers], tables


def _fields(text: str, order: int, known: Container[str]) -> list[str]:
    """In a line parted by tabs, a no-break space parts nothing, if that leaves whole words."""
    row = fields(text)
    if "\t" not in text or not NO_BREAK.search(text):
        return row
    joined = ["\xa0".join(parts) for parts in map(fields, re.split("[ \t]", text)) if parts]
    words = joined[1 : order + 1]
    is_whole = len(words) == order and (order == 1 or all(word in known for word in words))
    return joined if is_whole else row


def _weights(row: list[str], order: int, path: Path, line: int) -> tuple[float, float]:
    others = len(row) - order
    probability = parse_number(row[0])
    backoff = parse_number(row[-1]) if others == 2 else 0.0
    if others not in (1, 2) or probability is None or backoff is None or backoff == math.inf:
        cause = f"expected a log probability, {order} word(s) and an optional back-off weight"
        raise InputError(cause, path, line)
    if probability > ROUNDING:
        raise InputError(f"the log probability {row[0]} is above zero", path, line)
    return probability, backoff
