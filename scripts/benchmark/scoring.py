"""Scoring any system's file of words against a run's references."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.reporting.runs import read_words


def errors_in(path: Path, references: Mapping[str, Sequence[str]]) -> ErrorCounts:
    if not path.is_file():
        raise InputError("no such file", path)
    words = read_words(path)
    if words.keys() != references.keys():
        raise InputError("its utterances are not those of the set", path)
    return ErrorCounts.of([*references.values()], [words[name] for name in references])
