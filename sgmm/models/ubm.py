"""The universal background model: one mixture of Gaussians for all frames."""

import math
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sgmm.base.errors import TensorError
from sgmm.features.aligned import Aligned
from sgmm.models.derived import derived, scoring
from sgmm.models.gaussian import UBMStatistics
from sgmm.models.gmm import LEAST_FRAMES, Schedule, grow, k_means_start
from sgmm.models.inputs import (
    Data,
    Lengths,
    check_sizes,
    checked_frames,
    corpus_of,
    without_padding,
)
from sgmm.models.sharing import adopt
from sgmm.models.ubm_update import Moments, full_gaussians, pruned_moments
from sgmm.ops.mixtures import MixtureTable, expand_frames, gaussian_coefficients, score_mixtures
from sgmm.ops.ragged import row_sums, rows_in_tiles
from sgmm.ops.ranking import best_of
from sgmm.ops.tables import is_traced, pieces
from sgmm.ops.triangles import (
    log_normalisers,
    pack,
    packed_products,
    unpack_lower,
    unpack_symmetric,
)

TILE_FRAMES = 64
TOP = 10  # Gaussians that may share a frame, in EM for full covariances


class UBM(nn.Module):
    """A universal background model: one mixture of Gaussians, from `[..., D]` to scores `[...]`.

    Beside `log_weights` `[G]` and `means` `[G, D]` it has `log_variances` `[G, D]`, or for full
    covariances `precision_factors` `[G, D (D + 1) / 2]`: the packed L with L Lᵀ = Σ⁻¹.

    Args:
        gaussians: G.
        dim: D, the values in a frame.
        covariance: "diagonal" or "full".

    Example:
        >>> import torch
        >>> frames = torch.randn(5, 100, 3)
        >>> ubm = UBM(gaussians=4, dim=3).fit(frames, iterations=3)
        >>> ubm(frames).shape, ubm.posteriors(frames).shape
        (torch.Size([5, 100]), torch.Size([5, 100, 4]))
    """

    log_weights: Tensor
    means: Tensor
    log_variances: Tensor
    precision_factors: Tensor

    def __init__(self, gaussians: int, dim: int, covariance: str = "diagonal") -> None:
        super().__init__()
        check_sizes(gaussians=gaussians, dim=dim)
        if covariance not in ("diagonal", "full"):
            raise TensorError(f"covariance must be diagonal or full, not {covariance!r}")
        self.covariance = covariance
        self.log_weights = nn.Parameter(torch.full((gaussians,), -math.log(gaussians)))
        self.means = nn.Parameter(torch.randn(gaussians, dim))
        if covariance == "full":
            self.precision_factors = nn.Parameter(pack(torch.eye(dim)).repeat(gaussians, 1))
        else:
            self.log_variances = nn.Parameter(torch.zeros(gaussians, dim))

    @staticmethod
    def of(
        log_weights: Tensor, means: Tensor, spreads: Tensor, covariance: str = "diagonal"
    ) -> "UBM":
        """A UBM around these tensors. `spreads` are its log variances or precision factors."""
        with torch.device("meta"):  # Its random start would move the user's generator on.
            ubm = UBM(len(means), means.shape[1], covariance)
        values = dict(zip(ubm.state_dict(), (log_weights, means, spreads), strict=True))
        ubm.load_state_dict({name: x.detach() for name, x in values.items()}, assign=True)
        return ubm

    @property
    def dim(self) -> int:
        """D, the values in a frame."""
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        """G, the Gaussians of the mixture."""
        return len(self.means)

    def extra_repr(self) -> str:
        return f"gaussians={self.num_gaussians}, dim={self.dim}, covariance={self.covariance}"

    def fit(
        self, frames: Data, lengths: Lengths = None, *, iterations: int = 20, seed: int = 0
    ) -> Self:
        """EM from a k-means++ start. The values that the module had play no part.

        Args:
            frames: `[..., T, D]`, or an iterable of batches: each `frames` or `(frames, lengths)`.
            lengths: The frames `[...]` that count in each sequence.
            iterations: Of EM.
            seed: Of the start.

        Returns:
            This module.
        """
        check_sizes(iterations=iterations)
        count, is_full = self.num_gaussians, self.covariance == "full"
        least = count * max(int(LEAST_FRAMES), self.dim * is_full)
        with corpus_of(self, frames, None, lengths, least) as data:
            gmm = k_means_start(data, count, seed)
            for done in range(iterations):
                gmm = grow(gmm, data, Schedule(count, iterations), done)[0]
            fitted = UBM.of(gmm.log_weights, gmm.means, gmm.log_variances)
            for _ in range(iterations * is_full):
                fitted = fitted.refitted_in_full(data)
        if fitted.num_gaussians < count:
            cause = f"it supports {fitted.num_gaussians} of {count} Gaussians"
            raise TensorError(f"too little data: {cause}")
        adopt(self, fitted)
        return self

    @torch.no_grad()
    def refitted_in_full(self, data: Aligned) -> "UBM":
        """After one iteration of EM, with full covariances."""

        def accumulate(frames: Tensor, _: Tensor) -> Moments:
            return pruned_moments(frames, *self.best(frames, TOP), self.num_gaussians)

        return UBM.of(*full_gaussians(data.sum(accumulate).moments), "full")

    def forward(self, frames: Tensor) -> Tensor:
        """The log-likelihoods `[...]` of frames `[..., D]`."""
        frames = checked_frames(frames, self.dim, self.means.dtype)
        flat = frames.reshape(-1, self.dim)
        with scoring(frames.device):
            if self.covariance == "diagonal":
                scores = score_mixtures(flat, self._table())
            else:
                parts = pieces(self.num_gaussians, flat)
                scores = torch.cat([self._joint(part).logsumexp(1) for (part,) in parts])
        return scores.reshape(frames.shape[:-1])

    def gaussian_scores(self, frames: Tensor) -> Tensor:
        """log w_g + log N_g(x), as [..., G]."""
        frames = checked_frames(frames, self.dim, self.means.dtype)
        with scoring(frames.device):
            scores = self._joint(frames.reshape(-1, self.dim))
        return scores.reshape(*frames.shape[:-1], self.num_gaussians)

    def posteriors(self, frames: Tensor) -> Tensor:
        """Each Gaussian's share of each frame (Bouallegue et al., eq. 4).

        Args:
            frames: `[..., D]`.

        Returns:
            `[..., G]`, which sum to one for each frame.
        """
        return self.gaussian_scores(frames).softmax(-1)

    def statistics(
        self,
        frames: Tensor,
        lengths: Lengths = None,
        labels: Tensor | None = None,
        rows: int | None = None,
    ) -> UBMStatistics:
        """What factor analysis needs to know of some frames (Bouallegue et al., eq. 5).

        Args:
            frames: `[..., T, D]`. Without `labels`, each sequence makes a row.
            lengths: The frames `[...]` that count in each sequence.
            labels: Each frame's row `[..., T]`, such as its state. A negative one marks padding.
            rows: How many rows the labels make; by default one more than the largest.

        Returns:
            Float64 `counts` `[..., G]`, `first` `[..., G, D]` and `second`, with the rows first.

        Example:
            >>> import torch
            >>> stats = UBM(4, 3).statistics(torch.randn(2, 50, 3), lengths=[50, 20])
            >>> (stats + stats).counts.sum(1).round().tolist(), stats[0].first.shape
            ([100.0, 40.0], torch.Size([4, 3]))
        """
        if labels is None and rows is not None:
            raise TensorError("rows goes with labels: without them each sequence is a row")
        with scoring(self.means.device):
            add_up = self._sums_by_masks if is_traced() else self._sums_by_tiles
            sums = add_up(frames, lengths, labels, rows)
        if self.covariance == "diagonal":
            return UBMStatistics(sums[..., -1], sums[..., : self.dim], sums[..., self.dim : -1])
        return UBMStatistics.of_moments(unpack_symmetric(sums))

    def _sums_by_tiles(
        self, frames: Tensor, lengths: Lengths, labels: Tensor | None, rows: int | None
    ) -> Tensor:
        """Σ posterior × `_terms` for each row and Gaussian, in pieces of bounded size."""
        kept, owners = without_padding(frames, self.dim, self.means.dtype, labels, lengths)
        shape = frames.shape[:-2]
        if labels is not None:
            needed = int(owners.max()) + 1 if len(owners) else 0
            shape = torch.Size([needed if rows is None else rows])
            check_sizes(needed, rows=shape[0])
        count, width = self.num_gaussians, self._terms(kept[:0]).shape[1]
        sums = kept.new_zeros(shape.numel(), count, width, dtype=torch.float64)
        for part, own in pieces(count + width + count * width // TILE_FRAMES, kept, owners):
            both = torch.cat([self._joint(part).softmax(1), self._terms(part)], 1)
            present, own = own.unique(return_inverse=True)
            tiles, _, tile_rows = rows_in_tiles(both, own, len(present), TILE_FRAMES)
            sums.index_add_(0, present[tile_rows], tiles[..., :count].mT @ tiles[..., count:])
        return sums.view(*shape, count, width)

    def _sums_by_masks(
        self, frames: Tensor, lengths: Lengths, labels: Tensor | None, rows: int | None
    ) -> Tensor:
        """The same for a tracer, under which no shape may follow the values."""
        counts = (
            torch.ones_like(frames[..., 0], dtype=torch.bool) if labels is None else labels >= 0
        )
        if lengths is not None:
            times = torch.arange(frames.shape[-2], device=frames.device)
            counts = counts & (times < torch.as_tensor(lengths, device=frames.device)[..., None])
        frames = checked_frames(frames, self.dim, self.means.dtype).where(counts[..., None], 0)
        shares = self.posteriors(frames).double() * counts[..., None]
        terms = self._terms(frames.reshape(-1, self.dim))
        if labels is None:
            return shares.mT @ terms.reshape(*frames.shape[:-1], terms.shape[1])
        if rows is None:
            raise TensorError("under export, compile or vmap, labels need rows")
        products = shares.reshape(-1, self.num_gaussians, 1) * terms[:, None]
        return row_sums(products, labels.long().clamp(min=0).flatten(), rows)

    def _terms(self, frames: Tensor) -> Tensor:
        """Float64 (x, x², 1) of frames [T, D]; for full covariances, (x, 1)'s packed products."""
        if self.covariance == "diagonal":
            return expand_frames(frames.double())
        return packed_products(pad(frames.double(), (0, 1), value=1.0))

    def best(self, frames: Tensor, top: int) -> tuple[Tensor, Tensor]:
        """The scores and the indices [T, top] of each frame's best Gaussians, best first."""
        values, indices = [], []
        for (part,) in pieces(4 * self.num_gaussians, frames):
            with torch.no_grad():
                scores = self._joint(part)
            indices.append(best_of(scores, top))
            values.append(scores.gather(1, indices[-1]))
        return torch.cat(values), torch.cat(indices)

    def whitening(self) -> Tensor:
        """Lᵀ [G, D, D] in float64, which gives each Gaussian unit covariance."""
        if self.covariance == "full":
            return unpack_lower(self.precision_factors.double()).mT
        return (-0.5 * self.log_variances.double()).exp().diag_embed()

    def covariances(self) -> Tensor:
        """[G, D, D], in float64."""
        return torch.cholesky_inverse(self.whitening().mT)

    def _joint(self, frames: Tensor) -> Tensor:
        """`gaussian_scores` of frames [T, D] that have been checked."""
        if self.covariance == "diagonal":
            return expand_frames(frames) @ self._table().coefficients.T
        centre, coefficients = self._expansion()
        parts = pieces(8 * len(coefficients), pad(frames - centre, (0, 1), value=1.0))
        return torch.cat([packed_products(part) @ coefficients for (part,) in parts])

    @derived
    def _table(self) -> MixtureTable:
        values = self.log_weights.log_softmax(0), self.means, self.log_variances.exp()
        offsets = self.num_gaussians * torch.arange(2, device=self.means.device)
        return MixtureTable(gaussian_coefficients(*values), offsets)

    @derived
    def _expansion(self) -> tuple[Tensor, Tensor]:
        """A centre [D], and what multiplies the packed products of (x - centre, 1)."""
        factors, log_weights = unpack_lower(self.precision_factors.double()), self.log_weights
        centre = log_weights.softmax(0) @ self.means
        whiten = torch.cat([factors, (centre - self.means).double()[:, None] @ factors], 1)
        forms = -whiten @ whiten.mT
        forms.diagonal(dim1=1, dim2=2).mul_(0.5)
        forms[:, -1, -1] += log_weights.log_softmax(0) + log_normalisers(factors)
        return centre, pack(forms).T.contiguous().to(self.means.dtype)
