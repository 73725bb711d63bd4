"""Batches of equal chunks in a random order, from a buffer of some shards at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.features.aligned import Aligned
from sgmm.features.degrading import Degrader
from sgmm.features.maps import SpeakerTransforms, on_device
from sgmm.features.windows import covered_frames, runs
from sgmm.ops.ragged import row_sums

BUFFER_FRAMES = 1 << 18
# Of speech that is degraded. So that short phrases are heard alone, a pause may become a gap.
GAP_CHANCE, GAP_FRAMES, MOST_MARGIN = 0.3, 60, 12  # its mean length; of the pause, what stays
SPEECHLESS_CHANCE = 0.03  # that a chunk is all one gap
MOST_TEMPO = 0.15  # the log factor on a chunk's speed


class Examples(NamedTuple):
    """Aligned speech, and how to read it for gradient training."""

    data: Aligned
    ignored: Sequence[int] = ()  # states whose frames are left out
    window: Sequence[int] = (0,)  # Each frame is spliced from those at these distances.
    vary: Callable[[Tensor, torch.Generator], Tensor] | None = None  # changes frames [B, T, D]
    speakers: SpeakerTransforms | None = None  # that the learner must apply after its own transform
    degrader: Degrader | None = None  # With one, the frames are mel energies, for a network.
    quiet: Sequence[int] = ()  # the states of silence, for that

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
    rows: Tensor | None = None  # [B, T]: of what a network makes of `frames`, those to score

    def part(self, span: slice) -> "Chunks":
        return self._replace(**{k: x[span] for k, x in self._asdict().items() if x is not None})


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
                if examples.degrader:
                    ring = _with_gaps(kept, np.isin(states[kept], examples.quiet), random)
                    read = _draw_spans(ring, batches, layout, random)
                    yield from _degraded(examples, shards, utterances, read, layout, random, first)
                else:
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


def _with_gaps(kept: np.ndarray, is_quiet: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The ring of frames `kept`, with some runs of -1 in place of the middle of a pause."""
    pauses = runs(is_quiet)
    starts, stops = pauses[random.random(len(pauses)) < GAP_CHANCE].T
    starts = np.minimum(starts + random.integers(MOST_MARGIN, size=len(starts)), stops - 1)
    stops = np.maximum(stops - random.integers(MOST_MARGIN, size=len(starts)), starts + 1)
    counts = 1 - covered_frames(np.stack([starts, stops], 1), len(kept)).astype(np.int64)
    ring = np.where(counts > 0, kept, -1)
    counts[starts] = 1 + random.exponential(GAP_FRAMES, len(starts))
    return ring.repeat(counts)


def _draw_spans(
    ring: np.ndarray, batches: int, layout: Layout, random: np.random.Generator
) -> np.ndarray:
    """All the frames [batches, B, T stride] of each chunk, at a speed of its own."""
    shape = batches, layout.size, 1
    starts = random.permutation(batches * layout.size).reshape(shape) / (batches * layout.size)
    speeds = np.exp(random.uniform(-MOST_TEMPO, MOST_TEMPO, shape))
    places = (starts + random.random()) * len(ring) + speeds * np.arange(
        layout.length * layout.stride
    )
    return np.where(
        random.random(shape) < SPEECHLESS_CHANCE, -1, ring[places.astype(int) % len(ring)]
    )


def _degraded(
    examples: Examples,
    shards: np.ndarray,
    utterances: list[int],
    read: np.ndarray,
    layout: Layout,
    random: np.random.Generator,
    first: int,
) -> Iterator[Chunks]:
    """Like `_batches`, of energies. Each utterance is first brought to a mean energy of 1."""
    data, device, degrader = examples.data, examples.data.features.device, examples.degrader
    assert degrader is not None
    energies, states = map(torch.cat, zip(*map(data.shard, shards.tolist()), strict=True))
    sizes = np.array([data.lengths[index] for index in utterances])
    owners = on_device(np.arange(len(sizes)).repeat(sizes), device)
    levels = row_sums(energies.sum(1), owners, len(sizes)) / on_device(sizes, device)
    # The last row is for the gaps.
    energies = pad(energies / levels[owners, None], (0, 0, 0, 1))
    states = pad(states, (0, 1), value=examples.quiet[len(examples.quiet) // 2])
    rows = random.integers(layout.stride, size=(*read.shape[:2], 1))
    rows = rows + layout.stride * np.arange(layout.length)
    drawn = read % len(states), rows, random.random(rows.shape, np.float32)
    places, scored, phases = (on_device(each, device) for each in drawn)
    seeds = random.integers(1 << 32, size=len(read)).tolist()
    for batch in range(first, len(read)):
        own = places[batch]
        clean = energies.index_select(0, own.flatten()).view(*own.shape, -1)
        given = clean, energies, own == len(states) - 1, np.random.default_rng(seeds[batch])
        aligned = states[own.gather(1, scored[batch])]
        yield Chunks(degrader(*given), aligned, phases[batch], rows=scored[batch])
