"""Packed outer products."""

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, load, load_one, store
from sgmm.ops.cpu.tiles import as_array


def packed_products(vectors: Tensor) -> Tensor:
    dim = vectors.shape[1]
    products = vectors.new_empty(len(vectors), dim * (dim + 1) // 2 + LANES)
    fill_products(as_array(pad(vectors, (0, LANES))), products.numpy())
    return products[:, :-LANES]


@kernel
def fill_products(frames: np.ndarray, out: np.ndarray) -> None:
    """Each frame's lower triangle of x xᵀ, by rows. Both arrays need a vector to spare."""
    dim = frames.shape[1] - LANES
    for frame in range(len(frames)):
        source, target = frame * frames.shape[1], frame * out.shape[1]
        for axis in range(dim):
            factor = load_one(frames, source + axis)
            for column in range(0, axis + 1, LANES):
                store(out, target + column, factor * load(frames, source + column))
            target += axis + 1
