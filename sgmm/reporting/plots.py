"""Word error rate against any other result."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from sgmm.reporting.runs import Row

MARKERS = "osD^vP*X"


def axis_name(key: str) -> str:
    return key.removeprefix("config.").replace(".", " ").replace("_", " ")


def plot_wer(rows: Sequence[Row], key: str, figure: Figure | None = None) -> Figure:
    """A panel for each scored set, a line for each series, and the 95% intervals."""
    sets = {"dev": "dev.", "test": ""}
    sets = {
        name: prefix
        for name, prefix in sets.items()
        if any(f"{prefix}interval" in row for row in rows)
    }
    figure = figure or Figure()
    figure.set_size_inches(5.5 * max(1, len(sets)), 4)
    figure.set_layout_engine("constrained")
    for place, (name, prefix) in enumerate(sets.items(), 1):
        axes = figure.add_subplot(1, len(sets), place)
        _draw(axes, [row for row in rows if f"{prefix}interval" in row], key, prefix)
        axes.set(xlabel=axis_name(key), ylabel=f"{name} WER (%)")
    return figure


def _draw(axes: Axes, rows: Sequence[Row], key: str, prefix: str) -> None:
    drawn, names = [], []
    for place, series in enumerate(dict.fromkeys(row["series"] for row in rows)):
        members = [row for row in rows if row["series"] == series]
        points = [
            [row[key], row[f"{prefix}wer"], *row[f"{prefix}interval"]]
            for row in members
            if row.get(key)
        ]
        # A setting that a series does not vary says nothing about it.
        is_varied = len(rows) == 1 or any(row.get(key) != rows[0].get(key) for row in members)
        if points and (is_varied or not key.startswith("config.")):
            x, wer, low, high = np.array(sorted(points)).T
            (line,) = axes.plot(x, wer, marker=MARKERS[place % len(MARKERS)], color=f"C{place}")
            axes.vlines(x, low, high, color=f"C{place}", alpha=0.3)
        elif len(members) == 1:  # It has no place on this axis, so it is a level.
            line = axes.axhline(members[0][f"{prefix}wer"], color=f"C{place}", linestyle=":")
        else:
            continue
        drawn.append(line)
        names.append(series)
    baselines = {row.get(f"baseline.{prefix}wer") for row in rows}
    if len(baselines) == 1 and (level := baselines.pop()) is not None:
        drawn.append(axes.axhline(level, color="grey", linestyle="--"))
        names.append("baseline GMM")
    values = [row[key] for row in rows if row.get(key)]
    if values and min(values) > 0 and max(values) > 6 * min(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    is_large = max(values, default=0) >= 1000
    axes.xaxis.set_major_formatter(
        EngFormatter() if is_large else FuncFormatter(lambda x, _: f"{x:g}")
    )
    axes.grid(alpha=0.3)
    for text in axes.legend(drawn, names).get_texts():
        text.set_parse_math(False)  # A user's "$" is a dollar sign.
