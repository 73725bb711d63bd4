"""Ranks from one nested training, beside separate trainings and plain truncation.

    python -m scripts.benchmark.nested FOLDER 4,8,16,24,32 EPOCHS data=librispeech

It prints dev's WERs and writes FOLDER/wer_against_rank.png. Separate trainings get EPOCHS of
gradient training, and the nested one half as many again. The keys go to the trainings, and those
that `evaluate` knows to it too.
"""

import re
import sys
from dataclasses import fields
from pathlib import Path

from matplotlib.figure import Figure

from scripts.benchmark.scoring import errors_in
from sgmm.cli import main
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.recipes.config import StoredConfig
from sgmm.reporting.runs import read_words
from sgmm.reporting.tables import table, with_interval

METHODS = SEPARATE, NESTED, PLAIN = "separate trainings", "one nested training", "plain truncation"
NESTED_EPOCHS = 1.5
SHARED = {each.name for each in fields(StoredConfig)}

Errors = dict[tuple[str, int], ErrorCounts]  # by method and rank


def measure(folder: Path, ranks: list[int], epochs: float, keys: list[str]) -> Errors:
    def run(command: str, name: str, *own: str) -> ErrorCounts:
        given = [x for x in keys if command == "train" or re.split("[.=]", x)[0] in SHARED]
        place = folder / name
        if main(
            [command, *given, *own, "decode_test=false", "tune=true", f"hydra.run.dir={place}"]
        ):
            raise SystemExit(1)
        return errors_in(place / "dev.hyp.trn", read_words(place / "dev.ref.trn"))

    found, top = {}, max(ranks)
    for rank in ranks:
        own = f"model.rank={rank}", f"gradient.epochs={epochs}"
        found[SEPARATE, rank] = run("train", f"separate-{rank}", *own)
    own = f"model.rank={top}", f"gradient.epochs={NESTED_EPOCHS * epochs}"
    run("train", "nested", *own, "model.nested=true")
    for method, source in ((NESTED, "nested"), (PLAIN, f"separate-{top}")):
        for rank in ranks:
            own = f"recognizer={folder / source}", f"rank={rank}"
            found[method, rank] = run("evaluate", f"{source}-at-{rank}", *own)
    return found


def comparison(found: Errors) -> str:
    """A row for each rank. A cell that was not measured is blank."""
    rows = []
    for rank in sorted({rank for _, rank in found}):
        rows.append([str(rank), f"{found[SEPARATE, rank].wer:.1f}"])
        for counts in (found.get((method, rank)) for method in (NESTED, PLAIN)):
            less = counts and with_interval(counts.difference(found[SEPARATE, rank]), "+")
            rows[-1] += [f"{counts.wer:.1f}", less] if counts and less else ["", ""]
    return table(["rank", "separate", "nested", "less separate", "plain", "less separate"], rows)


def plot(found: Errors) -> Figure:
    figure = Figure((4.8, 3.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="rank", ylabel="dev WER (%)")
    for method, marker in zip(METHODS, "osD", strict=True):
        points = sorted((rank, x.wer) for (name, rank), x in found.items() if name == method)
        axes.plot(*zip(*points, strict=True), marker=marker, markersize=5, label=method)
    ranks = sorted({rank for _, rank in found})
    axes.set_xticks(ranks, [str(rank) for rank in ranks])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


if __name__ == "__main__":
    if len(sys.argv) < 4:
        raise SystemExit(__doc__)
    output, listed, count, *others = sys.argv[1:]
    errors = measure(Path(output), [*map(int, listed.split(","))], float(count), others)
    print(comparison(errors))
    plot(errors).savefig(Path(output, "wer_against_rank.png"), dpi=150)
