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
        its seed.

    Example:
        >>> from sgmm.reporting.runs import read_runs
        >>> (row,) = read_runs("run")
        >>> row["model"], row["baseline.model"], row["config.seed"]
        ('compact', 'gmm', 0)
    """
    root = Path(folder).expanduser()
    paths = sorted(root.rglob("results.json"), key=_natural_order)
    paths = [path for path in paths if ".earlier" not in path.relative_to(root).parts]
    if not paths:
        raise InputError(
            "no results.json here or below" if root.is_dir() else "no such folder", root
        )
    rows: list[Row] = [
        flatten_keys(read_json(path)) | {"folder": str(path.parent)} for path in paths
    ]
    varied = _varied_keys(rows)
    for row in rows:
        own = {key: f"{key[7:]}={row[key]}" for key in varied if key in row}
        row["label"] = row.get("config.label") or " ".join(own.values()) or row["model"]
        row["settings"] = " ".join(own[key] for key in own if key not in NOT_SETTINGS)
        row["series"] = row.get("config.series") or row["model"]
        stages = {key[8:]: value for key, value in row.items() if key.startswith("seconds.")}
        row["training_seconds"] = sum(stages[name] for name in stages if name not in SCORING_STAGES)
    return rows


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


def baseline_of(row: Row) -> Row:
    return {key[9:]: value for key, value in row.items() if key.startswith("baseline.")}


def baselines(rows: Sequence[Row]) -> list[Row]:
    """A row for each seed of each distinct baseline that is not itself one of the runs."""

    def identity(row: Row, seed: int | None) -> tuple[Any, ...]:
        return seed, *(row.get(key) for key in ("model", "parameters", "bytes", "wer", "dev.wer"))

    seen, found = {identity(row, row.get("config.seed")) for row in rows}, []
    for group in sorted(by_settings(rows), key=len, reverse=True):  # the most seeds first
        for row in group:
            baseline, seed = baseline_of(row), row.get("config.seed")
            if baseline and identity(baseline, seed) not in seen:
                seen.add(identity(baseline, seed))
                own = {"config.seed": seed, "settings": row.get("settings"), "run": row}
                found.append(baseline | own)
    return found


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
