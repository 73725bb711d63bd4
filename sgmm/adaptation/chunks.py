"""Speech in pieces, so that working memory grows with neither the speech nor the speakers."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain, starmap

import torch
from torch import Tensor

from sgmm.compute.devices import Item, Result, in_halves, prepare
from sgmm.compute.parallel import Summed, map_over
from sgmm.features.aligned import Batch

CHUNK_FRAMES = 1 << 15
SPEAKERS_AT_ONCE = 16  # on a GPU, where one speaker's small matrices would leave it idle


def chunks(batch: Batch, frames: int = CHUNK_FRAMES) -> list[Batch]:
    """The batch in pieces of at most so many `frames`."""
    return list(map(Batch, batch.frames.split(frames), batch.states.split(frames)))


def sum_over_chunks(accumulate: Callable[[Tensor, Tensor], Summed], batch: Batch) -> Summed:
    """Within this thread and rank: each speaker is one item of a larger parallel loop."""
    return reduce(operator.add, starmap(accumulate, chunks(batch)))


def over_speakers(
    work: Callable[[Sequence[Item]], list[Result]],
    speakers: Sequence[Item],
    device: torch.device,
    label: str | None,
) -> list[Result]:
    """A result for each speaker, from `work` on several at once, shared among threads and ranks."""
    prepare(device)
    size = 1 if device.type == "cpu" else SPEAKERS_AT_ONCE
    batches = [speakers[first : first + size] for first in range(0, len(speakers), size)]
    found = map_over(lambda batch: list(chain(*in_halves(work, batch))), batches, label, device)
    return list(chain(*found))
