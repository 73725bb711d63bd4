"""A last pass over the boundaries, by the recording's own spectrum and no trained model.

A model's frames have seen their neighbours, so its states learn the silence beside a word as part
of it. One frame's mel energies have not. Each boundary goes to its mean place, given how much each
frame near it is like what comes after, and given where the model had it. Places are in frames.
"""

import numpy as np

from sgmm.corpus.types import FRAME_SECONDS, SHIFT_SECONDS

PAUSE, PHONE, OTHER = range(3)  # the kinds of a stretch. The edges of the last do not move.
OFFSET = (FRAME_SECONDS - SHIFT_SECONDS) / 2
PAUSE_FRAMES, WORD_FRAMES = 20, 35  # that say how loud each is. Further off, there may be padding.
FEWEST_FRAMES = 3
# Beside a pause. A band is heard if it is so far above the pause's, and not so far below the
# phone's own loudest or the word's. In dB.
ABOVE_PAUSE, BELOW_PHONE, BELOW_WORD = 12.0, 20.0, 42.0
LOUDEST_BANDS, SUREST = 6, 6.0  # that speak for a frame, and the most that it may say
EDGE_WEIGHT, EDGE_SPREAD, FURTHEST_OUT = 0.1, 20.0, 8
# Between two phones, each is known by two frames that lie a quarter of its length inside it.
DEPTH, INSIDE, TYPICAL_FRAMES = 65.0, 0.25, 2  # dB below the loudest that are still told apart
INNER_WEIGHT, INNER_SPREAD = 0.025, 6.0


def sharpened(seconds: np.ndarray, kinds: np.ndarray, decibels: np.ndarray) -> np.ndarray:
    """The edges [N + 1] of stretches of these `kinds` [N], in audio of `decibels` [T, bands]."""
    given = ((seconds - OFFSET) / SHIFT_SECONDS).clip(0, len(decibels))
    is_phone, places = np.pad(kinds == PHONE, 1), given.copy()
    for at in np.flatnonzero(is_phone[:-1] & is_phone[1:]):
        start, middle, end = given[at - 1 : at + 2]
        places[at] = _between_phones(decibels, start, middle, end, places[at - 1])
    is_pause, length = np.pad(kinds == PAUSE, 1, constant_values=True), len(decibels)
    bounds = given.round().astype(int)
    quiet = decibels[bounds[0] : bounds[-1]][np.repeat(kinds == PAUSE, np.diff(bounds))]
    room = np.median(quiet, 0) if len(quiet) >= FEWEST_FRAMES else np.full(1, -np.inf)
    for at in np.flatnonzero(is_pause[:-1] & is_phone[1:]):
        places[at] = _onset(decibels, room, places[max(at - 1, 0)], *places[at : at + 2])
    for at in np.flatnonzero(is_phone[:-1] & is_pause[1:]):
        backwards = length - places[[min(at + 1, len(kinds)), at, at - 1]]
        places[at] = length - _onset(decibels[::-1], room, *backwards)
    return np.where(np.isclose(places, given), seconds, OFFSET + SHIFT_SECONDS * places)


def _onset(decibels: np.ndarray, room: np.ndarray, pause: float, start: float, end: float) -> float:
    """Of a phone from `start` to `end`, after a pause that begins at `pause`.

    Where that is too short to measure, the other pauses' level `room` [bands] serves.
    """
    quiet, own = round(pause), round(start)
    first, last = max(own - FURTHEST_OUT, min(quiet + 1, own)), int(end - 1)
    if last <= first or round(end) <= own:
        return start
    floor = np.maximum(
        decibels[own : round(end)].max(0) - BELOW_PHONE,
        decibels[own : own + WORD_FRAMES].max() - BELOW_WORD,
    )
    if own - quiet >= FEWEST_FRAMES:
        room = np.median(decibels[max(quiet, own - PAUSE_FRAMES) : own], 0)
    floor = np.maximum(floor, room + ABOVE_PAUSE)
    excess = np.sort(decibels[first:last] - floor, 1)[:, -LOUDEST_BANDS:].mean(1)
    return _expected(EDGE_WEIGHT * excess.clip(-SUREST, SUREST), first, start, EDGE_SPREAD)


def _between_phones(
    decibels: np.ndarray, start: float, middle: float, end: float, moved_start: float
) -> float:
    first, last = int(max(start, moved_start) + 1.5), int(end - 0.5)
    if last <= first:
        return max(middle, (moved_start + end) / 2) if moved_start + 1 > middle else middle
    base = int(start)
    frames = decibels[base : int(end) + 1]
    frames = np.maximum(frames, frames.max() - DEPTH)
    stop = max(round(middle - INSIDE * (middle - start)) - base, 1)
    before = frames[max(stop - TYPICAL_FRAMES, 0) : stop].mean(0)
    after = frames[min(round(middle + INSIDE * (end - middle)) - base, len(frames) - 1) :]
    change = after[:TYPICAL_FRAMES].mean(0) - before
    size = np.linalg.norm(change) + 1e-6
    along = ((frames[first - base : last - base] - before) @ change / size).clip(0, size)
    return _expected(INNER_WEIGHT * (along - size / 2), first, middle, INNER_SPREAD)


def _expected(odds: np.ndarray, first: int, guess: float, spread: float) -> float:
    """The boundary's mean, from the log-odds [T] that each frame from `first` lies after it."""
    places = first + np.arange(len(odds) + 1)
    logs = np.append(odds[::-1].cumsum()[::-1], 0) - 0.5 * ((places - guess) / spread) ** 2
    weights = np.exp(logs - logs.max())
    return float(weights @ places / weights.sum())
