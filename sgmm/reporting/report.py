"""`sgmm report`: tables and plots of every run below a folder."""

import csv
import io
import itertools
import os
import re
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import matplotlib

from sgmm.base.ledger import Ledger, Origin, digest_of
from sgmm.base.notes import note
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.reporting.latex import latex_table
from sgmm.reporting.plots import axis_name, plot_wer
from sgmm.reporting.runs import (
    SETS,
    Row,
    baselines,
    by_settings,
    is_number,
    read_runs,
    swept_keys,
)
from sgmm.reporting.tables import SIZES, as_text, sizes, table, with_interval

# With no date in them, the same runs give the same files.
FORMATS: dict[str, dict[str, None]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}
# Publishers refuse matplotlib's usual Type 3 fonts.
STYLE: Any = {"pdf.fonttype": 42, "svg.hashsalt": "sgmm"}


def write_report(folder: Path) -> str:
    """Write the tables as Markdown, CSV and LaTeX, and the plots as PNG, PDF and SVG.

    Returns the tables, and a line that names the files.
    """
    folder = folder.expanduser()
    rows = read_runs(folder)
    asked = rows[0].get("config.plots") or []
    groups = _named_groups(rows)
    parts = [_each_run(rows, asked), _against_the_first(rows), _over_seeds(groups)]
    text = "\n\n".join(filter(None, parts))
    ledger, images = Ledger(folder, Origin("report")), []
    for key in _plotted_keys(rows, asked):
        stem = f"wer_against_{re.sub(r'[^a-zA-Z0-9]', '_', axis_name(key))}"
        figure = plot_wer(rows, key)
        for kind, metadata in FORMATS.items():
            with matplotlib.rc_context(STYLE):
                figure.savefig(picture := io.BytesIO(), format=kind, dpi=150, metadata=metadata)
            images.append(_write(ledger, f"{stem}.{kind}", picture.getvalue()))
    page = "\n\n".join([text, *(f"![]({name})" for name in images if name.endswith(".png"))])
    texts = {"md": f"{page}\n", "csv": _as_csv(rows), "tex": latex_table(groups)}
    names = [
        _write(ledger, f"report.{kind}", content.encode("utf-8", "backslashreplace"))
        for kind, content in texts.items()
    ]
    left = ledger.versions.keys() - {*names, *images}
    ledger.remove(name for name in left if ledger.last_origin(name) == ledger.origin)
    return f"{text}\n\nIn {folder}: {', '.join([*names, *images])}"


def _write(ledger: Ledger, wanted: str, content: bytes) -> str:
    """The name that it got: `report-2.md`, if `report.md` is someone else's or was edited."""
    others = (wanted.replace(".", f"-{number}.") for number in itertools.count(2))
    name = next(
        name
        for name in itertools.chain([wanted], others)
        if not os.path.lexists(ledger.folder / name)
        or ledger.origin_of(name) == ledger.origin
        or digest_of(ledger.folder / name) == digest_of(content)
    )
    if name != wanted:
        note(
            f"is not as sgmm wrote it, so it is kept; the new one is {name}", ledger.folder / wanted
        )
    ledger.write(name, content)
    return name


def _plotted_keys(rows: list[Row], asked: list[str]) -> list[str]:
    """Unless some are asked for: each swept number, the size and the time."""
    scored = [row for row in rows if row["wer"] is not None or "dev.wer" in row]
    keys = asked or [*swept_keys(scored), "bytes", "training_seconds"]
    found = [key for key in keys if any(is_number(row.get(key)) and row[key] for row in scored)]
    if lacking := [key for key in asked if key not in found]:
        note(f"not plotted, since no scored run has a number for it: {', '.join(lacking)}")
    return found


def _named_groups(rows: list[Row]) -> dict[str, list[Row]]:
    """The runs of each setting, one for each seed; and then those of each baseline."""
    groups: dict[str, list[Row]] = {}

    def add(name: str, group: list[Row]) -> None:
        groups[f"{name} ({len(groups) + 1})" if name in groups else name] = group

    def name_of(group: list[Row]) -> str:
        labels = {row.get("config.label") for row in group}
        return (len(labels) == 1 and labels.pop()) or group[0]["settings"] or group[0]["model"]

    for group in by_settings(rows):
        add(name_of(group), group)
    references = by_settings(baselines(rows))
    for group in references:
        whose = f" of {name_of([row['run'] for row in group])}" if len(references) > 1 else ""
        add(f"baseline {group[0]['model']}{whose}", group)
    return groups


def _each_run(rows: list[Row], asked: list[str]) -> str:
    extra = [key for key in asked if key not in SIZES]
    header = ["run", "dev WER", "against baseline", "test WER", "against baseline", "test CER"]
    references, lines = baselines(rows), []
    for row in references:
        whose = f" of {row['run']['label']}" if len(by_settings(references)) > 1 else ""
        seed = f" seed={row['config.seed']}" if len(references) > 1 and not whose else ""
        row["label"] = f"baseline {row['model']}{whose}{seed}"
    for row in (*rows, *references):
        line = [as_text(row["label"])]
        for name, prefix in SETS.items():
            line += [_scores(row, prefix), _scores(row, f"difference.{name}.", "+")]
        line.append("" if row.get("cer") is None else f"{row['cer']:.1f}")
        lines.append([*line, *sizes(row), *(_number(row.get(key)) for key in extra)])
    text = table([*header, *SIZES.values(), *(as_text(axis_name(key)) for key in extra)], lines)
    return f"{text}\n\nBrackets hold 95% intervals over utterances. A difference's is paired."


def _against_the_first(rows: list[Row]) -> str:
    """For the runs that were scored on the first one's utterances."""
    lines = [
        [as_text(row["label"]), *(with_interval(_paired(row, rows[0], x), "+") for x in SETS)]
        for row in rows[1:]
    ]
    lines = [line for line in lines if any(line[1:])]
    header = [f"against {as_text(rows[0]['label'])}", "dev WER", "test WER"]
    return table(header, lines) if lines else ""


def _over_seeds(groups: dict[str, list[Row]]) -> str:
    """For runs that differ only in their seed: the mean, standard deviation and range."""

    def spread(group: list[Row], key: str, sign: str = "") -> str:
        if any(row.get(key) is None for row in group):
            return ""
        values = [row[key] for row in group]
        reach = f"{min(values):{sign}.1f} to {max(values):{sign}.1f}"
        return f"{mean(values):{sign}.1f} ± {stdev(values):.1f} ({reach})"

    lines = []
    for label, group in groups.items():
        if len(group) > 1:
            lines.append(line := [as_text(label), str(len(group))])
            for name, prefix in SETS.items():
                line += spread(group, f"{prefix}wer"), spread(group, f"difference.{name}.wer", "+")
    if not lines:
        return ""
    header = ["over seeds", "runs", "dev WER", "against baseline", "test WER", "against baseline"]
    return f"{table(header, lines)}\n\nOver seeds: mean ± standard deviation (lowest to highest)."


def _scores(row: Row, prefix: str, sign: str = "") -> str:
    return with_interval({key: row.get(prefix + key) for key in ("wer", "interval")}, sign)


def _number(value: Any) -> str:
    return "" if not is_number(value) else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def _paired(row: Row, first: Row, name: str) -> dict[str, Any] | None:
    paths = [
        Path(each["folder"], f"{name}.{kind}.trn")
        for each in (row, first)
        for kind in ("ref", "hyp")
    ]
    if not all(path.exists() for path in paths):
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
