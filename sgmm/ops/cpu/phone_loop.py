"""The phone loop, one utterance and one direction at a time."""

import numpy as np
import torch
from torch import Tensor

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.tiles import as_array
from sgmm.ops.phone_loop import JUMP, STAY


def loop_posteriors(evidence: Tensor, lengths: list[int], positions: int) -> Tensor:
    parts = [
        _predictions(part, positions, 1) * _predictions(part, positions, -1) * part
        for part in np.split(as_array(evidence), np.cumsum(lengths)[:-1])
    ]
    return torch.from_numpy(np.concatenate(parts))


@kernel
def _predictions(evidence: np.ndarray, positions: int, step: int) -> np.ndarray:
    """How well each state fits the frames before it, or with `step` -1, the frames after it."""
    count, size = evidence.shape
    out, held = np.ones((count, size), np.float32), np.empty(size, np.float32)
    entering = 0 if step > 0 else positions - 1
    for done in range(count - 1):
        frame = done if step > 0 else count - 1 - done
        here, following, seen = out[frame], out[frame + step], evidence[frame]
        total = leaving = np.float32(0.0)
        for state in range(size):
            held[state] = here[state] * seen[state]
            total += held[state]
        for state in range(positions - 1 - entering, size, positions):
            leaving += held[state]
        stay, move = np.float32(STAY) / total, np.float32(1 - STAY) / total
        for state in range(size):
            following[state] = stay * held[state] + np.float32(JUMP)
        for first in range(0, size, positions):
            following[first + entering] += move * leaving * np.float32(positions / size)
            for link in range(first, first + positions - 1):
                following[link + (step > 0)] += move * held[link + (step < 0)]
    return out
