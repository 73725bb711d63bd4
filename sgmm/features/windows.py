"""Sliding windows and runs along the first axis of an array, with no loop over its rows."""

import numpy as np


def sliding(combine: np.ufunc, values: np.ndarray, width: int) -> np.ndarray:
    """The maximum or minimum of each `width` rows in a row: [T, ...] to [T - width + 1, ...]."""
    done = 1
    while done < width:
        step = min(done, width - done)
        values, done = combine(values[:-step], values[step:]), done + step
    return values


def around(combine: np.ufunc, values: np.ndarray, reach: int) -> np.ndarray:
    """The maximum or minimum of the rows within `reach` of each: [T, ...] to the same."""
    return sliding(combine, _with_edges(values, reach), 2 * reach + 1)


def smoothed(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the rows within `reach` of each: [T, ...] to the same."""
    padded = _with_edges(values, reach)
    total = padded[: len(values)].copy()
    for start in range(1, 2 * reach + 1):
        total += padded[start : start + len(values)]
    return total / (2 * reach + 1)


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and end [N, 2] of each run of True in [T]."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def covered(spans: np.ndarray, length: int) -> np.ndarray:
    """Which of `length` rows lie in any of the spans [N, 2]."""
    starts, ends = (np.bincount(edge, minlength=length + 1) for edge in spans.clip(0, length).T)
    return (starts - ends).cumsum()[:length] > 0


def long_runs(mask: np.ndarray, least: int) -> np.ndarray:
    """`mask` [T] without its runs of fewer than `least`."""
    spans = runs(mask)
    return covered(spans[spans[:, 1] - spans[:, 0] >= least], len(mask))


def _with_edges(values: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([values[:1].repeat(count, 0), values, values[-1:].repeat(count, 0)])
