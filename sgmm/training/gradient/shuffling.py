"""Batches of equal chunks in a random order, from a buffer of some shards at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.features.aligned import Aligned
from sgmm.features.maps import SpeakerTransforms, on_device

BUFFER_FRAMES = 1 << 18


class Examples(NamedTuple):
    """Aligned speech, and how to read it for gradient training."""

    data: Aligned
    ignored: Sequence[int] = ()  # states whose frames are left out
    window: Sequence[int] = (0,)  # Each frame is spliced from those at these distances.
    vary: Callable[[Tensor, torch.Generator], Tensor] | None = None  # changes frames [B, T, D]
    speakers: SpeakerTransforms | None = None  # that the learner must apply after its own transform

    def alignments(self, num_states: int) -> list[np.ndarray]:
        """Without the frames that are left out."""
        is_kept = ~np.isin(np.arange(num_states), self.ignored)
        return [states[is_kept[states]] for states in self.data.states]


class Chunks(NamedTuple):
    """B runs of T scored frames."""

    frames: Tensor  # [B, T, D]; for a model that reads context, all that lie around and between
    states: Tensor  # [B, T]
    phases: Tensor  # [B, T], uniform in [0, 1), for sampling each frame's gradient
    adaptations: Tensor | None = None  # [B, T, D, D + 1]: the transform of each frame's speaker

    def part(self, span: slice) -> "Chunks":
        return Chunks(*(each[span] for each in self if each is not None))


class Layout(NamedTuple):
    """A batch has `size` chunks of `length` frames that are `stride` apart.

    With a `reach`, a chunk has every frame from that many before its first to that many after
    its last.
    """

    size: int
    length: int
    stride: int = 1
    reach: int = 0

    @property
    def covered(self) -> int:
        """The frames of speech that a batch stands for."""
        return self.size * self.length * self.stride


def shuffled_chunks(
    examples: Examples, layout: Layout, seed: int, skip: int = 0
) -> Iterator[Chunks]:
    """Batches without end, of which the first `skip` are not read.

    A buffer's utterances are joined into a ring, so short ones count too, and its last batch is
    filled by going round again.
    """
    data, numbers = examples.data, examples.data.shard_numbers()
    buffers = min(len(numbers), -(-data.num_frames // BUFFER_FRAMES))
    for epoch in count():
        order = np.random.default_rng([seed, epoch]).permutation(numbers)
        for number, shards in enumerate(np.array_split(order, buffers), 1):
            utterances = [index for shard in shards for index in data.features.shards[shard]]
            states = np.concatenate([data.states[index] for index in utterances])
            kept = np.flatnonzero(~np.isin(states, examples.ignored))
            batches = -(-len(kept) // layout.covered)
            first, skip = min(skip, batches), max(skip - batches, 0)
            if first < batches:
                random = np.random.default_rng([seed, epoch, number])
                scored, read = _draw(kept, batches, layout, random)
                yield from _batches(examples, shards, utterances, scored, read, random, first)


def _draw(
    kept: np.ndarray, batches: int, layout: Layout, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Of the ring of frames `kept`, those [batches, B, T] to score, and those to read for that."""
    size, length, stride, reach = layout
    starts = random.permutation(batches * size).reshape(batches, size, 1) * length * stride
    starts += random.integers(stride, size=starts.shape)
    scored = np.arange(length) * stride
    read = np.arange(-reach, scored[-1] + reach + 1) if reach else scored
    return kept[(starts + scored) % len(kept)], kept[(starts + read) % len(kept)]


def _batches(
    examples: Examples,
    shards: np.ndarray,
    utterances: list[int],
    scored: np.ndarray,
    read: np.ndarray,
    random: np.random.Generator,
    first: int,
) -> Iterator[Chunks]:
    """A buffer's batches from the `first` on. All is sent ahead, so a step waits for nothing."""
    data, speakers, device = examples.data, examples.speakers, examples.data.features.device
    frames, states = map(torch.cat, zip(*map(data.shard, shards.tolist()), strict=True))
    sizes = np.array([data.lengths[index] for index in utterances])
    names = [data.features.speakers[index] for index in utterances]
    voices = speakers.numbers(names) if speakers else 0 * sizes
    # Of each utterance: its first frame, its last, and its speaker.
    table = on_device(np.stack([sizes.cumsum() - sizes, sizes.cumsum() - 1, voices]), device)
    drawn = scored, read, random.random(scored.shape, np.float32), np.array(examples.window)
    places, rows, phases, window = (on_device(each, device) for each in drawn)
    seeds = random.integers(1 << 32, size=len(scored)).tolist()
    for batch in range(first, len(scored)):
        lowest, highest, voice = table[:, torch.searchsorted(table[1], rows[batch]), None]
        around = (rows[batch, ..., None] + window).clamp(lowest, highest)
        chosen = frames.index_select(0, around.flatten()).view(*around.shape[:2], -1)
        if examples.vary:
            chosen = examples.vary(chosen, torch.Generator().manual_seed(seeds[batch]))
        maps = speakers.transforms[voice[..., 0]] if speakers else None
        yield Chunks(chosen, states[places[batch]], phases[batch], maps)
