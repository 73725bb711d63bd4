"""Word error rate against any other result. `plot_alignment` is offered here too."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullLocator

from sgmm.base.errors import InputError
from sgmm.reporting.alignment_plots import plot_alignment as plot_alignment
from sgmm.reporting.fonts import drawable
from sgmm.reporting.runs import SETS, Row, baselines, by_settings, corpus_of, is_number, swept_keys

MARKERS = "osD^vP*X"
PANEL = 3.5  # inches: two panels fill a page's width, and one a column's
LOG_SPAN = 6  # An axis is logarithmic if its values span this ratio.
LETTERS_PER_INCH = 14
LEGEND_LINE = 0.19  # inches
AXES = {"job_seconds": "seconds spent, shared stages aside"}

Legend = dict[str, Artist]


def axis_name(key: str) -> str:
    return key.removeprefix("config.").replace(".", " ").replace("_", " ")


def plot_wer(rows: Sequence[Row], key: str, figure: Figure | None = None) -> Figure:
    """WER against a setting or a result, with a panel for each scored set.

    Bars are 95% intervals. Runs that differ only in their seed are drawn as their mean, with a
    dot for each. A grid gets a line for each choice of its other keys.

    Args:
        rows: From `read_runs`.
        key: Of a number in the rows, such as `config.model.rank` or `bytes`.
        figure: An empty one to draw in, such as `matplotlib.pyplot.figure()` in a notebook.

    Returns:
        The figure, whose `savefig` writes it.

    Example:
        >>> from sgmm.reporting.plots import plot_wer
        >>> from sgmm.reporting.runs import read_runs
        >>> figure = plot_wer(read_runs("run"), "parameters")
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['dev WER (%)', 'test WER (%)']
    """
    if not any(is_number(row.get(key)) for row in rows):
        raise InputError(f"no run has a number called {key} to plot against")
    scored = {name: [row for row in rows if f"{SETS[name]}interval" in row] for name in SETS}
    scored = {name: members for name, members in scored.items() if members}
    figure = figure or Figure()
    figure.set_layout_engine("constrained", wspace=0.06)
    lines = _lines(rows, key)
    legend: Legend = {}
    for place, (name, members) in enumerate(scored.items(), 1):
        axes = figure.add_subplot(1, len(scored), place)
        legend |= _draw(axes, members, lines, key, SETS[name])
        axes.set(xlabel=AXES.get(key) or axis_name(key), ylabel=f"{name} WER (%)")
    legend |= _explanations(rows, key)
    if corpus := corpus_of(rows):
        (title,), font = drawable([corpus])
        figure.suptitle(textwrap.fill(title, 40 * max(1, len(scored))), size=10, **font)
    _lay_out(figure, legend, PANEL * max(1, len(scored)))
    return figure


def _lines(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    """The runs on each line, by its name: a series, or in a grid each cut through it."""
    lines: dict[str, list[Row]] = {}
    for series in dict.fromkeys(row["series"] for row in rows):
        members = [row for row in rows if row["series"] == series]
        swept = swept_keys(members)
        # Against a result such as bytes, a line follows the key that has the most values.
        sizes = {
            each: len({row[each] for row in members if is_number(row.get(each))}) for each in swept
        }
        along = key if key in swept else max(sizes, key=sizes.__getitem__, default=key)
        cuts: dict[str, list[Row]] = {}
        for row in members:
            others = (f"{each[7:]}={row[each]}" for each in swept if each != along and each in row)
            cuts.setdefault(" ".join([series, *others]), []).append(row)
        is_grid = all(len(by_settings(cut)) > 1 for cut in cuts.values())
        lines |= cuts if is_grid else {series: members}
    return lines


def _draw(
    axes: Axes, rows: Sequence[Row], lines: dict[str, list[Row]], key: str, prefix: str
) -> Legend:
    legend: Legend = {}
    values: list[float] = []
    is_setting = key.startswith("config.")
    for place, (name, line) in enumerate(lines.items()):
        members = [row for row in line if f"{prefix}interval" in row]
        placed = [row for row in members if is_number(row.get(key))]
        own = {row[key] for row in placed}
        # A setting that is off, or that a line merely shares with the first run, says nothing.
        is_shared = is_setting and len(lines) > 1 and own == {rows[0].get(key)}
        if any(own) and not is_shared:
            marker = MARKERS[place % len(MARKERS)]
            legend[name] = _curve(axes, placed, key, prefix, f"C{place}", marker)
            values += own
        elif len(by_settings(members)) == 1:  # It has no place on this axis, so it is a level.
            legend[name] = axes.axhline(_mean(members, prefix), color=f"C{place}", linestyle=":")
    if found := baselines(rows):
        name = f"baseline {' and '.join(dict.fromkeys(row['model'] for row in found))}"
        is_one = len(by_settings(found)) == 1
        if is_one:
            legend[name] = axes.axhline(_mean(found, prefix), color="grey", linestyle="--")
        # A baseline has sizes of its own. It has a setting only where that changes it.
        placed = [row | {key: row["run"].get(key)} for row in found] if is_setting else found
        placed = [row for row in placed if is_number(row.get(key))]
        if placed and not (is_setting and is_one):
            points = _curve(axes, placed, key, prefix, "dimgrey", "h")
            points.set_linestyle("--" if is_one else "none")
            legend[name] = points
            values += [row[key] for row in placed]
    _scale(axes, sorted({*values}), is_setting)
    axes.grid(alpha=0.3)
    return legend


def _mean(rows: Sequence[Row], prefix: str) -> float:
    return float(np.mean([row[f"{prefix}wer"] for row in rows]))


def _curve(
    axes: Axes, rows: Sequence[Row], key: str, prefix: str, color: str, marker: str
) -> Line2D:
    groups = [
        np.array([[row[key], row[f"{prefix}wer"], *row[f"{prefix}interval"]] for row in group])
        for group in by_settings(rows, apart=key)
    ]
    x, wer, low, high = np.array(sorted(group.mean(0).tolist() for group in groups)).T
    axes.vlines(x, low, high, color=color, alpha=0.3, linewidth=3)
    for seeds in (group for group in groups if len(group) > 1):
        axes.scatter(seeds[:, 0], seeds[:, 1], s=7, color="black", linewidths=0, zorder=3)
    return axes.plot(x, wer, marker=marker, markersize=5, color=color)[0]


def _scale(axes: Axes, values: Sequence[float], is_setting: bool) -> None:
    """`values` are in rising order."""
    positive = [value for value in values if value > 0]
    is_wide = positive and values[0] >= 0 and positive[-1] > LOG_SPAN * positive[0]
    if is_wide and values[0] == 0:
        axes.set_xscale("symlog", linthresh=positive[0], linscale=0.3)
    elif is_wide:
        axes.set_xscale("log")
        is_long = positive[-1] > 50 * positive[0]
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if is_long else (1, 2, 5)))
    elif positive and not is_setting:  # or else noise in a time would fill the axis
        axes.set_xlim(0, 1.08 * positive[-1])
    axes.xaxis.set_minor_locator(NullLocator())
    if is_setting:
        axes.set_xticks(values, _spaced_labels(axes, values))
    else:
        is_large = max(values, default=0) >= 1000
        axes.xaxis.set_major_formatter(
            EngFormatter(sep="") if is_large else FuncFormatter(lambda x, _: f"{x:g}")
        )


def _spaced_labels(axes: Axes, values: Sequence[float]) -> list[str]:
    """A label for each tick, but blank where it would run into the one before."""
    places = axes.xaxis.get_transform().transform(np.array(values, float))
    letter = np.ptp(places) / (0.7 * PANEL * LETTERS_PER_INCH) if len(values) else 0
    labels, free_from = [], -math.inf
    for value, place in zip(values, places, strict=True):
        text = f"{value:g}"
        reach = letter * (len(text) + 0.5) / 2
        labels.append(text if place - reach >= free_from else "")
        free_from = place + reach if labels[-1] else free_from
    return labels


def _explanations(rows: Sequence[Row], key: str) -> Legend:
    bar = Line2D([], [], color="grey", alpha=0.5, marker="|", markersize=10, mew=3, linestyle="")
    if all(len(group) == 1 for group in by_settings(rows, apart=key)):
        return {"95% interval over utterances": bar}
    dot = Line2D([], [], color="black", marker=".", markersize=4, linestyle="")
    return {"one seed; lines are means": dot, "95% interval over utterances, mean of seeds": bar}


def _lay_out(figure: Figure, legend: Legend, width: float) -> None:
    """The legend goes below the panels, where it can hide nothing, and the figure grows by it."""
    room = int(width * LETTERS_PER_INCH)
    names, font = drawable(legend)
    names = [textwrap.fill(name, room - 6) for name in names]
    columns = max(1, room // (6 + max(map(len, names))))
    height = math.ceil(len(names) / columns) + sum(name.count("\n") for name in names)
    figure.set_size_inches(width, 0.8 * PANEL + LEGEND_LINE * height)
    drawn = figure.legend(
        legend.values(), names, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for text in drawn.get_texts():
        text.set(**font)
