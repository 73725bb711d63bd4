"""The README's plot: python -m scripts.plot_sizes OUT.png

The points come from the tables of docs/results.md.
"""

import sys
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results.md"
ADAPTED = ", adapted"  # ends the label of a system that adapts to each speaker
LINE = 0.65  # the height of a label, in points of WER


class Point(NamedTuple):
    label: str
    parameters: int
    wer: float


def read_points(page: str, first_heading: str) -> list[Point]:
    """The rows of the Markdown table whose first column has this heading."""
    (table,) = (block for block in page.split("\n\n") if block.startswith(f"| {first_heading} |"))
    header, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()
    )
    size, wer = header.index("Parameters"), header.index("Dev WER")
    return [
        Point(
            row[0].removesuffix(" †"), int(row[size].replace(",", "")), float(row[wer].split()[0])
        )
        for row in rows
    ]


def draw(axes: Axes, points: list[Point], name: str, marker: str, colour: str) -> None:
    for is_adapted in (False, True):
        chosen = [each[1:] for each in points if each.label.endswith(ADAPTED) == is_adapted]
        style = {"marker": marker, "edgecolor": colour, "color": "none" if is_adapted else colour}
        if chosen:
            axes.scatter(*zip(*chosen, strict=True), label=name + ADAPTED * is_adapted, **style)


def write_labels(axes: Axes, coloured: list[tuple[Point, str]]) -> None:
    """The largest models' labels go to the right, unless a point lies there.

    A label rises to clear those of like size.
    """
    placed: list[tuple[int, float]] = []
    for (label, size, wer), colour in sorted(coloured, key=lambda pair: pair[0].wer):
        below = [height for other, height in placed if 0.8 < size / other < 1.25]
        height = max([wer - LINE / 3, *(each + LINE for each in below)])
        placed.append((size, height))
        ahead = [each.wer for each, _ in coloured if 1.1 < each.parameters / size < 2]
        goes_right = size > 1e6 and all(abs(other - wer) > LINE for other in ahead)
        beside, align = (size * 1.06, "left") if goes_right else (size / 1.06, "right")
        style = {"color": colour, "fontsize": 8, "ha": align, "va": "center"}
        axes.text(beside, height, label.removesuffix(ADAPTED), **style)


def main(target: str | Path) -> None:
    page = RESULTS.read_text("utf-8")
    kaldi = read_points(page, "Kaldi's system")
    ours = read_points(page, "System")
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="parameters", ylabel="dev WER (%)")
    draw(axes, kaldi, "Kaldi", "s", "C1")
    draw(axes, ours, "sgmm", "o", "C0")
    write_labels(axes, [(each, "C1") for each in kaldi] + [(each, "C0") for each in ours])
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=EngFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.25, 0.05)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(target, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
