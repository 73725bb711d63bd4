"""A corpus to train on: frames, with the state that each is aligned to."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import groupby
from operator import add
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.devices import in_halves
from sgmm.compute.parallel import Summed, rank, sum_over, thread_map, world_size
from sgmm.compute.resident import Shelf
from sgmm.features.feature_set import FeatureSet, pieces_of
from sgmm.features.maps import on_device


class Batch(NamedTuple):
    """Frames, and the state that each is aligned to."""

    frames: Tensor  # [T, D]
    states: Tensor  # [T]


@dataclass(frozen=True)
class Aligned:
    """One array of states [T] for each utterance; it is empty where alignment failed.

    A pass reads it a shard at a time. With `most`, it reads only about so many frames.
    """

    features: FeatureSet
    states: Sequence[np.ndarray]
    labels: Sequence[np.ndarray] = ()  # of each utterance's phones, as `alignment.chains` has them

    @cached_property
    def lengths(self) -> list[int]:
        return [len(states) for states in self.states]

    @property
    def num_frames(self) -> int:
        return sum(self.lengths)

    def subset(self, indices: Sequence[int]) -> "Aligned":
        labels = self.labels and [self.labels[index] for index in indices]
        return Aligned(self.features.subset(indices), [self.states[i] for i in indices], labels)

    def relabelled(self, table: np.ndarray) -> "Aligned":
        """With `table[state]` in place of each state."""
        flat = table.astype(np.int32)[np.concatenate(self.states)]
        return replace(self, states=pieces_of(flat, self.lengths))

    def pooled(self) -> "Aligned":
        """With every aligned frame in one state."""
        zero = np.zeros(1, np.int32)
        return Aligned(self.features, [np.broadcast_to(zero, length) for length in self.lengths])

    def state_counts(self, num_states: int) -> np.ndarray:
        counts = (
            np.bincount(self._flat(own), minlength=num_states) for own in self.features.shards
        )
        return sum(counts, np.zeros(num_states))

    def batch(self, indices: Sequence[int]) -> Batch:
        """Of aligned utterances."""
        return Batch(self.features.joined(indices), self._states(indices))

    def whole(self) -> Batch:
        """Every aligned frame, of which there may be none."""
        if indices := np.flatnonzero(self.lengths).tolist():
            return self.batch(indices)
        frames = self.features[0][:0]
        return Batch(frames, frames.new_zeros(0, dtype=torch.long))

    def shard_numbers(self, most: float = math.inf) -> list[int]:
        """The first shards with aligned frames, until there are `most` of those."""
        sizes = np.array([sum(self.lengths[i] for i in own) for own in self.features.shards])
        return np.flatnonzero((sizes > 0) & (sizes.cumsum() - sizes < most)).tolist()

    def shard(self, number: int) -> Batch:
        states = self._shelf.get(number, lambda: self._states(self.features.shards[number]))
        return Batch(self.aligned_rows(number, self.features.shard(number)), states)

    def aligned_rows(self, number: int, rows: Tensor) -> Tensor:
        """Of a row for each of a shard's frames, those of its aligned utterances."""
        runs = groupby(self.features.shards[number], lambda index: self.lengths[index] > 0)
        sizes = [(kept, sum(self.features.lengths[i] for i in run)) for kept, run in runs]
        parts = zip(rows.split([size for _, size in sizes]), sizes, strict=True)
        return rows if len(sizes) == 1 else torch.cat([part for part, (kept, _) in parts if kept])

    def batches(self, most: float = math.inf) -> Iterator[Batch]:
        """This rank's shards. Threads fetch those that the device does not hold, ahead of time."""

        def fetched(number: int) -> Batch:
            return in_halves(lambda _: self.shard(number), [number])[0]

        numbers = self.shard_numbers(most)[rank() :: world_size()]
        return thread_map(fetched, numbers, self.features.device)

    def sum(
        self,
        accumulate: Callable[..., Summed],
        most: float = math.inf,
        beside: Callable[[int], Tensor] | None = None,
    ) -> Summed:
        """`accumulate(frames, states)` over the shards, shared among threads and ranks.

        `beside` gives a row for each of a shard's frames, which is then a third argument.
        """

        def of_rows(number: int, rows: Sequence[int]) -> Summed:
            others = [self.aligned_rows(number, beside(number))] if beside else []
            return accumulate(*(x[rows[0] : rows[-1] + 1] for x in (*self.shard(number), *others)))

        def of_shard(number: int) -> Summed:
            rows = range(sum(self.lengths[index] for index in self.features.shards[number]))
            return reduce(add, in_halves(lambda part: of_rows(number, part), rows))

        return sum_over(of_shard, self.shard_numbers(most), self.features.device)

    def _flat(self, indices: Sequence[int]) -> np.ndarray:
        return np.concatenate([self.states[index] for index in indices], dtype=np.int64)

    def _states(self, indices: Sequence[int]) -> Tensor:
        return on_device(self._flat(indices), self.features.device)

    @cached_property
    def _shelf(self) -> Shelf:
        return Shelf(self.features.device)


def thin_out(data: Aligned, frames: int) -> Aligned:
    """Evenly spaced aligned utterances, with about `frames` frames if there are more."""
    usable = np.flatnonzero(data.lengths)
    if len(usable) == 0:
        raise InputError("no utterance is aligned, so there is nothing to train on")
    return data.subset(usable[evenly_spaced(len(usable), frames / data.num_frames)].tolist())


def evenly_spaced(count: int, share: float) -> list[int]:
    """That share of the places below `count`, and at least one."""
    places = np.linspace(0, count - 1, max(1, round(min(1.0, share) * count)))
    return places.round().astype(int).tolist()
