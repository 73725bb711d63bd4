"""The subspace Gaussian mixture model of Povey et al. (2011)."""

from typing import NamedTuple

import numpy as np
import torch
from einops import einsum, rearrange
from torch import Tensor, nn
from torch.nn.functional import pad

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.models.base import AcousticModel, derived
from sgmm.models.full_ubm import FullUBM
from sgmm.models.mixtures import check_frames
from sgmm.ops.cpu.simd import padded
from sgmm.ops.cpu.substates import WIDE, score_frames
from sgmm.ops.cpu.tiles import TILE
from sgmm.ops.ragged import members_of, owners_of, row_log_softmax, row_logsumexp
from sgmm.ops.triangles import log_normalisers, pack, packed_products, unpack_lower
from sgmm.parallel import thread_count, thread_map

KERNEL_FRAMES = 1024


class Substates(NamedTuple):
    """V vectors, and the K weights by which states mix them."""

    vectors: Tensor  # [V, R]
    normalisers: Tensor  # [V, I]: log w_jmi + log N(0; μ_jmi, Σ_i)
    log_weights: Tensor  # [K]
    rows: Tensor  # [K], the vector that each weight belongs to
    offsets: Tensor  # [S + 1]

    def subset(self, states: Tensor) -> "Substates":
        members, offsets = members_of(self.offsets, states)
        used, rows = self.rows[members].unique(return_inverse=True)
        vectors, normalisers = self.vectors[used], self.normalisers[used]
        return Substates(vectors, normalisers, self.log_weights[members], rows, offsets)


def pair_terms(frames: Tensor, selected: Tensor, projections: Tensor, rank: int) -> Tensor:
    """z_i(t), then n_i(t), as [T, top, R + 1], for `projections` [I, R + D, D + 1]."""
    mapped = einsum(pad(frames, (0, 1), value=1.0), projections, "t d, i e d -> t i e")
    mapped = mapped.take_along_dim(selected[..., None], 1)
    return torch.cat([mapped[..., :rank], -0.5 * mapped[..., rank:].square().sum(2, True)], 2)


def lane_tiles(rows: Tensor) -> np.ndarray:
    """Rows [..., N, C] as a kernel takes them, one in each lane: [..., N / WIDE, C, WIDE]."""
    rows = pad(rows, (0, 0, 0, -rows.shape[-2] % WIDE))
    return as_array(rearrange(rows, "... (n lane) c -> ... n c lane", lane=WIDE))


def projection_tiles(projections: Tensor, rank: int) -> np.ndarray:
    gap = padded(rank + 1, WIDE) - rank
    parts = pad(projections[:, :rank], (0, 0, 0, gap)), projections[:, rank:]
    return lane_tiles(torch.cat(parts, 1))


