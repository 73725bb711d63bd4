"""Seeded arguments for each op that has a kernel, to check it and to time it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.ops.choices import Choice, Pairs
from sgmm.ops.factored import FactoredTable
from sgmm.ops.mixtures import MixtureTable, gaussian_coefficients
from sgmm.ops.occupancies import Denominator
from sgmm.ops.paths import Chains
from sgmm.ops.substates import Projections, Substates
from sgmm.ops.tables import Table


class Sizes(NamedTuple):
    frames: int
    dim: int
    states: int
    gaussians: int  # the most in a state, as are the substates
    substates: int
    shared: int  # Gaussians of the full model
    rank: int
    top: int
    groups: int  # monophone states
    sequences: int  # that the frames are cut into
    nodes: int  # of a transcript's graph
    arcs: int  # the most into a node of it; MMI's graph has four times this on average
    chunk: int  # frames in each of MMI's sequences


# Many small states, and a few large ones. Between them they take every branch of every kernel,
# and every loop more than once. No size fills its last tile.
CHECKS = (
    Sizes(70, 7, 135, 3, 2, 5, 9, 2, 39, 3, 300, 5, 4),
    Sizes(40, 66, 2, 90, 9, 3, 40, 3, 2, 2, 1030, 2, 2),
)
# The default models of a few hours of speech.
REAL = Sizes(4096, 39, 1600, 18, 5, 256, 40, 15, 120, 8, 600, 6, 32)


def copy_to(value: Any, device: torch.device | str, dtype: torch.dtype = torch.float32) -> Any:
    """Arguments on a device, with their floats as `dtype`."""
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else value.dtype)
    if isinstance(value, Table):
        return type(value)(*copy_to(tuple(value.values()), device, dtype))
    if isinstance(value, Pairs):
        return Pairs(*copy_to(tuple(value), device, dtype))
    if isinstance(value, tuple):
        return tuple(copy_to(each, device, dtype) for each in value)
    return value


def _tensors(*arrays: np.ndarray) -> tuple[Tensor, ...]:
    return copy_to(tuple(map(torch.from_numpy, arrays)), "cpu")


def _offsets(random: np.random.Generator, rows: int, most: int) -> np.ndarray:
    return np.cumsum([0, *random.integers(1, most + 1, rows)])


def _lengths(sizes: Sizes) -> list[int]:
    """Unequal, and each at least 1."""
    shares = np.linspace(0, 1, sizes.sequences + 1) ** 1.3
    return (np.diff(np.round(shares * (sizes.frames - sizes.sequences))) + 1).astype(int).tolist()


def score_mixtures(sizes: Sizes) -> tuple:
    random = np.random.default_rng(0)
    offsets = _offsets(random, sizes.states, sizes.gaussians)
    shape = offsets[-1], sizes.dim
    frames, bounds, *gaussians = _tensors(
        random.normal(size=(sizes.frames, sizes.dim)),
        offsets,
        -random.random(offsets[-1]),
        random.normal(0, 0.5, shape),
        random.uniform(0.7, 1.5, shape),
    )
    return frames, MixtureTable(gaussian_coefficients(*gaussians), bounds)


def score_chosen_mixtures(sizes: Sizes) -> tuple:
    """A choice lasts some frames, as it does in speech."""
    random, shape = np.random.default_rng(1), (sizes.frames, sizes.groups)
    groups = np.linspace(0, sizes.states, sizes.groups + 1).astype(np.int64)
    chosen = (random.random(shape) < 0.1)[np.arange(sizes.frames) // 8]
    return *score_mixtures(sizes), Choice(*_tensors(groups, chosen, random.normal(size=shape))), 0


def mixture_statistics(sizes: Sizes) -> tuple:
    frames, table = score_mixtures(sizes)
    states = np.random.default_rng(2).random(sizes.frames) ** 2 * sizes.states
    return frames, *_tensors(states.astype(np.int64)), table


def score_gradient(sizes: Sizes) -> Tensor:
    return _tensors(np.random.default_rng(3).normal(size=(sizes.frames, sizes.states)))[0]


def factored_gradients(sizes: Sizes) -> tuple:
    """A frame has some twenty pairs, and one state has a pair in every frame, as silence might."""
    random, shape = np.random.default_rng(9), (sizes.states, max(sizes.shared // 4, sizes.top) + 1)
    kept = random.random(shape) < 12 / (shape[1] + 12)
    kept[np.arange(shape[0]), random.integers(shape[1], size=shape[0])] = True
    chances = np.where(np.arange(sizes.states), 20 / (sizes.states + 20), 1)
    rows, states = (random.random((sizes.frames, sizes.states)) < chances).nonzero()
    frames, *terms = _tensors(
        random.normal(size=(sizes.frames, sizes.dim)),
        random.normal(0, sizes.dim**-0.5, (shape[1], sizes.rank, sizes.dim + 1)),
        random.normal(0, sizes.dim**-0.5, (shape[1], 2 * sizes.dim + 1)),
        random.normal(0, 0.3, (sizes.states, sizes.rank)),
        -random.random(kept.sum()),
        kept.nonzero()[1].copy(),
        np.cumsum([0, *kept.sum(1)]),
    )
    pairs = _tensors(rows.copy(), states.copy(), random.normal(size=len(rows)))
    return frames, FactoredTable(*terms), Pairs(*pairs)


def pair_terms(sizes: Sizes) -> tuple:
    random = np.random.default_rng(4)
    frames, selected, maps = _tensors(
        random.normal(size=(sizes.frames, sizes.dim)),
        random.random((sizes.frames, sizes.shared)).argsort(1)[:, : sizes.top].copy(),
        random.normal(0, sizes.dim**-0.5, (sizes.shared, sizes.rank + sizes.dim, sizes.dim + 1)),
    )
    return frames, selected, Projections(maps, sizes.rank)


def score_substates(sizes: Sizes) -> tuple:
    random = np.random.default_rng(5)
    offsets = _offsets(random, sizes.states, sizes.substates)
    count = offsets[-1]
    parts = _tensors(
        random.normal(0, 0.5, (count, sizes.rank)),
        random.normal(size=(count, sizes.shared)),
        -random.random(count),
        random.permutation(count),
        offsets,
    )
    return *pair_terms(sizes), Substates(*parts)


def score_own_states(sizes: Sizes) -> tuple:
    (frames, table), random = score_mixtures(sizes), np.random.default_rng(10)
    states = random.integers(0, sizes.states, (sizes.sequences, min(sizes.nodes, sizes.states)))
    counts = random.integers(states.shape[1] // 2, states.shape[1], (len(states), 1)) + 1
    states[np.arange(states.shape[1]) >= counts] = -1
    return frames, _lengths(sizes), table, *_tensors(states)


def best_paths(sizes: Sizes) -> tuple:
    """Weights are eighths, so that every precision has the same sums and the same ties."""
    random = np.random.default_rng(6)
    counts = sizes.nodes - np.arange(sizes.sequences) * sizes.nodes // (3 * sizes.sequences)
    places = np.concatenate([*map(np.arange, counts)])
    arcs = np.where(random.random(len(places)) < 0.8, 1, sizes.arcs) * (places > 0)
    targets = np.repeat(np.arange(len(places)), arcs)
    jumps = (random.random(len(targets)) * places[targets]).astype(int) * (arcs[targets] > 1)
    scores, *parts = _tensors(
        random.integers(-80, 0, (sizes.frames, sizes.states)) / 8,
        random.integers(0, sizes.states, len(places), np.int32),
        *random.integers(-80, 0, (3, len(places))) / 8,
        np.append(0, arcs.cumsum()).astype(np.int32),
        (targets - 1 - jumps).astype(np.int32),
        random.integers(-24, 0, len(targets)) / 8,
    )
    return scores, _lengths(sizes), Chains(counts.tolist(), *parts)


def forward_backward(sizes: Sizes) -> tuple:
    """A few nodes have many of the arcs, as silence does, and some states have no node."""
    random, count = np.random.default_rng(7), sizes.states
    sources, targets = (random.random((2, 4 * sizes.arcs * count)) ** 2 * count).astype(np.int64)
    weights = random.uniform(0.1, 1, len(sources))
    likelihoods, *parts = _tensors(
        np.exp(-8 * random.random((sizes.chunk, count, sizes.frames // sizes.chunk // 8))),
        random.integers(0, count, count),
        random.dirichlet(np.ones(count)),
        sources,
        targets,
        weights / np.bincount(sources, weights)[sources],
    )
    return Denominator(*parts), likelihoods


def loop_posteriors(sizes: Sizes) -> tuple:
    evidence = np.random.default_rng(8).dirichlet(np.ones(sizes.groups), sizes.frames)
    return *_tensors(evidence), _lengths(sizes), 3


EXAMPLES: dict[str, Callable[[Sizes], tuple]] = {
    example.__name__: example
    for example in (
        score_mixtures,
        score_chosen_mixtures,
        mixture_statistics,
        factored_gradients,
        pair_terms,
        score_substates,
        score_own_states,
        best_paths,
        forward_backward,
        loop_posteriors,
    )
}
