"""Aligning a whole training set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.alignment.chains import phone_graphs, state_graphs
from sgmm.alignment.forced import NARROW, WIDE, align_evenly, graph_of, path_through, word_rows
from sgmm.base.errors import InputError
from sgmm.compute.devices import in_halves
from sgmm.compute.parallel import from_every_rank, progress, rank, thread_map, world_size
from sgmm.compute.resident import Shelf
from sgmm.features.aligned import Aligned
from sgmm.features.feature_set import FeatureSet, pieces_of
from sgmm.features.maps import on_device
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import EVEN_PAUSE, POSITIONS, Vocabulary
from sgmm.language.choices import word_arcs
from sgmm.models.base import AcousticModel
from sgmm.models.mixtures import DiagonalModel
from sgmm.ops.paths import IMPOSSIBLE, Chains, align_mixtures, best_paths

Transcripts = Sequence[Sequence[str]]
Path = tuple[np.ndarray, np.ndarray]  # an utterance's states [T], and the label of each phone

BEAM, BEAM_DIM = 200.0, 40  # in log-likelihood. With more dimensions, it grows as the scores do.
MOST_CELLS = 1 << 20  # frames times words, or some 70 s; a longer utterance takes the beam search
NO_PATH = np.zeros(0, np.int32), np.zeros(0, np.int32)


class _Graphs(NamedTuple):
    """Of some utterances: what the device searches, and what the host reads the paths by."""

    lengths: list[int]
    chains: Chains  # whose columns are places in a row of `own`
    own: Tensor  # [B, K]: the states of each graph, and then -1
    counts: list[int]  # of those
    states: np.ndarray  # [N]
    labels: np.ndarray  # [N / POSITIONS]

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (*self.chains.values()[1:], self.own, self.states))


@dataclass
class Aligner:
    """Aligns the same utterances with one model after another, and keeps their graphs."""

    hmm: HMM
    features: FeatureSet
    transcripts: Transcripts
    pause: float = EVEN_PAUSE  # the probability of one between two words

    def __post_init__(self) -> None:
        self._shelf = Shelf(self.features.device, is_costly=True)

    def __call__(self, model: AcousticModel) -> Aligned:
        return _with_some_aligned(self.attempt(model))

    @torch.no_grad()
    def attempt(self, model: AcousticModel) -> Aligned:
        """Even if no utterance can be aligned."""
        own: dict[int, Path] = {}
        for number in progress(range(rank(), len(self.features.shards), world_size()), "aligning"):
            shard = self.features.shards[number]
            spoken = [index for index in shard if self.features.lengths[index]]
            found = in_halves(partial(self._paths, model, number), spoken) if spoken else []
            own.update(zip(spoken, chain(*found), strict=True))
        long = [index for index in own if self._is_long(index)]
        found_long = thread_map(partial(self._by_beam, model), long, self.features.device)
        own.update(zip(long, found_long, strict=True))
        paths = {index: path for each in from_every_rank(own) for index, path in each.items()}
        columns = zip(*(paths.get(i, NO_PATH) for i in range(len(self.features))), strict=True)
        return Aligned(self.features, *map(list, columns))

    def _is_long(self, index: int) -> bool:
        return self.features.lengths[index] * len(self.transcripts[index]) > MOST_CELLS

    def _paths(self, model: AcousticModel, number: int, indices: Sequence[int]) -> list[Path]:
        """Of a run of one shard's utterances."""
        graphs = self._shelf.get((indices[0], indices[-1]), lambda: self._graphs(indices))
        earlier = range(number, indices[0], len(self.features.shards))
        start, lengths = sum(self.features.lengths[index] for index in earlier), graphs.lengths
        frames = self.features.shard(number)[start : start + sum(lengths)]
        beam = BEAM * max(1, model.dim / BEAM_DIM)
        if isinstance(model, DiagonalModel):
            table = model.mixtures().table()
            found = align_mixtures(frames, lengths, table, graphs.own, graphs.chains, beam)
        else:
            found = best_paths(_own_scores(model, frames, graphs), lengths, graphs.chains, beam)
        nodes, totals = (part.cpu().numpy() for part in found)
        if not (totals < math.inf).all():
            raise FloatingPointError("the model gave a score that is not finite")
        units = nodes // POSITIONS
        entries = np.flatnonzero(np.diff(units, prepend=-1))
        phones = np.diff(entries.searchsorted(np.cumsum([0, *lengths])))
        states, labels = graphs.states[nodes], graphs.labels[units[entries]]
        paths = zip(pieces_of(states, lengths), pieces_of(labels, phones), strict=True)
        return [
            x if fits else NO_PATH for x, fits in zip(paths, totals > IMPOSSIBLE / 2, strict=True)
        ]

    def _graphs(self, indices: Sequence[int]) -> _Graphs:
        """A long utterance keeps its place among the frames, with no words."""
        texts = [() if self._is_long(index) else self.transcripts[index] for index in indices]
        phones = phone_graphs(texts, self.hmm.vocabulary, self.pause)
        graphs, device = state_graphs(phones, self.hmm, NARROW.lm_weight), self.features.device
        owners = np.repeat(np.arange(len(texts)), graphs.sizes)
        is_used = np.zeros((len(texts), self.hmm.tree.num_states), bool)
        is_used[owners, graphs.states] = True
        places, counts = is_used.cumsum(1, np.int32) - 1, is_used.sum(1)
        own = np.full((len(texts), counts.max()), -1)
        own[np.arange(counts.max()) < counts[:, None]] = is_used.nonzero()[1]
        return _Graphs(
            [self.features.lengths[index] for index in indices],
            graphs.chains(device, places[owners, graphs.states]),
            on_device(own, device),
            counts.tolist(),
            graphs.states,
            graphs.labels,
        )

    def _by_beam(self, model: AcousticModel, index: int) -> Path:
        words = self.transcripts[index]
        arcs, nodes = word_arcs(words)
        rows, count = word_rows(arcs, nodes, range(len(arcs)), self.hmm.vocabulary, self.pause)
        graph, frames = graph_of(rows, count, 2 * len(words) + 1), self.features[index]
        path = path_through(self.hmm, model.score_states, frames, graph, (NARROW, WIDE))
        return (path.states, path.words) if path.is_complete else NO_PATH


def _own_scores(model: AcousticModel, frames: Tensor, graphs: _Graphs) -> Tensor:
    """[T, K]: each utterance's frames in the states of its own graph, by any model."""
    scores = frames.new_zeros(len(frames), graphs.own.shape[1])
    parts, outs = frames.split(graphs.lengths), scores.split(graphs.lengths)

    def fill(place: int) -> None:
        count = graphs.counts[place]
        outs[place][:, :count] = model.score(parts[place], graphs.own[place, :count])

    list(thread_map(fill, range(len(parts)), frames.device))
    return scores


def flat_start(vocabulary: Vocabulary, features: FeatureSet, transcripts: Transcripts) -> Aligned:
    """A first alignment with no model: every state of a transcript gets equal time."""
    pairs = zip(features.lengths, transcripts, strict=True)
    return _with_some_aligned(
        Aligned(features, [align_evenly(vocabulary, *pair) for pair in pairs])
    )


def _with_some_aligned(data: Aligned) -> Aligned:
    if not data.num_frames:
        raise InputError("no training utterance could be aligned to its transcript")
    return data
