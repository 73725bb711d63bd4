"""The full SGMM: its tables as the kernels of `pairs` and `moments` take them."""

import numpy as np
import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from sgmm.compute.parallel import thread_count, thread_map
from sgmm.ops.choices import Choice
from sgmm.ops.cpu.choices import backed_off
from sgmm.ops.cpu.moments import accumulate_pairs, add_moments
from sgmm.ops.cpu.pairs import ROWS, WIDE, fill_terms, score_frames, score_substate_groups
from sgmm.ops.cpu.simd import LANES, aligned_zeros, round_up
from sgmm.ops.cpu.tiles import TILE, as_array
from sgmm.ops.substates import PRUNE, Projections, Substates
from sgmm.ops.tables import remember_by_table

KERNEL_FRAMES = 1024


def pair_terms(frames: Tensor, selected: Tensor, projections: Projections) -> Tensor:
    return torch.from_numpy(_terms(frames, selected, projections))[..., : projections.rank + 1]


def score_substates(
    frames: Tensor, selected: Tensor, projections: Projections, substates: Substates
) -> Tensor:
    tables = _projection_tiles(projections), *_substate_tiles(substates)
    values, chosen = as_array(frames), as_array(selected)
    out = frames.new_empty(len(frames), substates.num_states)

    def fill(span: slice) -> None:
        score_frames(values[span], chosen[span], *tables, out.numpy()[span])

    step = min(KERNEL_FRAMES, round_up(1 + len(frames) // thread_count(), TILE))
    list(thread_map(fill, [slice(at, at + step) for at in range(0, len(frames), step)]))
    return out


def score_chosen_substates(
    frames: Tensor, selected: Tensor, projections: Projections, substates: Substates, choice: Choice
) -> Tensor:
    out, terms = backed_off(choice, substates.num_states), _terms(frames, selected, projections)
    arrays = map(as_array, (selected, choice.chosen, choice.groups))
    score_substate_groups(terms, *arrays, *_group_tiles(substates, choice.groups), out.numpy())
    return out


def pair_moments(
    frames: Tensor, selected: Tensor, shares: Tensor, extras: Tensor, gaussians: int
) -> Tensor:
    size, (rows, places) = frames.shape[1] + 1, shares.nonzero(as_tuple=True)
    moments = frames.new_zeros(gaussians, size, size + extras.shape[2], dtype=torch.float64)
    whole = pad(extras[rows, places], (0, -extras.shape[2] % LANES))
    pairs = rows, selected[rows, places], shares[rows, places], whole
    add_moments(as_array(frames), *map(as_array, pairs), moments.numpy())
    return moments


def substate_statistics(
    frames: Tensor, states: Tensor, selected: Tensor, projections: Projections, substates: Substates
) -> tuple[Tensor, ...]:
    arrays = map(as_array, (frames, states, selected))
    tables = _projection_tiles(projections), *_members(substates)
    found = accumulate_pairs(*arrays, *tables, projections.rank, PRUNE)
    return tuple(torch.from_numpy(np.asarray(each)) for each in found)


def _terms(frames: Tensor, selected: Tensor, projections: Projections) -> np.ndarray:
    """`pair_terms`, padded with zeros to whole vectors."""
    rank, width = projections.rank, round_up(projections.rank + 1, WIDE)
    terms = aligned_zeros((selected.numel() + ROWS) * width)
    fill_terms(as_array(frames), as_array(selected), _projection_tiles(projections), rank, terms)
    return terms[: -ROWS * width].reshape(*selected.shape, width)


def _lane_tiles(rows: Tensor) -> np.ndarray:
    """Rows [..., N, C] as a kernel takes them, one in each lane: [..., N / WIDE, C, WIDE]."""
    rows = pad(rows, (0, 0, 0, -rows.shape[-2] % WIDE))
    return as_array(rearrange(rows, "... (n lane) c -> ... n c lane", lane=WIDE))


@remember_by_table
def _projection_tiles(projections: Projections) -> np.ndarray:
    maps, rank = projections.maps, projections.rank
    linear = pad(maps[:, :rank], (0, 0, 0, round_up(rank + 1, WIDE) - rank))
    return _lane_tiles(torch.cat([linear, maps[:, rank:]], 1))


@remember_by_table
def _substate_tiles(substates: Substates) -> list[np.ndarray]:
    vectors = pad(pad(substates.vectors, (0, 1), value=1.0), (0, 1))
    mixing = map(as_array, (substates.log_weights, substates.rows, substates.offsets))
    return [_lane_tiles(vectors), _lane_tiles(substates.normalisers), *mixing]


@remember_by_table
def _group_tiles(substates: Substates, groups: Tensor) -> list[np.ndarray]:
    """Each group's vectors start a tile of their own."""
    parts = torch.arange(substates.num_states, device="cpu").split(groups.diff().tolist())
    tiles = (_substate_tiles(substates.subset(states)) for states in parts)
    vectors, normalisers, log_weights, rows, _ = zip(*tiles, strict=True)
    joined = map(np.concatenate, (vectors, normalisers, log_weights, rows))
    return [np.cumsum([0, *map(len, vectors)]), *joined, as_array(substates.offsets)]


@remember_by_table
def _members(substates: Substates) -> list[np.ndarray]:
    vectors = pad(substates.vectors[substates.rows], (0, 1), value=1.0)
    normalisers = substates.normalisers[substates.rows] + substates.log_weights[:, None]
    whole = pad(vectors, (0, -vectors.shape[1] % WIDE))
    return [as_array(each) for each in (whole, normalisers, substates.offsets)]
