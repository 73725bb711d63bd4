"""Diagonal Gaussian mixtures, one for each state: scores, statistics and gradients."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.compute.devices import scores_at_once
from sgmm.compute.parallel import Statistics
from sgmm.ops.choices import Choice, Pairs
from sgmm.ops.dispatch import op
from sgmm.ops.ragged import (
    masked_row_logsumexp,
    members_of,
    offsets_of,
    owners_of,
    padded_members,
    padded_rows,
    products_by_label,
    row_logsumexp,
    row_ranks,
    row_sums,
    rows_in_tiles,
)
from sgmm.ops.tables import Table, is_traced, pieces, remember_by_table

TILE_FRAMES = 64  # of one state or block, that share a copy of its Gaussians
BLOCK_GAUSSIANS = 64


def expand_frames(frames: Tensor) -> Tensor:
    """(x, x², 1), as [..., 2 D + 1]."""
    return torch.cat([frames, frames.square(), torch.ones_like(frames[..., :1])], -1)


def gaussian_coefficients(log_weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """[G, 2 D + 1] whose product with `expand_frames(x)` is log w + log N(x)."""
    linear = means / variances
    constant = log_weights - 0.5 * ((2 * math.pi * variances).log() + means * linear).sum(-1)
    return torch.cat([linear, -0.5 / variances, constant[..., None]], -1)


@dataclass(frozen=True, eq=False)
class MixtureTable(Table):
    """G Gaussians in state order. Every state has at least one."""

    coefficients: Tensor  # [G, 2 D + 1], from `gaussian_coefficients`
    offsets: Tensor  # [S + 1]

    @property
    def num_states(self) -> int:
        return len(self.offsets) - 1

    @remember_by_table
    def owners(self) -> Tensor:
        """The state [G] of each Gaussian."""
        return owners_of(self.offsets, len(self.coefficients))

    @remember_by_table
    def largest(self) -> int:
        """The most Gaussians that a state has."""
        return int(self.offsets.diff().max())

    def subset(self, states: Tensor) -> "MixtureTable":
        members, offsets = members_of(self.offsets, states)
        return MixtureTable(self.coefficients[members], offsets)

    def score(self, frames: Tensor) -> Tensor:
        return score_mixtures(frames, self)

    def backward(self, frames: Tensor, pairs: Pairs) -> None:
        """Add the gradient of Σ weight × score to the leaves behind this table and the frames."""
        with torch.no_grad():
            slopes = mixture_gradients(frames, self, pairs, frames.requires_grad)
        pass_back((frames, self.coefficients), slopes)


def pass_back(tensors: tuple[Tensor, ...], slopes: tuple[Tensor, ...]) -> None:
    """Send each slope back through the graph of its tensor, if that wants a gradient."""
    wanted = [pair for pair in zip(tensors, slopes, strict=True) if pair[0].requires_grad]
    torch.autograd.backward([tensor for tensor, _ in wanted], [slope for _, slope in wanted])


@op
def score_mixtures(frames: Tensor, table: MixtureTable, states: Tensor | None = None) -> Tensor:
    """Log-likelihoods [T, S] of frames [T, D], or [T, K] in the given `states` [K]."""
    table = table if states is None else table.subset(states)
    scores = [
        row_logsumexp(table.coefficients @ terms.T, table.owners(), table.num_states).T
        for (terms,) in pieces(len(table.coefficients), expand_frames(frames))
    ]
    return torch.cat(scores)


@op
def score_chosen_mixtures(frames: Tensor, table: MixtureTable, choice: Choice, keep: int) -> Tensor:
    """[T, S], where a chosen state sums all its Gaussians, or above 0 its `keep` best."""
    if is_traced():  # No shape may follow the values, so every state is scored.
        scores = _pruned_by_rank(frames, table, keep) if keep else score_mixtures(frames, table)
        return choice.with_back_offs(scores)
    if 0 < keep < table.largest():
        return choice.with_back_offs(_pruned_scores(frames, table, keep))
    groups, states, coefficients, owners = _blocks(table, choice.groups)
    out = choice.back_off[:, owners_of(choice.groups, table.num_states)]
    # One more column takes what the blocks' padding scores.
    out, terms, width = pad(out, (0, 1)), expand_frames(frames), states.shape[1]
    found, cells = [], []
    for rows, blocks in pieces(4 * owners.shape[1], *choice.chosen[:, groups].nonzero().T):
        scores = products_by_label(terms[rows], blocks, coefficients, TILE_FRAMES)
        own = owners[blocks]
        peaks = scores.new_full((len(rows), width), -torch.inf)
        peaks = peaks.scatter_reduce(1, own, scores.detach(), "amax")
        sums = torch.zeros_like(peaks).scatter_add(1, own, (scores - peaks.gather(1, own)).exp())
        found.append((sums.clamp(min=0.5).log() + peaks).flatten())
        cells.append((rows[:, None] * out.shape[1] + states[blocks]).flatten())
    return out.flatten().index_copy(0, torch.cat(cells), torch.cat(found)).view_as(out)[:, :-1]


def _pruned_scores(frames: Tensor, table: MixtureTable, keep: int) -> Tensor:
    parts = []
    for (terms,) in pieces(table.num_states * table.largest(), expand_frames(frames)):
        scores = table.coefficients @ terms.T
        scores = padded_rows(scores, table.offsets, table.largest(), -torch.inf)
        parts.append(scores.topk(keep, 1).values.logsumexp(1).T)
    return torch.cat(parts)


def _pruned_by_rank(frames: Tensor, table: MixtureTable, keep: int) -> Tensor:
    """The same, by a slower sort that need not know the largest state's size."""
    scores = expand_frames(frames) @ table.coefficients.T
    is_kept = row_ranks(scores.detach(), table.offsets) < keep
    return masked_row_logsumexp(scores.T, is_kept.T, table.owners(), table.num_states).T


