"""Each run's WER less the first's, with its interval: python -m scripts.benchmark.paired RUN...

"Other words" is a run's WER with the first run's words for the reference. It shows how far two
runs have parted, even where their errors add up to the same.
"""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.reporting.tables import table, with_interval

SETS = ("dev", "test")

Words = Mapping[str, Sequence[str]]  # by utterance


def read_words(path: Path) -> Words:
    """Of Kaldi's lines `ID WORDS`, or those of a trn file, `WORDS (ID)`."""
    if not path.is_file():
        raise InputError("no such file", path)
    rows = [line.split() for line in path.read_text("utf-8").splitlines()]
    if path.suffix == ".trn":
        rows = [[row[-1].strip("()"), *row[:-1]] for row in rows]
    return {row[0]: row[1:] for row in rows}


def errors_in(path: Path, references: Words) -> ErrorCounts:
    words = read_words(path)
    if words.keys() != references.keys():
        raise InputError("its utterances are not those of the set", path)
    return ErrorCounts.of([*references.values()], [words[name] for name in references])


def comparison(runs: Sequence[Path]) -> str:
    """On the sets that the first run decoded. One that another run did not decode is blank."""
    paths = {name: runs[0] / f"{name}.ref.trn" for name in SETS}
    references = {name: read_words(path) for name, path in paths.items() if path.exists()}
    header, rows = ["run"], [[str(run)] for run in runs]
    for name, spoken in references.items():
        header += [f"{name} WER", "less the first", "other words"]
        first_path = runs[0] / f"{name}.hyp.trn"
        first, first_words = errors_in(first_path, spoken), read_words(first_path)
        for run, row in zip(runs, rows, strict=True):
            if not (path := run / f"{name}.hyp.trn").exists():
                row += ["", "", ""]
                continue
            if read_words(run / f"{name}.ref.trn") != spoken:
                raise InputError(f"its {name} set is not that of {runs[0]}", run)
            counts = errors_in(path, spoken)
            row.append(with_interval({"wer": counts.wer, "interval": counts.interval()}))
            gap, apart = counts.difference(first), errors_in(path, first_words).wer
            row += ["", ""] if run == runs[0] else [with_interval(gap, "+"), f"{apart:.1f}"]
    for run, row in zip(runs, rows, strict=True):
        if not any(row[1:]):
            raise InputError("has no decoded set to compare", run)
    return table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+")
    try:
        print(comparison(parser.parse_args().runs))
    except InputError as error:
        sys.exit(str(error))
