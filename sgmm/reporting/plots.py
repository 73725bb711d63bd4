"""Word error rate against any other result."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from sgmm.reporting.runs import Row, baselines, by_settings

MARKERS = "osD^vP*X"


def axis_name(key: str) -> str:
    return key.removeprefix("config.").replace(".", " ").replace("_", " ")


def plot_wer(rows: Sequence[Row], key: str, figure: Figure | None = None) -> Figure:
    """A panel for each scored set, a line for each series, and the 95% intervals.

    Runs that differ only in their seed are drawn as their mean, with a dot for each.
    """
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
    drawn: list[tuple[Line2D, str]] = []
    for place, series in enumerate(dict.fromkeys(row["series"] for row in rows)):
        members = [row for row in rows if row["series"] == series]
        # A setting that a series does not vary says nothing about it.
        is_varied = len(rows) == 1 or any(row.get(key) != rows[0].get(key) for row in members)
        if any(row.get(key) for row in members) and (is_varied or not key.startswith("config.")):
            line = _curve(axes, members, key, prefix, f"C{place}", MARKERS[place % len(MARKERS)])
        elif len(by_settings(members)) == 1:  # It has no place on this axis, so it is a level.
            line = axes.axhline(_mean_wer(members, prefix), color=f"C{place}", linestyle=":")
        else:
            continue
        drawn.append((line, series))
    values = [row[key] for row in rows if row.get(key)]
    if found := baselines(rows):
        name = f"baseline {' and '.join(dict.fromkeys(row['model'] for row in found))}"
        if len(by_settings(found)) == 1:
            level = axes.axhline(_mean_wer(found, prefix), color="grey", linestyle="--")
            drawn.append((level, name))
        if sizes := [row[key] for row in found if row.get(key)]:
            points = _curve(axes, found, key, prefix, "dimgrey", "h")
            points.set_linestyle("--" if len(by_settings(found)) == 1 else "none")
            drawn = [*(pair for pair in drawn if pair[1] != name), (points, name)]
            values += sizes
    _scale(axes, values, from_zero=not key.startswith("config."))
    axes.grid(alpha=0.3)
    if drawn:
        for text in axes.legend(*zip(*drawn, strict=True)).get_texts():
            text.set_parse_math(False)  # A user's "$" is a dollar sign.


def _mean_wer(rows: Sequence[Row], prefix: str) -> float:
    return float(np.mean([row[f"{prefix}wer"] for row in rows]))


def _curve(
    axes: Axes, rows: Sequence[Row], key: str, prefix: str, color: str, marker: str
) -> Line2D:
    groups = [
        np.array([[row[key], row[f"{prefix}wer"], *row[f"{prefix}interval"]] for row in group])
        for group in by_settings([row for row in rows if row.get(key)], apart=key)
    ]
    x, wer, low, high = np.array(sorted(group.mean(0).tolist() for group in groups)).T
    axes.vlines(x, low, high, color=color, alpha=0.3)
    for seeds in (group for group in groups if len(group) > 1):
        axes.scatter(seeds[:, 0], seeds[:, 1], s=10, color=color, alpha=0.6, linewidths=0)
    return axes.plot(x, wer, marker=marker, color=color)[0]


def _scale(axes: Axes, values: Sequence[float], from_zero: bool) -> None:
    if values and min(values) > 0 and max(values) > 6 * min(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif values and min(values) > 0 and from_zero:  # or else noise in a time would fill the axis
        axes.set_xlim(0, 1.08 * max(values))
    is_large = max(values, default=0) >= 1000
    axes.xaxis.set_major_formatter(
        EngFormatter() if is_large else FuncFormatter(lambda x, _: f"{x:g}")
    )
