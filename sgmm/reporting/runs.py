"""Reading the results of a run or a sweep."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from sgmm.errors import InputError
from sgmm.storage import read_json

Row = dict[str, Any]
SCORING_STAGES = ("decoding", "adaptation", "scoring", "graph", "word_graph", "features")


def flattened(tree: Mapping[str, Any], prefix: str = "") -> Row:
    flat: Row = {}
    for key, value in tree.items():
        flat |= (
            flattened(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {prefix + key: value}
        )
    return flat


def read_runs(folder: str | PathLike[str]) -> list[Row]:
    """A flat row for each `results.json` below a folder: `wer`, `dev.wer`, `config.model.rank`...

    Each also has a `label`, a `series`, its `folder`, and its `training_seconds`.
    """
    root = Path(folder).expanduser()
    paths = sorted(root.rglob("results.json"), key=_natural_order)
    if not paths:
        raise InputError(
            "no results.json here or below" if root.is_dir() else "no such folder", root
        )
    rows: list[Row] = [flattened(read_json(path)) | {"folder": str(path.parent)} for path in paths]
    settings = dict.fromkeys(key for row in rows for key in row if key.startswith("config."))
    varied = [key for key in settings if len({repr(row[key]) for row in rows if key in row}) > 1]
    for row in rows:
        own = " ".join(f"{key[7:]}={row[key]}" for key in varied if key in row)
        row["label"] = row.get("config.label") or own or row["model"]
        row["series"] = row.get("config.series") or row["model"]
        stages = {key[8:]: value for key, value in row.items() if key.startswith("seconds.")}
        row["training_seconds"] = sum(stages[name] for name in stages if name not in SCORING_STAGES)
    return rows


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