@remember_by_table
def _blocks(table: MixtureTable, groups: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Groups cut into B blocks of whole states and of like size, for one batched product.

    Each block's group [B], its states [B, N] padded with S, its coefficients [B, C, 2 D + 1], and
    the place [B, C] of each Gaussian's state among the N. The last place is always padding.
    """
    of_states, firsts = owners_of(groups, table.num_states), table.offsets[:-1]
    within = (firsts - table.offsets[groups][of_states]) // BLOCK_GAUSSIANS
    keys = of_states * len(table.coefficients) + within
    bounds = offsets_of(keys.unique_consecutive(return_counts=True)[1])
    states, spare = padded_members(bounds, int(bounds.diff().max()) + 1)
    gaussians, absent = padded_members(
        table.offsets[bounds], int(table.offsets[bounds].diff().max())
    )
    owners = (table.owners()[gaussians] - bounds[:-1, None]).masked_fill(
        absent, states.shape[1] - 1
    )
    states = states.masked_fill(spare, table.num_states)
    return of_states[bounds[:-1]], states, table.coefficients[gaussians], owners


@op
def mixture_statistics(
    frames: Tensor, states: Tensor, table: MixtureTable
) -> tuple[Tensor, Tensor]:
    """Σ posterior × (x, x², 1) [G, 2 D + 1] in each frame's state [T], and the log-likelihood [].

    Both are float64.
    """
    members, absent = padded_members(table.offsets, table.largest())
    sums = torch.zeros_like(table.coefficients, dtype=torch.float64)
    log_likelihood = sums.new_zeros(())
    # A weight of 0 has a constant of -inf, and an empty slot times that would be NaN.
    coefficients = table.coefficients.clamp(min=torch.finfo(table.coefficients.dtype).min)
    # Tiles are partly empty, so a piece should give each state several frames.
    step = max(scores_at_once(frames.device) // table.largest(), 16 * table.num_states)
    for part, labels in zip(frames.split(step), states.split(step), strict=True):
        tiles, slots, owners = rows_in_tiles(
            expand_frames(part), labels, table.num_states, TILE_FRAMES
        )
        scores = tiles @ coefficients[members[owners]].mT
        scores = scores.masked_fill(absent[owners, None], -torch.inf)
        # An empty slot is all zeros, so it adds nothing to the sums.
        moments = (scores.softmax(2).mT @ tiles).flatten(0, 1).double()
        sums = sums + row_sums(moments, members[owners].flatten(), len(sums))
        log_likelihood = log_likelihood + scores.logsumexp(2).flatten()[slots].double().sum()
    return sums, log_likelihood


@op
def add_mixture_statistics(
    frames: Tensor, states: Tensor, table: MixtureTable, total: Statistics
) -> None:
    """Add the two results of `mixture_statistics` to those of `total`, in place."""
    for own, added in zip(total.tensors(), mixture_statistics(frames, states, table), strict=True):
        own += added


@op
def mixture_gradients(
    frames: Tensor, table: MixtureTable, pairs: Pairs, to_frames: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of Σ weight × score in the frames and in the coefficients.

    Without `to_frames`, the first may be left as zeros.
    """
    with torch.enable_grad():
        frames, coefficients = (x.detach().requires_grad_() for x in (frames, table.coefficients))
        members, absent = padded_members(table.offsets, table.largest())
        terms = expand_frames(frames)[pairs.rows]
        scores = products_by_label(terms, pairs.states, coefficients[members], 32)
        scores = scores.masked_fill(absent[pairs.states], -torch.inf).logsumexp(1)
        slopes = torch.autograd.grad(scores, (frames, coefficients), pairs.weights)
    return slopes[0], slopes[1]


def aligned_gaussians(frames: Tensor, states: Tensor, table: MixtureTable) -> tuple[Tensor, Tensor]:
    """Each frame's log-likelihood [T] in its state, and its expected coefficients [T, 2 D + 1]."""
    # One speaker has few frames in each state, so the tiles are small.
    tiles, slots, owners = rows_in_tiles(expand_frames(frames), states, table.num_states, 16)
    members, absent = padded_members(table.offsets, table.largest())
    totals, expected = [], []
    for tile, state in pieces(table.largest() * tiles.shape[2], tiles, owners):
        coefficients = table.coefficients[members[state]]
        scores = (tile @ coefficients.mT).masked_fill(absent[state, None], -torch.inf)
        peaks = scores.detach().amax(2, keepdim=True)
        densities = (scores - peaks).clamp(min=-40).exp()  # Denormals would slow the product.
        sums = densities.sum(2, keepdim=True)
        totals.append(peaks + sums.log())
        expected.append(densities / sums @ coefficients)
    return torch.cat(totals).flatten()[slots], torch.cat(expected).flatten(0, 1)[slots]
