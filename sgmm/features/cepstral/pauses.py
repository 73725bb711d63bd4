"""Finding the padding, digital silence and long pauses of a recording, and filling them.

A model has heard pauses only as its corpus has them: short, and as loud as a room. It has also
only met means that were taken over such pauses. A recording of that kind is left as it is.
Levels are in decibels, as the mean over the mel bins, and lengths are in frames.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from sgmm.features.windows import around, covered_frames, long_runs, moving_mean, runs, sliding

ZERO_LEVEL = -17.0  # just above the floor of the energies
DITHER_LEVEL = 27.0  # just above noise of one 16-bit step
BELOW_SPEECH = 50.0  # Dither is silence only this far below the loud frames,
FAR_BELOW_SPEECH = 68.0  # and this far below, anything is.
SHORTEST_GAP = 4
OVERLAP = 2  # frames on each side that share samples with a frame

BANDS = 4
STEADY_FRAMES, STEADY_RANGE = 50, 7.0  # In speech some band moves by more than this, this soon.
SMOOTHING = 5
SHORTEST_SOUND = 15
LOUD_FRAMES, LOUD_SHARE = 30, 0.02  # A bang is shorter, and does not pass for the speech's level.
SPEECH_SHARE = 0.3  # of the way from the quiet frames up to the loud ones
QUIET_SHARE = 0.08

PADDING_BANDS = 8
# Padding outlasts a consonant, unless it is faint and a large part of a short recording.
SHORTEST_PADDING, SHORTEST_FAINT, FAINT, PADDING_PART = 20, 6, 25.0, 8
# In root mean square over the bands: a frame from its noise, and padding from a recording's pauses.
NOISE_SPREAD, FOREIGN = 3.0, 2.5
ONSET = 4  # frames
PAUSE_SHARE = 0.15  # of the frames: the quietest, which stand for those pauses
LEVEL_WEIGHT = 0.4  # against the spectrum's shape, since echoes make a short pause louder
MOST_LAYERS = 4

LONG_PAUSE, LONG_EDGE = 200, 80  # between sounds, and before the first or after the last
USUAL_EDGE = 35
EDGE_SHARE = 0.25  # of the speech's length, which is the most that counts of the pause at an end
GATED_DEPTH = 24.0  # below the mean of the speech alone
FADING = 5.0  # for each frame, of the sounds that a gate cut short


class Pauses(NamedTuple):
    """Masks [T] over a recording's frames."""

    speech: np.ndarray
    void: np.ndarray  # digital silence
    missing: np.ndarray  # that, padding, or steady noise in a long pause
    counted: np.ndarray  # toward the mean

    @classmethod
    def of(cls, decibels: np.ndarray) -> "Pauses":
        """From mel energies [T, bins] in decibels. Padding has no say in how the rest is judged."""
        start, stop = _unpadded(decibels)
        masks = np.zeros((4, len(decibels)), bool)
        masks[:, start:stop] = cls._of_unpadded(decibels[start:stop])
        speech, void, missing, counted = masks
        missing[:start] = missing[stop:] = True
        return cls(speech, void, missing, counted)

    @classmethod
    def _of_unpadded(cls, decibels: np.ndarray) -> "Pauses":
        level, count = decibels.mean(1), len(decibels)
        void, steady = _void(level), _steady(decibels)
        smooth = moving_mean(level, OVERLAP)
        lively = long_runs(~void & ~steady, min(SHORTEST_SOUND, (count + 1) // 2))
        if not lively.any():
            return cls(lively, void, ~lively, lively)
        quiet, loud = _lowest(level[~void], 0.05), _loud(smooth[lively])
        speech = lively & (smooth >= min(quiet + SPEECH_SHARE * (loud - quiet), loud))
        spans = runs(~speech)
        first, last = spans[:, 0] == 0, spans[:, 1] == count
        is_long = spans[:, 1] - spans[:, 0] > np.where(first | last, LONG_EDGE, LONG_PAUSE)
        inward = np.stack([1 * ~first, -1 * ~last], 1)
        surplus = covered_frames((spans + USUAL_EDGE * inward)[is_long], count)
        # Half a second of quiet is usual around a sentence, but would be most of one word's mean.
        onset, offset = np.flatnonzero(speech)[[0, -1]]
        beyond = np.maximum(onset - np.arange(count), np.arange(count) - offset)
        outer = beyond > EDGE_SHARE * (offset + 1 - onset)
        return cls(speech, void, void | (surplus & steady), ~surplus & ~outer)


def _unpadded(decibels: np.ndarray) -> tuple[int, int]:
    """The first frame and the end of what lies within zeros, and within noise from elsewhere.

    These come off a layer at a time, so that more padding leaves the same frames.
    """
    start, stop = 0, len(decibels)
    level, bands = decibels.mean(1), decibels @ _band_weights(decibels.shape[1], PADDING_BANDS)
    for _ in range(MOST_LAYERS):
        rest, levels = bands[start:stop], level[start:stop]
        before, after = _noise_length(rest, levels), _noise_length(rest[::-1], levels[::-1])
        # In a stream, a long noise may just have come back. That does not make it the speaker's.
        recent = min(SHORTEST_PADDING, (len(rest) - before) // 2) if before > LONG_EDGE else 0
        inner = slice(before, max(len(rest) - max(after, recent), 0))
        quiet = rest[inner][levels[inner] <= _lowest(levels[inner], PAUSE_SHARE)]
        before = before and before * _is_foreign(rest[: before - OVERLAP], quiet)
        after = after and after * _is_foreign(rest[OVERLAP - after :], quiet)
        if not (before or after):
            heard = ~_void(levels)
            before, after = int(heard.argmax()), int(heard[::-1].argmax())
        if not (before or after):
            break
        start, stop = start + before, stop - after
    return start, stop


def _noise_length(bands: np.ndarray, level: np.ndarray) -> int:
    """The frames that share samples with one steady noise at the start, if that is long enough."""
    least = min(max(len(bands) // PADDING_PART, SHORTEST_FAINT), SHORTEST_PADDING)
    gaps = np.square(bands - bands[:least].mean(0)).mean(1)
    is_other = gaps > NOISE_SPREAD**2
    # Any long noise has two odd frames somewhere, so those that follow must differ too.
    goes_on = np.convolve(gaps, np.ones(ONSET))[ONSET - 1 :] > ONSET * NOISE_SPREAD**2
    length = int(np.append(is_other[:-1] & is_other[1:] & goes_on[:-1], True).argmax())
    noise = level[:least].mean()
    # The first frame of a sound has it at its window's edge, where any real noise hides it.
    shared = OVERLAP - 1 if noise > DITHER_LEVEL else OVERLAP
    is_long = length >= (least if noise < level.max() - FAINT else SHORTEST_PADDING)
    return length + shared if is_long else 0


def _is_foreign(noise: np.ndarray, quiet: np.ndarray) -> bool:
    """Whether there are `quiet` frames [N, bands], and none sounds like those of the `noise`."""
    gaps = quiet - noise.mean(0)
    distances = gaps.var(1) + np.square(LEVEL_WEIGHT * gaps.mean(1))
    return bool(len(quiet) and distances.min() > FOREIGN**2)


def background(decibels: np.ndarray, pauses: Pauses) -> np.ndarray:
    """The spectrum [bins] of the pauses around the speech, or of those that a gate took away."""
    kept = decibels[pauses.counted & ~pauses.missing]
    level = kept.mean(1)
    quiet = kept[level <= _lowest(level, QUIET_SHARE)].mean(0)
    if (pauses.counted & pauses.missing).sum() < QUIET_SHARE * len(kept):
        return quiet
    return np.minimum(quiet, decibels[pauses.speech].mean(0) - GATED_DEPTH)


def filling(decibels: np.ndarray, pauses: Pauses) -> np.ndarray:
    """What stands for each frame [T, bins] if it is missing: the background, or a fading sound."""
    fall = _fading(decibels, pauses.missing)
    rise = _fading(decibels[::-1], pauses.missing[::-1])[::-1]
    fill = np.maximum(background(decibels, pauses), np.maximum(fall, rise))
    # A frame that lies partly in the zeros may hold the first sound of a word.
    return np.where(pauses.void[:, None], np.maximum(fill, decibels), fill)


def _fading(decibels: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The last frame that is not missing, fading with each frame since."""
    places = np.arange(len(decibels))
    last = np.maximum.accumulate(np.where(missing, -1, places))
    return decibels[last] - FADING * np.where(last < 0, np.inf, places - last)[:, None]


def _void(level: np.ndarray) -> np.ndarray:
    """Digital silence and dither, with the frames that lie partly in them."""
    loud = _loud(level)
    limit = max(min(DITHER_LEVEL, loud - BELOW_SPEECH), loud - FAR_BELOW_SPEECH)
    void = (level < ZERO_LEVEL) | long_runs(level < limit, SHORTEST_GAP)
    return around(np.maximum, void, OVERLAP) if void.any() else void


def _steady(decibels: np.ndarray) -> np.ndarray:
    """The frames of every stretch in which no band changes more than noise does."""
    width = min(STEADY_FRAMES, len(decibels))
    if width < STEADY_FRAMES // 2:
        return np.zeros(len(decibels), bool)
    bands = moving_mean(decibels @ _band_weights(decibels.shape[1], BANDS), SMOOTHING)
    ranges = sliding(np.maximum, bands, width) - sliding(np.minimum, bands, width)
    return covered_frames(runs(ranges.max(1) < STEADY_RANGE) + (0, width - 1), len(decibels))


@cache
def _band_weights(bins: int, bands: int) -> np.ndarray:
    """[bins, bands]: the mean over each band."""
    parts = np.array_split(np.eye(bins, dtype=np.float32), min(bands, bins))
    return np.stack([part.mean(0) for part in parts], 1)


def _lowest(levels: np.ndarray, share: float) -> float:
    place = int(share * len(levels))
    return float(np.partition(levels, place)[place]) if len(levels) else 0.0


def _loud(levels: np.ndarray) -> float:
    return -_lowest(-levels, min(max(LOUD_SHARE, LOUD_FRAMES / len(levels)), 0.5))