class FullSGMM(AcousticModel, kind="full"):
    """p(x | j) = Σ_m c_jm Σ_i w_jmi N(x; M_i v_jm + N_i s, Σ_i), over the `top` best Gaussians.

    The weights w_jmi are the softmax over i of w_i · v_jm. Without a speaker subspace or ties,
    the parameters number I (D R + D (D + 1) / 2 + R) + K (R + 1).
    """

    offsets: Tensor
    speaker_vector: Tensor | None
    ties: Tensor | None

    def __init__(
        self,
        ubm: FullUBM,
        subspace: Tensor,  # [I, D, R], the paper's M
        precision_factors: Tensor,  # [I, D (D + 1) / 2], the packed L with L Lᵀ = Σ⁻¹
        weight_subspace: Tensor,  # [I, R], the paper's w
        vectors: Tensor,  # [V, R], the paper's v
        log_weights: Tensor,  # [K], the paper's c, normalised within each state when used
        offsets: Tensor,  # [S + 1]
        top: int = 15,
        speaker_subspace: Tensor | None = None,  # [I, D, P], the paper's N
        speaker_vector: Tensor | None = None,  # [P]; none is the average speaker
        ties: Tensor | None = None,  # [K], each weight's vector, where states share vectors
    ) -> None:
        super().__init__()
        self.ubm, self.top = ubm, top
        self.subspace = nn.Parameter(subspace)
        self.precision_factors = nn.Parameter(precision_factors)
        self.weight_subspace = nn.Parameter(weight_subspace)
        self.vectors = nn.Parameter(vectors)
        self.log_weights = nn.Parameter(log_weights)
        self.speaker_subspace = None if speaker_subspace is None else nn.Parameter(speaker_subspace)
        self.register_buffer("offsets", offsets)
        self.register_buffer("speaker_vector", speaker_vector)
        self.register_buffer("ties", ties)

    @property
    def num_states(self) -> int:
        return len(self.offsets) - 1

    @property
    def dim(self) -> int:
        return self.subspace.shape[1]

    @property
    def rank(self) -> int:
        return self.subspace.shape[2]

    @property
    def speaker_dim(self) -> int:
        return 0 if self.speaker_subspace is None else self.speaker_subspace.shape[2]

    @property
    def num_gaussians(self) -> int:
        return len(self.vectors) * len(self.subspace)

    @property
    def owners(self) -> Tensor:
        """The state [K] of each substate."""
        return owners_of(self.offsets, len(self.log_weights))

    def whitened(self) -> tuple[Tensor, Tensor]:
        """Lᵀ [I, D, D], which whitens each Gaussian, and Lᵀ M [I, D, R], in float64."""
        whiten = unpack_lower(self.precision_factors.double()).mT
        return whiten, whiten @ self.subspace.double()

    def speaker_offsets(self) -> Tensor:
        """N_i s [I, D] for the current speaker."""
        if self.speaker_subspace is None or self.speaker_vector is None:
            return self.subspace.new_zeros(self.subspace.shape[:2])
        return self.speaker_subspace @ self.speaker_vector

    def projections(self, offsets: Tensor) -> Tensor:
        """[I, R + D, D + C]: maps (x, u) to M_iᵀ Σ_i⁻¹ y and L_iᵀ y, for y = x - offsets_i u."""
        whiten, subspace = self.whitened()
        maps = torch.cat([subspace.mT @ whiten, whiten], 1)
        return torch.cat([maps, -maps @ offsets.double()], 2).to(self.vectors.dtype)

    @derived
    def speaker_projections(self) -> Tensor:
        return self.projections(self.speaker_offsets()[..., None])

    @derived
    def substates(self) -> Substates:
        return self.substates_at(self.vectors)

    def substates_at(self, moved: Tensor) -> Substates:
        """The substates, were their vectors `moved` [V, R]."""
        whiten, subspace = self.whitened()
        vectors, grams = moved.double(), subspace.mT @ subspace
        halved = grams - 0.5 * grams.diagonal(dim1=1, dim2=2).diag_embed()
        normalisers = (vectors @ self.weight_subspace.double().T).log_softmax(1)
        normalisers = normalisers + log_normalisers(whiten)
        normalisers = normalisers.addmm(packed_products(vectors), pack(halved).T, alpha=-1)
        rows = torch.arange(len(vectors), device=self.device) if self.ties is None else self.ties
        log_weights = row_log_softmax(self.log_weights, self.offsets)
        normalisers = normalisers.to(self.vectors.dtype)
        return Substates(moved, normalisers, log_weights, rows, self.offsets)

    def select(self, frames: Tensor) -> Tensor:
        """The Gaussians [T, top] that each frame is scored with."""
        return self.ubm.best(frames, self.top)[1]

    def forward(self, frames: Tensor, selected: Tensor | None = None) -> Tensor:
        """Log-likelihoods [T, S], over the Gaussians `selected` [T, any] if they are given."""
        return self._score(frames, selected, None)

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        return self._score(frames, None, states)

    def _score(self, frames: Tensor, selected: Tensor | None, states: Tensor | None) -> Tensor:
        check_frames(frames, self.dim)
        if selected is not None:
            self._check(selected, len(frames))
        count = self.num_states if states is None else len(states)
        if count == 0 or len(frames) == 0:
            return frames.new_zeros(len(frames), count)
        if fits_kernel(frames, *self.parameters()):
            with torch.no_grad():
                return self._score_by_kernel(frames, selected, states)
        substates = self.substates() if states is None else self.substates().subset(states)
        selected = self.select(frames) if selected is None else selected.long()
        return self.score_by_torch(frames, selected, substates)

    def _check(self, selected: Tensor, frames: int) -> None:
        shaped = selected.ndim == 2 and len(selected) == frames and selected.shape[1] > 0
        if not shaped or ((selected < 0) | (selected.long() >= len(self.subspace))).any():
            raise ValueError(f"expected [{frames}, top] Gaussians below {len(self.subspace)}")

    def score_by_torch(self, frames: Tensor, selected: Tensor, substates: Substates) -> Tensor:
        projections = self.speaker_projections()
        vectors = pad(substates.vectors, (0, 1), value=1.0)
        normalisers = substates.normalisers.T.contiguous()
        owners = owners_of(substates.offsets, len(substates.rows))
        each = selected.shape[1] * len(vectors) + projections[..., 0].numel()
        step, scores = max(1, scores_at_once(frames.device) // each), []
        for part, chosen in zip(frames.split(step), selected.split(step), strict=True):
            terms = pair_terms(part, chosen, projections, self.rank)
            mixed = (terms @ vectors.T + normalisers[chosen]).logsumexp(1).T
            weighted = mixed[substates.rows] + substates.log_weights[:, None]
            scores.append(row_logsumexp(weighted, owners, len(substates.offsets) - 1).T)
        return torch.cat(scores)

    @derived
    def _projection_tiles(self) -> np.ndarray:
        return projection_tiles(self.speaker_projections(), self.rank)

    @derived
    def _substate_arrays(self) -> list[np.ndarray]:
        return _kernel_arrays(self.substates())

    def _score_by_kernel(
        self, frames: Tensor, selected: Tensor | None, states: Tensor | None
    ) -> Tensor:
        if states is None:
            arrays = self._substate_arrays()
        else:
            arrays = _kernel_arrays(self.substates().subset(states))
        tiles, out = self._projection_tiles(), frames.new_empty(len(frames), len(arrays[-1]) - 1)

        def fill(span: slice) -> None:
            chosen = self.select(frames[span]) if selected is None else selected[span].long()
            values = as_array(frames[span])
            score_frames(values, as_array(chosen), tiles, *arrays, out.numpy()[span])

        step = min(KERNEL_FRAMES, padded(-(-len(frames) // thread_count()), TILE))
        list(thread_map(fill, [slice(at, at + step) for at in range(0, len(frames), step)]))
        return out


def _kernel_arrays(substates: Substates) -> list[np.ndarray]:
    vectors = pad(pad(substates.vectors, (0, 1), value=1.0), (0, 1))
    return [lane_tiles(vectors), lane_tiles(substates.normalisers), *map(as_array, substates[2:])]
