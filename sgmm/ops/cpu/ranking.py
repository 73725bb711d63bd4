"""The best columns, with the frame before as a guide."""

import numpy as np
import torch
from torch import Tensor

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.tiles import as_array


def best_columns(scores: Tensor, top: int) -> Tensor:
    return torch.from_numpy(_best_columns(as_array(scores), top))


@kernel
def _best_columns(scores: np.ndarray, top: int) -> np.ndarray:
    """The `top` largest columns [T, top] of each row, best first."""
    best = np.empty((len(scores), top), np.int64)
    columns, values = np.arange(scores.shape[1] + 1), np.empty(top + 1, np.float32)
    for frame in range(len(scores)):
        row = scores[frame]
        # The frame before chose much the same, so its choice gives a close lower bound.
        bound = row[columns[0]]
        for place in range(1, top):
            bound = min(bound, row[np.uint64(columns[place])])
        count = np.uint64(0)
        for column in range(len(row)):
            columns[count] = column
            count += np.uint64(not row[column] < bound)
        for candidate in range(np.int64(count)):
            column, place = columns[candidate], min(candidate, top)
            value = row[np.uint64(column)]
            while place > 0 and values[np.uint64(place - 1)] < value:
                values[np.uint64(place)] = values[np.uint64(place - 1)]
                columns[np.uint64(place)] = columns[np.uint64(place - 1)]
                place -= 1
            values[np.uint64(place)], columns[np.uint64(place)] = value, column
        for place in range(top):
            best[frame, place] = columns[place]
    return best
