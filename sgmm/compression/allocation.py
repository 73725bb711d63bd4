"""Sharing bits among tensors, and along their axes, by reverse water-filling.

A value of spread s and sensitivity F costs about F s² 4 ** -b at b bits, so the total is least
where b = log2(F s²) / 2 plus a constant that the budget sets.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sgmm.models.quantized.grid import Grid, Terms, pack_terms, summed_terms
from sgmm.ops.packing import bytes_for

LOADINGS = [2 ** (step / 4) for step in range(-4, 9)]  # scales to try, in spreads
RANGE = 2.0**-24  # of a slice's energy below the mean, where it stops counting


class Plan(NamedTuple):
    """A tensor and its grid, but for the level and the loading."""

    values: Tensor
    sensitivity: Tensor
    grid: Grid
    worth: float  # log2 F s² where the rates sum to zero, which is in half bits

    def at(self, water: float) -> Grid:
        return replace(self.grid, level=round((self.worth + water) * self.values.numel()))

    def loaded(self, water: float) -> Grid:
        """With the scale that best trades rounding against clipping."""

        def cost(grid: Grid) -> float:
            errors = grid.decode(grid.encode(self.values)) - self.values
            return float((self.sensitivity * errors.square()).sum())

        grid = self.at(water)
        return min(
            (replace(grid, unit=float(f"{grid.unit * by:.3g}")) for by in LOADINGS), key=cost
        )


def _factorised(energy: Tensor) -> Terms:
    """Terms whose sum follows log2 `energy`, for the axes where they save more than they take."""
    terms = {}
    for axis in sorted(range(energy.ndim), key=lambda axis: energy.shape[axis]):
        slices = energy.movedim(axis, 0).reshape(energy.shape[axis], -1).mean(1)
        slices = slices.clamp(min=RANGE * float(slices.mean()) + 1e-30)
        term = (slices / slices.median()).log2().round().long()
        evened = (slices / term.exp2()).mean().log2() + term.float().mean()
        saved = 0.5 * energy.numel() * float(slices.mean().log2() - evened)
        if saved > 8 * (len(pack_terms(term)) + 2):
            terms[axis] = term
            energy = energy / summed_terms({axis: term}, energy.shape, energy.device).exp2()
    return terms


def plan(values: Tensor, sensitivity: Tensor) -> Plan:
    values, shape = values.detach().float(), tuple(values.shape)
    if not values.numel():
        centres = values.new_zeros(math.prod(shape[1:][-1:]), dtype=torch.float16)
        return Plan(values, sensitivity, Grid(shape, centres, {}, {}, 1.0, 0), 0.0)
    weights = sensitivity.clamp(min=RANGE * float(sensitivity.mean()) + 1e-20)
    columns = math.prod(shape[1:][-1:])
    sums, totals = (each.reshape(-1, columns).sum(0) for each in (weights * values, weights))
    centres = (sums / totals).clamp(-6e4, 6e4).half()
    energy = (values - centres).square()
    gains = _factorised(energy)
    gained = summed_terms(gains, shape, values.device).exp2()
    variance = max(float((weights * energy).sum() / (weights * gained).sum()), 1e-16)
    costs = weights * gained
    rates = _factorised(costs)
    evened = costs / summed_terms(rates, shape, values.device).exp2()
    worth = math.log2(variance * float(evened.mean()))
    return Plan(values, weights, Grid(shape, centres, gains, rates, variance**0.5, 0), worth)


def allocate(plans: dict[str, Plan], code_bytes: int) -> dict[str, Grid]:
    """The grids whose codes take as nearly `code_bytes` as they can, and no more."""
    low, high = -256.0, 256.0
    for _ in range(24):
        water = (low + high) / 2
        size = sum(bytes_for(int(each.at(water).widths.sum())) for each in plans.values())
        low, high = (water, high) if size <= code_bytes else (low, water)
    return {name: each.loaded(low) for name, each in plans.items()}
