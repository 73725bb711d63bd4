"""The phonetic tied-mixture model of Lee et al.: a codebook for each phone and state position."""

from dataclasses import dataclass

import numpy as np
import torch
from numba import njit
from torch import Tensor, nn

from sgmm.models.base import DiagonalModel, derived
from sgmm.models.full_kernels import longest_row
from sgmm.models.kernels import STEP, TILE, fill_tile, score_tile
from sgmm.models.mixtures import (
    Mixtures,
    as_array,
    expand_frames,
    fits_kernel,
    gaussian_coefficients,
    scores_at_once,
)
from sgmm.models.ragged import members_of, offsets_of, owners_of, row_log_softmax, row_sums
from sgmm.simd import LANES, aligned_zeros, exp, fma, load, log, maximum, minimum, splat, store

LEAST_WEIGHT = 1e-10  # So that a codebook's best Gaussian keeps each state's sum within float32.


@njit(nogil=True, cache=True)
def chosen_rows(chosen: np.ndarray, column: int) -> np.ndarray:
    """The rows where one column of a mask [T, M] is set."""
    rows, count = np.empty(len(chosen) + 1, np.int64), np.uint64(0)
    for row in range(len(chosen)):
        rows[count] = row
        count += np.uint64(chosen[row, column])
    return rows[: np.int64(count)]


@njit(nogil=True, cache=True)
def sort_best(scores: np.ndarray, first: int, count: int, keep: int, best: np.ndarray) -> None:
    """best [keep, TILE] = each lane's largest among `count` rows of `scores`, largest first."""
    for lane in range(0, TILE, LANES):
        peak = splat(-np.inf)
        for place in range(1, keep):
            store(best, place * TILE + lane, peak)
        for row in range(first, first + count):
            value = load(scores, row * TILE + lane)
            peak, value = maximum(peak, value), minimum(peak, value)
            for place in range(1, keep):
                held = load(best, place * TILE + lane)
                store(best, place * TILE + lane, maximum(held, value))
                value = minimum(held, value)
        store(best, lane, peak)


@njit(nogil=True, cache=True)
def scatter_tile(
    totals: np.ndarray, rows: np.ndarray, first: int, count: int, out: np.ndarray
) -> None:
    """out[rows, first : first + count] = the transpose of `totals` [count, TILE]."""
    for lane in range(len(rows)):
        row = np.uint64(rows[lane])
        for state in range(count):
            out[row, np.uint64(first + state)] = totals[np.uint64(state * TILE + lane)]


@njit(nogil=True, cache=True, error_model="numpy")
def score_codebooks(
    frames: np.ndarray,
    chosen: np.ndarray,
    groups: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    keep: int,
    out: np.ndarray,
) -> None:
    """Fill `out` [T, S] for the states of each frame's `chosen` [T, M] codebooks."""
    room = (weights.shape[1] + STEP) * TILE
    tile = aligned_zeros((coefficients.shape[1] - 1) * TILE)
    scores, best = aligned_zeros(room), aligned_zeros(room)
    totals = aligned_zeros((longest_row(groups) + STEP) * TILE)
    for book in range(len(groups) - 1):
        rows, gaussians = chosen_rows(chosen, book), np.arange(offsets[book], offsets[book + 1])
        size, states = len(gaussians), np.arange(groups[book + 1] - groups[book])
        is_pruned = 0 < keep < size
        # Mixing is a product too. Its constant term is the zero after each state's weights.
        mixing = weights[groups[book] : groups[book + 1], : size + 1].copy()
        for start in range(0, len(rows), TILE):
            block = rows[start : start + TILE]
            fill_tile(frames, block, tile)
            score_tile(tile, coefficients, gaussians, scores)
            sort_best(scores, 0, size, keep if is_pruned else 1, best)
            for offset in range(0, size * TILE, LANES):
                value = load(scores, offset)
                if is_pruned:  # Any shortfall from the last one kept sinks a Gaussian.
                    shortfall = value - load(best, (keep - 1) * TILE + offset % TILE)
                    value = fma(minimum(shortfall, splat(0.0)), splat(1e12), value)
                store(scores, offset, exp(value - load(best, offset % TILE)))
            score_tile(scores, mixing, states, totals)
            for offset in range(0, len(states) * TILE, LANES):
                store(totals, offset, log(load(totals, offset)) + load(best, offset % TILE))
            scatter_tile(totals, block, groups[book], len(states), out)


def padded_rows(values: Tensor, offsets: Tensor, width: int, fill: float) -> Tensor:
    """Flat rows [N, ...] as [rows, width, ...]."""
    owners = owners_of(offsets, len(values))
    places = torch.arange(len(values), device=values.device) - offsets[owners]
    table = values.new_full((len(offsets) - 1, width, *values.shape[1:]), fill)
    return table.index_put((owners, places), values)


