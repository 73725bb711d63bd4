"""Back-off scores, and the sampling of a gradient."""

import numpy as np
import torch
from torch import Tensor

from sgmm.ops.choices import Choice, Pairs
from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, lane_sum, load, load_one, maximum, splat, store
from sgmm.ops.cpu.tiles import as_array


def backed_off(choice: Choice, num_states: int) -> Tensor:
    """[T, S] in which every state has its group's back-off, for a kernel to write over."""
    flat = choice.back_off.new_empty(len(choice.back_off) * num_states + LANES)
    _spread(as_array(choice.back_off), as_array(choice.groups), flat.numpy())
    return flat[:-LANES].view(len(choice.back_off), num_states)


def sample_pairs(gradient: Tensor, least: float, phases: Tensor, most: int) -> Pairs:
    """With no pair that has no weight."""
    places = torch.from_numpy(_sample_places(as_array(gradient), least, as_array(phases)))
    values, size = gradient.flatten()[places], gradient.shape[1]
    return Pairs(places // size, places % size, values.abs().clamp(min=least).copysign(values))


@kernel
def _spread(scores: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
    """Give each state its group's score [T, M]. `out` is flat, with a vector to spare."""
    for frame in range(len(scores)):
        row = frame * groups[-1]
        for group in range(scores.shape[1]):
            value = load_one(scores, frame * scores.shape[1] + group)
            # A store may run past its group, into states that the next stores overwrite.
            state = groups[group]
            while state < groups[group + 1]:
                store(out, row + state, value)
                state += LANES


@kernel
def _sample_places(gradient: np.ndarray, least: float, phases: np.ndarray) -> np.ndarray:
    places, count, size = np.empty(gradient.size, np.int64), 0, gradient.shape[1]
    for frame in range(len(gradient)):
        row, left = gradient[frame], (1.0 - phases[frame]) * least
        for first in range(0, size, LANES):
            if first + LANES <= size:  # Most vectors hold too little to reach the next multiple.
                values = load(row, first)
                mass = lane_sum(maximum(values, splat(0.0) - values))
                if mass < 0.99 * left:
                    left -= mass
                    continue
            for state in range(first, min(first + LANES, size)):
                left -= min(np.float64(abs(row[state])), least)
                if left <= 0:
                    places[count] = frame * size + state
                    count, left = count + 1, left + least
    return places[:count].copy()
