"""The README's plot: python -m scripts.plot_sizes OUT.png LABEL=RUN...

Each run is an unadapted system scored on the LibriSpeech dev set of docs/results.md.
"""

import sys

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from sgmm.reporting.runs import read_runs

# Parameters and dev WER, from the table of Kaldi's results in docs/results.md.
KALDI = {
    "small GMM": (89_000, 52.0),
    "SGMM2": (814_000, 37.1),
    "GMM": (1_188_000, 39.7),
    "GMM, LDA": (1_215_000, 37.5),
}


def main(target: str, *runs: str) -> None:
    rows = {label: read_runs(folder)[0] for label, folder in (run.split("=", 1) for run in runs)}
    ours = {label: (row["parameters"], row["dev.wer"]) for label, row in rows.items()}
    figure = Figure(figsize=(7, 5.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="parameters", ylabel="dev WER (%)")
    for name, points, marker, colour, rise in (
        ("Kaldi", KALDI, "x", "C1", 6),
        ("sgmm", ours, "o", "C0", -13),
    ):
        axes.scatter(*zip(*points.values(), strict=True), marker=marker, color=colour, label=name)
        for label, point in points.items():
            place = {"xytext": (0, rise), "textcoords": "offset points", "ha": "center"}
            axes.annotate(label, point, color=colour, fontsize=8, **place)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=EngFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(target, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
