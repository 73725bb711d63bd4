"""Posteriors of the monophone states, where any phone may follow any other."""

import numpy as np
import torch
from torch import Tensor

from sgmm.devices import as_array
from sgmm.hmm.topology import POSITIONS
from sgmm.ops.cpu.compiling import kernel

SCALE = 0.25  # of log-likelihoods, since neighbouring frames repeat much of each other's evidence
STAY = 0.6
JUMP = 1e-5  # to any state from any other, so that a wrong turn is soon forgotten


def loop_posteriors(scores: Tensor) -> Tensor:
    """[T, M], up to a factor for each frame, from the log-likelihoods of consecutive frames.

    The recursion is sequential, so like the search it runs on the CPU for every device.
    """
    evidence = as_array((SCALE * scores.detach()).softmax(1).float().cpu())
    posteriors = _predictions(evidence, 1) * _predictions(evidence, -1) * evidence
    return torch.from_numpy(posteriors).to(scores.device)


@kernel
def _predictions(evidence: np.ndarray, step: int) -> np.ndarray:
    """How well each state fits the frames before it, or with `step` -1, the frames after it."""
    count, size = evidence.shape
    out, held = np.ones((count, size), np.float32), np.empty(size, np.float32)
    entering = 0 if step > 0 else POSITIONS - 1
    for done in range(count - 1):
        frame = done if step > 0 else count - 1 - done
        here, following, seen = out[frame], out[frame + step], evidence[frame]
        total = leaving = np.float32(0.0)
        for state in range(size):
            held[state] = here[state] * seen[state]
            total += held[state]
        for state in range(POSITIONS - 1 - entering, size, POSITIONS):
            leaving += held[state]
        stay, move = np.float32(STAY) / total, np.float32(1 - STAY) / total
        for state in range(size):
            following[state] = stay * held[state] + np.float32(JUMP)
        for first in range(0, size, POSITIONS):
            following[first + entering] += move * leaving * np.float32(POSITIONS / size)
            for link in range(first, first + POSITIONS - 1):
                following[link + (step > 0)] += move * held[link + (step < 0)]
    return out
