"""The README's plot: python -m scripts.plot_sizes OUT.png LABEL=RUN...

Each run is a system scored on the LibriSpeech dev set of docs/results.md.
"""

import sys
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from sgmm.reporting.runs import read_runs


class Point(NamedTuple):
    label: str
    parameters: int
    wer: float
    is_adapted: bool = False


# From the table of Kaldi's results in docs/results.md.
KALDI = [
    Point("small GMM", 89_000, 52.0),
    Point("SGMM2", 814_000, 37.1),
    Point("GMM", 1_188_000, 39.7),
    Point("GMM, LDA", 1_215_000, 37.5),
    Point("GMM, SAT", 1_215_000, 30.8, is_adapted=True),
]


def draw(axes: Axes, points: list[Point], name: str, marker: str, colour: str, side: int) -> None:
    """Labels go to the right for `side` 1 and to the left for -1."""
    for is_adapted in (False, True):
        chosen = [each[1:3] for each in points if each.is_adapted == is_adapted]
        style = {"marker": marker, "edgecolor": colour, "color": "none" if is_adapted else colour}
        if chosen:
            axes.scatter(*zip(*chosen, strict=True), label=name + ", adapted" * is_adapted, **style)
    for label, parameters, wer, _ in points:
        place = {"xytext": (7 * side, 0), "textcoords": "offset points", "va": "center"}
        align = "left" if side > 0 else "right"
        axes.annotate(label, (parameters, wer), color=colour, fontsize=8, ha=align, **place)


def main(target: str, *runs: str) -> None:
    ours = []
    for label, folder in (run.split("=", 1) for run in runs):
        row = read_runs(folder)[0]
        is_adapted = bool(row["config.adaptation.methods"])
        ours.append(Point(label, row["parameters"], row["dev.wer"], is_adapted))
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="parameters", ylabel="dev WER (%)")
    draw(axes, KALDI, "Kaldi", "s", "C1", 1)
    draw(axes, ours, "sgmm", "o", "C0", -1)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=EngFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.25, 0.05)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(target, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
