"""Scalar quantizers of least weighted squared error."""

import numpy as np
from torch import Tensor

KNOTS = 256
ITERATIONS = 200


def lloyd_max(values: Tensor, weights: Tensor, rates: list[int]) -> list[Tensor]:
    """The ascending levels [2 ** bits] for each of `rates`. Sorted once, a pass costs no data."""
    points, mass = (each.detach().flatten().double().cpu().numpy() for each in (values, weights))
    order = points.argsort()
    points, mass = points[order], mass[order]
    masses, sums = (np.concatenate([[0], each.cumsum()]) for each in (mass, mass * points))
    # The best levels have a density near the cube root of the data's, so start from that.
    knots = np.interp(np.linspace(1e-5, 1 - 1e-5, KNOTS + 1) * masses[-1], masses[1:], points)
    ladder = np.concatenate([[0], (np.diff(knots) ** (2 / 3)).cumsum()])
    found = []
    for bits in rates:
        levels = np.interp((np.arange(2**bits) + 0.5) / 2**bits * ladder[-1], ladder, knots)
        for _ in range(ITERATIONS):
            inner = points.searchsorted((levels[1:] + levels[:-1]) / 2)
            cuts = np.concatenate([[0], inner, [len(points)]])
            held = np.diff(masses[cuts])
            np.divide(np.diff(sums[cuts]), held, out=levels, where=held > 1e-9 * masses[-1])
        found.append(values.new_tensor(np.sort(levels)))
    return found
