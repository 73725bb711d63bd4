"""Reading the results of a run or a sweep."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from sgmm.base.errors import InputError
from sgmm.base.storage import read_json

Row = dict[str, Any]
SETS = {"dev": "dev.", "test": ""}  # with the prefix of their results
NOT_SETTINGS = ("config.seed", "config.label")
CORPORA: dict[Any, str] = {"an4": "AN4", "librispeech": "LibriSpeech", "demo": "the synthetic demo"}
SCORING_STAGES = ("decoding", "adaptation", "scoring", "graph", "word_graph", "features")


def flatten_keys(tree: Mapping[str, Any], prefix: str = "") -> Row:
    flat: Row = {}
    for key, value in tree.items():
        flat |= (
            flatten_keys(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {prefix + key: value}
        )
    return flat


def read_runs(folder: str | PathLike[str]) -> list[Row]:
    """The results of every run below a folder, ready for `pandas.DataFrame`.

    Args:
        folder: That of a run or a sweep, or any that holds some.

    Returns:
        A flat dict for each `results.json`, with keys such as `wer`, `dev.wer` and
        `config.model.rank`. Each also has a `label`, a `series`, its `folder`, its
        `training_seconds`, and the `settings` in which it differs from the others, apart from
        its seed. `job_seconds` is what it spent itself, on stages that not all the runs share.

    Example:
        >>> from sgmm.reporting.runs import read_runs
        >>> (row,) = read_runs("run")
        >>> row["model"], row["baseline.model"], row["config.seed"]
        ('compact', 'gmm', 0)
    """
    return runs_below([Path(folder)])


def runs_below(folders: Sequence[Path]) -> list[Row]:
    """The same for several folders, in their order. A run that is in two counts once."""
    paths: dict[Path, Path] = {}
    for root in map(Path.expanduser, folders):
        found = (
            x for x in root.rglob("results.json") if ".earlier" not in x.relative_to(root).parts
        )
        if not (ordered := sorted(found, key=_natural_order)):
            cause = "no results.json here or below" if root.is_dir() else "no such folder"
            raise InputError(cause, root)
        paths |= {path.resolve(): path for path in ordered}
    rows: list[Row] = [
        flatten_keys(read_json(x)) | {"folder": str(x.parent)} for x in paths.values()
    ]
    varied = _varied_keys(rows)
    spent = [dict(row.pop("spent", ())) for row in rows]
    # The first job of a sweep would otherwise be charged for the features and the baseline.
    known = [{*seconds} for seconds in spent if seconds]
    shared = set.intersection(*known) if known[1:] else set()
    for row, seconds in zip(rows, spent, strict=True):
        row["job_seconds"] = (
            sum(seconds[x] for x in seconds if x not in shared) if seconds else None
        )
        own = {key: f"{key[7:]}={row[key]}" for key in varied if key in row}
        row["label"] = row.get("config.label") or " ".join(own.values()) or row["model"]
        row["settings"] = " ".join(own[key] for key in own if key not in NOT_SETTINGS)
        row["series"] = row.get("config.series") or row["model"]
        stages = {key[8:]: value for key, value in row.items() if key.startswith("seconds.")}
        row["training_seconds"] = sum(stages[name] for name in stages if name not in SCORING_STAGES)
    return rows


def corpus_of(rows: Sequence[Row]) -> str:
    """The name of what the runs were scored on. A user's own corpus goes by its folder."""
    names = []
    for row in rows:
        name, *places = (
            row.get(f"config.data.{x}") for x in ("name", "root", "test", "dev", "train")
        )
        names.append(CORPORA.get(name) or Path(next(filter(None, places), "")).name or name)
    return " and ".join(filter(None, dict.fromkeys(names)))


def read_words(path: Path) -> dict[str, list[str]]:
    """By utterance, from the lines `WORDS (ID)` of a trn file, or else Kaldi's `ID WORDS`."""
    rows = filter(None, map(str.split, path.read_text("utf-8").split("\n")))
    if path.suffix == ".trn":
        return {row[-1].strip("()"): row[:-1] for row in rows}
    return {row[0]: row[1:] for row in rows}


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def swept_keys(rows: Sequence[Row]) -> list[str]:
    """The settings in which the runs differ, apart from their seed."""
    return [key for key in _varied_keys(rows) if key not in NOT_SETTINGS]


def _varied_keys(rows: Sequence[Row]) -> list[str]:
    keys = dict.fromkeys(key for row in rows for key in row if key.startswith("config."))
    return [key for key in keys if len({repr(row[key]) for row in rows if key in row}) > 1]


def by_settings(rows: Sequence[Row], apart: str = "") -> list[list[Row]]:
    """The rows in groups that differ only in their seed, unless that is the key to keep `apart`."""
    groups: list[list[Row]] = []
    for row in rows:
        for group in groups:
            is_repeat = any(each.get("config.seed") == row.get("config.seed") for each in group)
            if (
                group[0].get("settings") == row.get("settings")
                and not is_repeat
                and apart != "config.seed"
            ):
                group.append(row)
                break
        else:
            groups.append([row])
    return groups


def baselines(rows: Sequence[Row]) -> list[Row]:
    """A row for each seed of each distinct baseline that is not itself one of the runs."""

    def identity(row: Row, seed: int | None) -> tuple[Any, ...]:
        return seed, *(row.get(key) for key in ("model", "parameters", "bytes", "wer", "dev.wer"))

    seen, found = {identity(row, row.get("config.seed")) for row in rows}, []
    for group in sorted(by_settings(rows), key=len, reverse=True):  # the most seeds first
        for row in group:
            baseline = {key[9:]: x for key, x in row.items() if key.startswith("baseline.")}
            seed = row.get("config.seed")
            if baseline and identity(baseline, seed) not in seen:
                seen.add(identity(baseline, seed))
                own = {"config.seed": seed, "settings": row.get("settings"), "run": row}
                found.append(baseline | own)
    return found


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
