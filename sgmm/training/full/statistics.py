"""The statistics of a full SGMM (Povey et al.), which adaptation uses too."""

from dataclasses import dataclass

import numpy as np
import torch
from einops import einsum
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.models.base import derived
from sgmm.models.full import FullSGMM, Substates, pair_terms, projection_tiles
from sgmm.ops.cpu.moments import accumulate_pairs, add_moments
from sgmm.ops.cpu.simd import padded
from sgmm.ops.cpu.substates import WIDE
from sgmm.parallel import Statistics
from sgmm.training.data import Batch

PRUNE = 0.01  # A Gaussian with less of the best one's posterior leaves its share to the others.


@dataclass
class FullStatistics(Statistics):
    """u is a frame, then its speaker's vector if one was given, then 1: C values."""

    counts: Tensor  # [K, I], γ_jmi
    linear: Tensor  # [K, R], y_jm
    moments: Tensor  # [I, C, C + R], the sum of γ u (u, v)ᵀ
    log_likelihood: Tensor  # []

    @property
    def second(self) -> Tensor:
        """[I, C, C], the sum of γ u uᵀ."""
        return self.moments[..., : self.moments.shape[1]]

    @property
    def cross(self) -> Tensor:
        """[I, C, R], the sum of γ u vᵀ. Its first rows are Y_i."""
        return self.moments[..., self.moments.shape[1] :]

    @property
    def mean_log_likelihood(self) -> float:
        return float(self.log_likelihood / self.counts.sum())


def pruned(posteriors: Tensor) -> Tensor:
    """Posteriors [T, substates, top] without the Gaussians that hardly count, normalised."""
    shares = posteriors.sum(1, keepdim=True)
    posteriors = posteriors * (shares >= PRUNE * shares.amax(2, keepdim=True))
    return posteriors / posteriors.sum((1, 2), keepdim=True)


def moments_by_torch(
    frames: Tensor, selected: Tensor, shares: Tensor, extras: Tensor, gaussians: int
) -> Tensor:
    """[I, C, C + R], the sum of u (share × u, extra)ᵀ, for `extras` [T, top, R]."""
    extended = pad(frames, (0, 1), value=1.0)
    right = torch.cat([shares[..., None] * extended[:, None], extras], 2)
    dense = right.new_zeros(len(frames), gaussians, right.shape[2])
    dense.scatter_add_(1, selected[..., None].expand_as(right), right)
    return einsum(extended, dense, "t c, t i e -> i c e").double()


def gaussian_moments(frames: Tensor, selected: Tensor, shares: Tensor, gaussians: int) -> Tensor:
    """[I, D + 1, D + 1], the sum of share × u uᵀ over the Gaussians `selected` [T, top]."""
    size = frames.shape[1] + 1
    moments = frames.new_zeros(gaussians, size, size, dtype=torch.float64)
    if fits_kernel(frames):
        rows, places = shares.nonzero(as_tuple=True)
        pairs = rows, selected[rows, places], shares[rows, places], frames.new_empty(len(rows), 0)
        add_moments(as_array(frames), *map(as_array, pairs), moments.numpy())
        return moments
    step = max(1, scores_at_once(frames.device) // (gaussians * size))
    for part, chosen, share in zip(
        *(x.split(step) for x in (frames, selected, shares)), strict=True
    ):
        moments += moments_by_torch(
            part, chosen, share, share.new_zeros(*share.shape, 0), gaussians
        )
    return moments


def member_scores(
    substates: Substates, terms: Tensor, selected: Tensor, states: Tensor, largest: int
) -> tuple[Tensor, Tensor]:
    """log p(x, m, i | j) [T, largest, top] in each frame's state; each m [T, largest]."""
    members = substates.offsets[states, None] + torch.arange(largest, device=states.device)
    absent = members >= substates.offsets[states + 1, None]
    members = members.masked_fill(absent, 0)
    rows = substates.rows[members]
    scores = pad(substates.vectors, (0, 1), value=1.0)[rows] @ terms.mT
    scores = scores + substates.normalisers[rows[..., None], selected[:, None]]
    return scores + substates.log_weights[members].masked_fill(absent, -torch.inf)[
        ..., None
    ], members


@derived
def _any_speaker_projections(model: FullSGMM) -> Tensor:
    """Projections of (x, s, 1): a speaker's vector rides along as more features."""
    assert model.speaker_subspace is not None
    return model.projections(pad(model.speaker_subspace, (0, 1)))


@derived
def _member_arrays(model: FullSGMM) -> list[np.ndarray]:
    vectors, normalisers, log_weights, rows, offsets = model.substates()
    vectors = pad(vectors[rows], (0, 1), value=1.0)
    vectors = pad(vectors, (0, padded(model.rank + 1, WIDE) - model.rank - 1))
    return [as_array(x) for x in (vectors, normalisers[rows] + log_weights[:, None], offsets)]


@derived
def largest_state(model: FullSGMM) -> int:
    return int(model.offsets.diff().max())


@torch.no_grad()
def accumulate_full(
    model: FullSGMM, batch: Batch, selected: Tensor, speakers: Tensor | None = None
) -> FullStatistics:
    """Statistics of aligned frames, each with its own speaker vector [T, P] if those are given."""
    if speakers is None:
        projections = model.speaker_projections()
    else:
        projections = _any_speaker_projections(model)
        batch = Batch(torch.cat([batch.frames, speakers], 1), batch.states)
    if not fits_kernel(batch.frames, projections):
        return accumulate_by_torch(model, batch, selected, projections)
    arrays = map(as_array, (*batch, selected))
    tiles = projection_tiles(projections, model.rank)
    fields = accumulate_pairs(*arrays, tiles, *_member_arrays(model), model.rank, PRUNE)
    return FullStatistics(*(torch.from_numpy(np.asarray(field)) for field in fields))


def accumulate_by_torch(
    model: FullSGMM, batch: Batch, selected: Tensor, projections: Tensor
) -> FullStatistics:
    substates, (gaussians, _, size) = model.substates(), projections.shape
    count, rank = len(substates.rows), model.rank
    shapes = (count, gaussians), (count, rank), (gaussians, size, size + rank), ()
    stats = FullStatistics(*(projections.new_zeros(shape, dtype=torch.float64) for shape in shapes))
    step = max(1, scores_at_once(selected.device) // (gaussians * (size + rank)))
    for frames, states, chosen in zip(*(x.split(step) for x in (*batch, selected)), strict=True):
        terms = pair_terms(frames, chosen, projections, rank)
        scores, members = member_scores(substates, terms, chosen, states, largest_state(model))
        totals = scores.logsumexp((1, 2), keepdim=True)
        posteriors = pruned((scores - totals).exp())
        cells = members[..., None] * gaussians + chosen[:, None]
        stats.counts.view(-1).index_add_(0, cells.flatten(), posteriors.flatten().double())
        linear = (posteriors @ terms[..., :rank]).flatten(0, 1)
        stats.linear.index_add_(0, members.flatten(), linear.double())
        means = posteriors.mT @ substates.vectors[substates.rows[members]]
        stats.moments += moments_by_torch(frames, chosen, posteriors.sum(1), means, gaussians)
        stats.log_likelihood += totals.double().sum()
    return stats
