"""The frames of many utterances: memory-mapped on the host, and in flat shards on the device."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sgmm.base.storage import read_json, write_json
from sgmm.compute.resident import Shelf
from sgmm.features.maps import on_device

SHARD_FRAMES, SHARD_VALUES = 1 << 17, 1 << 23  # A shard has about the lesser of these.

# Frames [T, D] and their speaker to frames [T, D'].
FrameMap = Callable[[Tensor, str], Tensor]
# The same for several utterances' frames end to end, with each one's length and speaker.
BatchMap = Callable[[Tensor, Sequence[int], Sequence[str]], Tensor]


@dataclass(frozen=True)
class FeatureSet:
    """Utterances by position. Nothing is read until `features[index]` asks for it."""

    ids: list[str]
    speakers: list[str]
    stored: Sequence[np.ndarray]  # each [T, D]
    device: torch.device = torch.device("cpu")
    maps: tuple[BatchMap, ...] = ()
    origins: tuple[str, ...] = ()  # the cached stages that `stored` was read from, if it was

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: int) -> Tensor:
        """One utterance's frames [T, D], on the device."""
        return self.joined([index])

    def identity(self) -> Any:
        """All that the frames depend on, for the key of a cached stage."""
        return self.origins or self.stored, self.ids, self.speakers, self.maps

    @cached_property
    def lengths(self) -> list[int]:
        return [len(frames) for frames in self.stored]

    @cached_property
    def dim(self) -> int:
        return self[int(np.argmin(self.lengths))].shape[1]

    @cached_property
    def shards(self) -> list[range]:
        """The utterances of each. They are dealt in turn, so any shards are a fair sample."""
        size = min(SHARD_FRAMES, SHARD_VALUES // self.dim)
        count = min(max(1, -(-sum(self.lengths) // size)), len(self))
        return [range(first, len(self), count) for first in range(count)]

    def shard(self, number: int) -> Tensor:
        """Its utterances' frames [sum of T, D], which stay on the device. Do not write to them."""
        return self._shelf.get(number, lambda: self.joined(self.shards[number]))

    @cached_property
    def _shelf(self) -> Shelf:
        return Shelf(self.device)

    def joined(self, indices: Sequence[int]) -> Tensor:
        """The frames [sum of T, D] of several utterances, copied to the device at once."""
        parts = [self.stored[index] for index in indices]
        frames = on_device(np.concatenate(parts), self.device)
        lengths, speakers = [len(part) for part in parts], [self.speakers[i] for i in indices]
        for apply in self.maps:
            frames = apply(frames, lengths, speakers)
        return frames

    def by_speaker(self) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for index, speaker in enumerate(self.speakers):
            groups.setdefault(speaker, []).append(index)
        return groups

    def subset(self, indices: Sequence[int]) -> "FeatureSet":
        return replace(
            self,
            ids=[self.ids[index] for index in indices],
            speakers=[self.speakers[index] for index in indices],
            stored=[self.stored[index] for index in indices],
        )

    def mapped(self, apply: FrameMap) -> "FeatureSet":
        """The same utterances, with `apply` run on each as it is read."""

        def each(frames: Tensor, lengths: Sequence[int], speakers: Sequence[str]) -> Tensor:
            return torch.cat(list(map(apply, frames.split(list(lengths)), speakers)))

        return self.batch_mapped(each)

    def batch_mapped(self, apply: BatchMap) -> "FeatureSet":
        """The same utterances, with `apply` run once on all those that are read together."""
        return replace(self, maps=(*self.maps, apply))


def write_features(folder: Path, utterances: Iterable[tuple[str, str, Tensor]]) -> None:
    """Stream (id, speaker, frames) into one file of raw float32."""
    folder.mkdir(parents=True, exist_ok=True)
    index, dim = [], 0
    with open(folder / "frames.f32", "wb") as file:
        for name, speaker, frames in utterances:
            file.write(frames.detach().float().cpu().numpy().tobytes())
            index.append([name, speaker, len(frames)])
            dim = frames.shape[1]
    write_json(folder / "index.json", {"dim": dim, "utterances": index})


def read_feature_set(folder: Path, device: torch.device) -> FeatureSet:
    index = read_json(folder / "index.json")
    ids, speakers, lengths = ([row[column] for row in index["utterances"]] for column in range(3))
    shape = sum(lengths), index["dim"]
    flat = np.memmap(folder / "frames.f32", "f4", "r", shape=shape) if shape[0] else np.zeros(shape)
    stored = pieces_of(np.asarray(flat, np.float32), lengths)
    return FeatureSet(ids, speakers, stored, device, origins=(folder.name,))


def pieces_of(flat: np.ndarray, lengths: Iterable[int]) -> list[np.ndarray]:
    """Views of the rows that lie end to end in `flat`."""
    return [flat[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]
