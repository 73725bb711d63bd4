"""Reading language models in the ARPA format."""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from sgmm.corpus.findings import Findings
from sgmm.corpus.formats.lexicon import Lexicon
from sgmm.corpus.formats.text import fields, parse_number, read_lines
from sgmm.corpus.language_model import END, NEVER, START, Ngram, NgramModel
from sgmm.errors import InputError

MAX_NGRAMS = 20_000_000
MAX_ORDER = 20
COUNT = re.compile(r"ngram (\d{1,9}) ?= ?(\d{1,30})", re.IGNORECASE)
SECTION = re.compile(r"\\(\d{1,9})-grams:", re.IGNORECASE)

Rows = Iterator[tuple[int, list[str]]]


def read_arpa(
    path: Path, lexicon: Lexicon, encoding: str | None = None, findings: Findings | None = None
) -> NgramModel:
    """Read a plain or gzipped model in the lexicon's spelling, without the words that it lacks.

    Of n-grams that come to the same spelling, the most probable is kept.
    """
    rows = ((number, fields(line)) for number, line in read_lines(path, encoding, findings))
    dropped = set()

    @cache
    def spell(word: str) -> str:
        found = word.lower() if word.lower() in (START, END) else lexicon.find(word)
        if found is None:
            dropped.add(word)
        return found or ""

    ngrams: list[dict[Ngram, tuple[float, float]]] = [{} for _ in range(MAX_ORDER)]
    for words, weights in _entries(rows, path):
        ngram = tuple(map(spell, words))
        if all(ngram):
            level = ngrams[len(ngram) - 1]
            level[ngram] = max(weights, level.get(ngram, weights))
    if not ngrams[0].keys() - {(START,), (END,)}:
        raise InputError("the language model has no word of the lexicon", path)
    if (END,) not in ngrams[0]:
        raise InputError(f"the language model has no {END}, so no sentence can end", path)
    while not ngrams[-1]:
        ngrams.pop()
    return NgramModel(ngrams, len(dropped))


def _entries(rows: Rows, path: Path) -> Iterator[tuple[list[str], tuple[float, float]]]:
    """Each n-gram with its weights, checked against the counts in the header."""
    if not any(len(row) == 1 and row[0].lower() == "\\data\\" for _, row in rows):
        raise InputError("not an ARPA language model: it has no \\data\\ line", path)
    declared: dict[int, int] = {}
    found: dict[int, int] = {}
    order = 0
    for line, row in rows:
        if row[0].lower() == "\\end\\":
            break
        if row[0][0] == "\\" and (section := SECTION.fullmatch(row[0])):
            order = int(section[1])
            if order not in declared:
                raise InputError(f"the header does not declare {order}-grams", path, line)
        elif order:
            found[order] = found.get(order, 0) + 1
            yield row[1 : order + 1], _weights(row, order, path, line)
        elif count := COUNT.fullmatch(" ".join(row)):
            declared[int(count[1])] = int(count[2])
            if not 1 <= int(count[1]) <= MAX_ORDER or sum(declared.values()) > MAX_NGRAMS:
                cause = f"past the limit of {MAX_NGRAMS:,} n-grams of orders 1 to {MAX_ORDER}"
                raise InputError(f"{cause}: prune the model", path, line)
        else:
            raise InputError("expected 'ngram N=COUNT' or '\\1-grams:'", path, line)
    else:
        raise InputError("truncated language model: it has no \\end\\ line", path)
    for order, expected in declared.items():
        if found.get(order, 0) != expected:
            cause = (
                f"the header declares {expected} {order}-grams, but {found.get(order, 0)} follow"
            )
            raise InputError(cause, path)


def _weights(row: list[str], order: int, path: Path, line: int) -> tuple[float, float]:
    probability = parse_number(row[0])
    backoff = parse_number(row[-1]) if len(row) == order + 2 else 0.0
    if len(row) - order not in (1, 2) or probability is None or backoff in (None, math.inf):
        cause = f"expected a log probability, {order} word(s) and an optional back-off weight"
        raise InputError(cause, path, line)
    if probability > 1e-3:  # some tools round a probability of one upwards
        raise InputError(f"the log probability {row[0]} is above zero", path, line)
    return max(probability, NEVER), max(backoff or 0.0, NEVER)
