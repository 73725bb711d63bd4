"""Results as plain-text tables."""

from collections.abc import Mapping, Sequence
from typing import Any


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table that also reads well in a terminal. Empty columns are left out."""
    shown = [place for place in range(len(header)) if any(row[place] for row in rows)]
    cells = [[row[place] for place in shown] for row in (header, *rows)]
    widths = [max(3, *(len(row[place]) for row in cells)) for place in range(len(shown))]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = (
        " | ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
    return "\n".join(f"| {line} |" for line in lines)


def with_interval(scores: Mapping[str, Any] | None, sign: str = "") -> str:
    if not scores or scores["wer"] is None:
        return ""
    low, high = scores["interval"]
    return f"{scores['wer']:{sign}.1f} ({low:{sign}.1f} to {high:{sign}.1f})"


def closing_table(results: Mapping[str, Any]) -> str:
    named = {"baseline": results["baseline"], results["model"]: results}
    rows = [
        [
            name,
            with_interval(each["dev"]),
            with_interval(each),
            f"{each['parameters']:,}",
            f"{each['bytes']:,}",
        ]
        for name, each in named.items()
    ]
    if rows[0][1:] != rows[1][1:]:
        differences = results["difference"]
        changes = [with_interval(differences.get(name), "+") for name in ("dev", "test")]
        shares = [
            f"{results[key] / results['baseline'][key]:.1%}" for key in ("parameters", "bytes")
        ]
        rows.append(["against baseline", *changes, *shares])
    return table(["model", "dev WER (95%)", "test WER (95%)", "parameters", "bytes"], rows)
