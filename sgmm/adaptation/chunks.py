"""A speaker's frames in pieces, so that working memory does not grow with the speech."""

import operator
from collections.abc import Callable
from functools import reduce

from sgmm.parallel import Summed
from sgmm.training.data import Batch

CHUNK_FRAMES = 1 << 15


def chunks(batch: Batch, frames: int = CHUNK_FRAMES) -> list[Batch]:
    return list(map(Batch, batch.frames.split(frames), batch.states.split(frames)))


def summed(accumulate: Callable[[Batch], Summed], batch: Batch) -> Summed:
    """Within this thread and rank: each speaker is one item of a larger parallel loop."""
    return reduce(operator.add, map(accumulate, chunks(batch)))
