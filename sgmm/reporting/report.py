"""`sgmm report`: a table, a CSV and plots of every run below a folder."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from sgmm.decoding.error_rates import ErrorCounts
from sgmm.reporting.plots import axis_name, plot_wer
from sgmm.reporting.runs import Row, read_runs
from sgmm.reporting.tables import table, with_interval
from sgmm.storage import atomic, write_text

DEFAULT_PLOTS = ["config.model.rank", "bytes", "training_seconds"]


def write_report(folder: Path) -> str:
    """Write `report.md`, `report.csv` and the plots into `folder`, and return the table."""
    rows = read_runs(folder)
    asked = rows[0].get("config.plots") or []
    text = _table(rows, [key for key in asked if key not in ("bytes", "parameters")])
    images = []
    for key in asked or DEFAULT_PLOTS:
        if any(row.get(key) and (row["wer"] is not None or "dev.wer" in row) for row in rows):
            images.append(f"wer_against_{axis_name(key).replace(' ', '_')}.png")
            with atomic(folder / images[-1]) as scratch:
                plot_wer(rows, key).savefig(scratch, format="png", dpi=110)
    write_text(
        folder / "report.md", "\n\n".join([text, *(f"![]({name})" for name in images)]) + "\n"
    )
    write_text(folder / "report.csv", _as_csv(rows))
    return f"{text}\nIn {folder}: {', '.join(['report.md', 'report.csv', *images])}"


def _table(rows: list[Row], extra: list[str]) -> str:
    """Differences are from the first run, over the same utterances."""
    header = ["run", "dev WER", "against the first", "test WER", "against the first"]
    lines = []
    for row in rows:
        line = [re.sub(r"([|<*`\[\\])", r"\\\1", " ".join(row["label"].split()))]
        for name, prefix in (("dev", "dev."), ("test", "")):
            scores = {key: row.get(prefix + key) for key in ("wer", "interval")}
            line += [with_interval(scores), with_interval(_difference(row, rows[0], name), "+")]
        sizes = [f"{row['parameters']:,}", f"{row['bytes']:,}"]
        lines.append([*line, *sizes, *(_number(row.get(key)) for key in extra)])
    return table([*header, "parameters", "bytes", *map(axis_name, extra)], lines)


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def _difference(row: Row, first: Row, name: str) -> dict[str, Any] | None:
    paths = [
        Path(each["folder"], f"{name}.{kind}.trn")
        for each in (row, first)
        for kind in ("ref", "hyp")
    ]
    if row is first or not all(path.exists() for path in paths):
        return None
    references, ours, other_references, theirs = (
        [line.split()[:-1] for line in path.read_text("utf-8").splitlines()] for path in paths
    )
    if references != other_references:
        return None
    return ErrorCounts.of(references, ours).difference(ErrorCounts.of(references, theirs))


def _as_csv(rows: list[Row]) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_risky else value

    keys = dict.fromkeys(["label", "series", *(key for row in rows for key in row)])
    columns = [
        key for key in keys if "by_speaker." not in key and key not in ("notes", "config.variants")
    ]
    out = io.StringIO()
    lines = [columns, *([cell(row.get(key)) for key in columns] for row in rows)]
    csv.writer(out, lineterminator="\n").writerows(lines)
    return "\ufeff" + out.getvalue()  # The mark tells spreadsheets that this is UTF-8.
