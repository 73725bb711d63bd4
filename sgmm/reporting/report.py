"""`sgmm report`: tables and plots of every run below a folder."""

import io
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import matplotlib

from sgmm.base.errors import InputError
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
    corpus_of,
    is_number,
    read_runs,
    read_words,
    runs_below,
    swept_keys,
)
from sgmm.reporting.tables import SIZES, as_text, sizes, table, with_interval
from sgmm.reporting.word_times import as_cell, csv_text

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
    texts = {"md": f"{page}\n", "csv": _as_csv(rows), "tex": latex_table(groups, corpus_of(rows))}
    names = [
        _write(ledger, f"report.{kind}", content.encode("utf-8", "backslashreplace"))
        for kind, content in texts.items()
    ]
    left = ledger.versions.keys() - {*names, *images}
    ledger.remove(name for name in left if ledger.last_origin(name) == ledger.origin)
    return f"{text}\n\nIn {folder}: {', '.join([*names, *images])}"


def compare_runs(folders: Sequence[Path]) -> str:
    """The tables of runs that may lie anywhere, each paired with the first. Nothing is written."""
    first, *others = rows = runs_below(folders)
    for row in rows:
        row["label"] = row["folder"]
    if not (pairs := _against_the_first(rows)):
        cause = "no other run was scored on this one's utterances" if others else "is the only run"
        raise InputError(cause, first["folder"])
    return f"{_each_run(rows, [])}\n\n{pairs}"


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
    keys = asked or [*swept_keys(scored), "bytes", "training_seconds", "job_seconds"]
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
    return f"{text}\n\n{_caption(rows)}"


def _caption(rows: list[Row]) -> str:
    where = f"Scored on {as_text(corpus)}. " if (corpus := corpus_of(rows)) else ""
    return f"{where}Brackets hold 95% intervals over utterances. A difference's is paired."


def _against_the_first(rows: list[Row]) -> str:
    """For the runs that were scored on the first one's utterances."""
    lines = [
        [as_text(row["label"]), *(cell for x in SETS for cell in _paired(row, rows[0], x))]
        for row in rows[1:]
    ]
    lines = [line for line in lines if any(line[1:])]
    header = [f"against {as_text(rows[0]['label'])}"]
    header += [heading for name in SETS for heading in (f"{name} WER", "other words")]
    meaning = "Other words: a run's WER with the first one's words for the reference."
    return f"{table(header, lines)}\n\n{meaning}" if lines else ""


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


def _paired(row: Row, first: Row, name: str) -> tuple[str, str]:
    """The difference in WER; and the WER with the first run's words for the reference."""
    paths = [
        Path(x["folder"], f"{name}.{kind}.trn") for x in (row, first) for kind in ("ref", "hyp")
    ]
    found = [read_words(path) for path in paths if path.exists()]
    if len(found) < len(paths) or any(each.keys() != found[0].keys() for each in found):
        return "", ""
    said, ours, also_said, theirs = ([each[key] for key in found[2]] for each in found)
    # A reference has its lexicon's letter case, and the reading of a number that was heard.
    is_alike = corpus_of([row]) == corpus_of([first]) != ""
    if not is_alike and str(said).casefold() != str(also_said).casefold():
        return "", ""
    gap = ErrorCounts.of(said, ours).difference(ErrorCounts.of(also_said, theirs))
    theirs, ours = ([[word.casefold() for word in each] for each in x] for x in (theirs, ours))
    return with_interval(gap, "+"), f"{ErrorCounts.of(theirs, ours).wer:.1f}"


def _as_csv(rows: list[Row]) -> str:
    keys = dict.fromkeys(["label", "series", *(key for row in rows for key in row)])
    columns = [
        key for key in keys if "by_speaker." not in key and key not in ("notes", "config.variants")
    ]
    lines: list[Any] = [columns, *([as_cell(row.get(key)) for key in columns] for row in rows)]
    return "\ufeff" + csv_text(lines)  # The mark tells spreadsheets that this is UTF-8.