@dataclass(frozen=True)
class Codebooks:
    """M codebooks of at most C Gaussians. The states of a codebook are contiguous."""

    coefficients: Tensor  # [G, 2 D + 1], without weights
    offsets: Tensor  # [M + 1], each codebook's first Gaussian
    groups: Tensor  # [M + 1], each codebook's first state
    weights: Tensor  # [S, C + 1], ending in zeros

    def subset(self, states: Tensor) -> "Codebooks":
        """For states in rising order."""
        owners = owners_of(self.groups, len(self.weights))[states]
        used, sizes = owners.unique_consecutive(return_counts=True)
        members, offsets = members_of(self.offsets, used)
        weights = self.weights[states]
        return Codebooks(self.coefficients[members], offsets, offsets_of(sizes), weights)

    def score(self, frames: Tensor, keep: int = 0) -> Tensor:
        """Log-likelihoods [T, S], from all of each codebook's Gaussians or its `keep` best."""
        dim = self.coefficients.shape[1] // 2
        if frames.ndim != 2 or frames.shape[1] != dim:
            raise ValueError(f"expected frames [T, {dim}], got {list(frames.shape)}")
        out = frames.new_empty(len(frames), len(self.weights))
        if out.numel() == 0:
            return out
        if not fits_kernel(frames, self.coefficients, self.weights):
            return self.score_by_torch(frames, keep)
        self.fill(frames, np.ones((len(frames), len(self.groups) - 1), bool), keep, out)
        return out

    def fill(self, frames: Tensor, chosen: np.ndarray, keep: int, out: Tensor) -> None:
        arrays = map(as_array, (self.groups, self.coefficients, self.offsets, self.weights))
        score_codebooks(as_array(frames), chosen, *arrays, keep, out.numpy())

    def score_by_torch(self, frames: Tensor, keep: int = 0) -> Tensor:
        width, sizes = self.weights.shape[1], self.groups.diff()
        weights = padded_rows(self.weights, self.groups, int(sizes.max()), 0.0)
        is_state = torch.arange(weights.shape[1], device=sizes.device) < sizes[:, None]
        states, parts = is_state.flatten().nonzero()[:, 0], []
        step = max(1, scores_at_once(frames.device) // (len(sizes) * max(weights.shape[1:])))
        for terms in expand_frames(frames).split(step):
            scores = padded_rows(self.coefficients @ terms.T, self.offsets, width, -torch.inf)
            if 0 < keep < width:
                last = scores.topk(keep, 1).values[:, -1:]
                scores = scores.masked_fill(scores < last, -torch.inf)
            peaks = scores.detach().amax(1, keepdim=True)
            sums = (weights @ (scores - peaks).exp()).flatten(0, 1)[states]
            parts.append((sums.log() + peaks[states // weights.shape[1], 0]).T)
        return torch.cat(parts)


class TiedGMM(DiagonalModel, kind="tied"):
    """Each state weighs all the Gaussians of one codebook, so each Gaussian is scored once.

    With K weights in all, the parameters number 2 D G + K.
    """

    offsets: Tensor
    codebooks: Tensor

    def __init__(
        self,
        log_weights: Tensor,  # [K], state by state, normalised within each state when used
        means: Tensor,  # [G, D]
        log_variances: Tensor,  # [G, D]
        offsets: Tensor,  # [M + 1], each codebook's first Gaussian
        codebooks: Tensor,  # [S], the codebook of each state, in rising order
    ) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(log_weights)
        self.means = nn.Parameter(means)
        self.log_variances = nn.Parameter(log_variances)
        self.register_buffer("offsets", offsets)
        self.register_buffer("codebooks", codebooks)

    @property
    def num_states(self) -> int:
        return len(self.codebooks)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        return len(self.means)

    @property
    def gaussians(self) -> Tensor:
        """The shared Gaussian [K] that each weight belongs to."""
        return members_of(self.offsets, self.codebooks)[0]

    def expand(self) -> Mixtures:
        gaussians, offsets = members_of(self.offsets, self.codebooks)
        log_weights = row_log_softmax(self.log_weights, offsets)
        variances = self.log_variances.exp()[gaussians]
        return Mixtures(log_weights, self.means[gaussians], variances, offsets)

    @derived
    def tables(self) -> Codebooks:
        sizes, unweighted = self.offsets.diff(), self.means.new_zeros(len(self.means))
        rows = offsets_of(sizes[self.codebooks])
        weights = row_log_softmax(self.log_weights, rows).exp().clamp(min=LEAST_WEIGHT)
        return Codebooks(
            gaussian_coefficients(unweighted, self.means, self.log_variances.exp()),
            self.offsets,
            offsets_of(row_sums(torch.ones_like(self.codebooks), self.codebooks, len(sizes))),
            padded_rows(weights, rows, int(sizes.max()) + 1, 0.0),
        )

    def forward(self, frames: Tensor) -> Tensor:
        return self.tables().score(frames)

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        rising, places = states.unique(return_inverse=True)
        return self.tables().subset(rising).score(frames)[:, places]
