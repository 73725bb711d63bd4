"""A spectrogram under its words and phones, and the recordings that fit worst."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sgmm.base.errors import InputError
from sgmm.corpus.formats.audio import read_audio
from sgmm.corpus.formats.tiers import Interval
from sgmm.reporting.fonts import drawable

if TYPE_CHECKING:  # Reports are drawn without torch.
    from sgmm.alignment.phone_times import Alignment

WINDOW_SECONDS = 0.008  # short, so that formants and bursts show and harmonics do not
MOST_COLUMNS = 2000
DECIBELS, TOP_HERTZ = 60.0, 8000.0
WORST_SHOWN, NAME_LETTERS = 20, 40


def plot_alignment(
    audio: str | PathLike[str],
    alignment: "Alignment",
    start: float = 0.0,
    end: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw a recording's spectrogram under its words and phones.

    Args:
        audio: The recording's path.
        alignment: From `Recognizer.align_phones`.
        start: Where the picture begins, in seconds.
        end: Where it ends; by default with the recording. A few seconds read best.
        figure: To draw in; by default a new one.

    Returns:
        The figure, whose three axes hold the words, the phones and the spectrogram.

    Example:
        >>> import sgmm
        >>> text = open("talk.txt").read()
        >>> alignment = sgmm.Recognizer.load("run").align_phones("talk.wav", text)
        >>> plot_alignment("talk.wav", alignment, end=2.0).savefig("talk.png")
    """
    samples, rate = read_audio(audio, max(start, 0.0), end)
    if start < 0 or len(samples) < 2 * WINDOW_SECONDS * rate:
        raise InputError(f"there is nothing to draw from {start:g} s", audio)
    return plot_samples(samples, rate, alignment, start, figure)


def plot_samples(
    samples: np.ndarray,
    rate: int,
    alignment: "Alignment",
    start: float = 0.0,
    figure: Figure | None = None,
) -> Figure:
    """The same of samples [N], which begin at `start`."""
    width = round(WINDOW_SECONDS * rate)
    end = start + len(samples) / rate
    figure = figure or Figure()
    figure.set_size_inches(12, 4)
    figure.set_layout_engine("constrained")
    words, phones, below = figure.subplots(3, sharex=True, height_ratios=[1, 1, 8])
    step = max(width // 4, len(samples) // MOST_COLUMNS)
    frames = np.lib.stride_tricks.sliding_window_view(np.diff(samples), width)[::step]
    levels = 20 * np.log10(np.abs(np.fft.rfft(frames * np.hanning(width), 4 * width)).T + 1e-9)
    first = start + (width - step) / 2 / rate
    below.imshow(
        levels,
        cmap="Greys",
        origin="lower",
        aspect="auto",
        extent=(first, first + len(frames) * step / rate, 0, rate / 2000),
        vmin=levels.max() - DECIBELS,
    )
    below.set(xlim=(start, end), ylim=(0, min(rate / 2, TOP_HERTZ) / 1000))
    below.set(xlabel="seconds", ylabel="kHz")
    _draw_tier(words, "words", alignment.words, start, end)
    edges = _draw_tier(phones, "phones", alignment.phones, start, end)
    below.vlines(edges, 0, rate / 2000, color="C0", linewidth=0.7)
    return figure


def plot_fits(fits: Sequence[tuple[str, float | None]]) -> Figure:
    """From each recording's name and fit, worst first. The fit of None could not be aligned."""
    figure = Figure((11, 5), layout="constrained")
    worst, spread = figure.subplots(1, 2, width_ratios=[3, 2])
    shown, known = fits[:WORST_SHOWN], [fit for _, fit in fits if fit is not None]
    bars = worst.barh(range(len(shown)), [fit or 0 for _, fit in shown])
    worst.bar_label(bars, ["not aligned" if x is None else f"{x:.1f}" for _, x in shown], padding=3)
    names, font = drawable(name for name, _ in shown)
    names = [name if len(name) <= NAME_LETTERS else "…" + name[-NAME_LETTERS:] for name in names]
    worst.set_yticks(range(len(shown)), names, **font)
    worst.invert_yaxis()
    worst.set(title=f"The {len(shown)} that fit worst", xlabel="fit (higher is better)")
    if known:
        worst.axvline(float(np.median(known)), color="grey", linestyle=":", label="median of all")
        worst.legend(loc="upper right")
        worst.margins(x=0.15)
    spread.hist(known, bins=30)
    spread.yaxis.get_major_locator().set_params(integer=True)
    spread.set(title=f"All {len(known)} that were aligned", xlabel="fit", ylabel="recordings")
    return figure


def _draw_tier(
    axes: Axes, name: str, tier: Sequence[Interval], start: float, end: float
) -> list[float]:
    """Returns the boundaries that are in view."""
    shown = [each for each in tier if each.end > start and each.start < end]
    labels, font = drawable(each.label for each in shown)
    for label, (_, first, last) in zip(labels, shown, strict=True):
        axes.axvspan(first, last, facecolor="C0", alpha=0.12, linewidth=0)
        middle = (max(first, start) + min(last, end)) / 2
        axes.text(middle, 0.5, label, ha="center", va="center", size=9, **font)
    edges = sorted({time for each in shown for time in each[1:] if start <= time <= end})
    axes.vlines(edges, 0, 1, color="C0", linewidth=0.7)
    axes.set(ylim=(0, 1), yticks=[])
    axes.set_ylabel(name, rotation=0, ha="right", va="center")
    axes.tick_params(bottom=False)
    return edges
