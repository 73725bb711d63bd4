"""The compact model's scores, without expanding its means.

log w N(x; m + U v) = log N(x; m) + v · Uᵀ Σ⁻¹ (x - m) + log w - ½ vᵀ Uᵀ Σ⁻¹ U v, so each weight
costs R products where an expanded Gaussian costs 2 D. That suits a CPU's caches; the plain forms
expand the terms, and so take whatever is fastest for mixtures on their device.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.ops.choices import Pairs
from sgmm.ops.dispatch import op
from sgmm.ops.mixtures import (
    MixtureTable,
    expand_frames,
    mixture_gradients,
    pass_back,
    score_mixtures,
)
from sgmm.ops.ragged import owners_of
from sgmm.ops.tables import Table, remember_by_table


@dataclass(frozen=True, eq=False)
class FactoredTable(Table):
    """G shared Gaussians, S states' factors, and K weights in state order."""

    maps: Tensor  # [G, R, D + 1]: (x, 1) to Uᵀ Σ⁻¹ (x - m)
    shared: Tensor  # [G, 2 D + 1]: (x, x², 1) to log N(x; m)
    factors: Tensor  # [S, R]
    constants: Tensor  # [K]
    gaussians: Tensor  # [K]
    offsets: Tensor  # [S + 1]

    @property
    def terms(self) -> tuple[Tensor, ...]:
        return self.maps, self.shared, self.factors, self.constants

    @remember_by_table
    def as_mixtures(self) -> MixtureTable:
        pairs = self.gaussians * len(self.factors) + owners_of(self.offsets, len(self.gaussians))
        own = (self.factors @ self.maps).flatten(0, 1).index_select(0, pairs)
        linear = pad(own[:, :-1], (0, own.shape[1] - 1))
        own = torch.cat([linear, own[:, -1:] + self.constants[:, None]], 1)
        return MixtureTable(self.shared[self.gaussians] + own, self.offsets)

    def score(self, frames: Tensor) -> Tensor:
        return score_factored(frames, self)

    def backward(self, frames: Tensor, pairs: Pairs) -> None:
        """Add the gradient of Σ weight × score to the leaves behind this table and the frames."""
        with torch.no_grad():
            slopes = factored_gradients(frames, self, pairs)
        pass_back((frames, *self.terms), slopes)


@op
def score_factored(frames: Tensor, table: FactoredTable) -> Tensor:
    """Log-likelihoods [T, S] of frames [T, D]."""
    return score_mixtures(frames, table.as_mixtures())


@op
def factored_gradients(frames: Tensor, table: FactoredTable, pairs: Pairs) -> tuple[Tensor, ...]:
    """The gradients of Σ weight × score in the frames and in each of the table's terms."""
    with torch.enable_grad():
        maps, shared, factors, constants = leaves = [
            each.detach().requires_grad_() for each in table.terms
        ]
        twin = FactoredTable(maps, shared, factors, constants, table.gaussians, table.offsets)
        mixtures = twin.as_mixtures()
    to_frames, slopes = mixture_gradients(frames, mixtures, pairs, True)
    return to_frames, *torch.autograd.grad(mixtures.coefficients, leaves, slopes)


def frame_terms(frames: Tensor, table: FactoredTable) -> tuple[Tensor, Tensor]:
    """What all states share of frames [T, D]: Uᵀ Σ⁻¹ (x - m) [T, G, R], and log N(x; m) [T, G]."""
    linear = pad(frames, (0, 1), value=1.0) @ table.maps.flatten(0, 1).T
    return linear.unflatten(1, table.maps.shape[:2]), expand_frames(frames) @ table.shared.T


def through_frame_terms(
    frames: Tensor, table: FactoredTable, to_linear: Tensor, to_shared: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From the gradients in `frame_terms`, those in the frames, in `maps` and in `shared`."""
    dim, to_linear = frames.shape[1], to_linear.flatten(1)
    to_powers = to_shared @ table.shared  # of (x, x², 1)
    to_frames = to_linear @ table.maps.flatten(0, 1)[:, :dim] + to_powers[:, :dim]
    to_frames += 2 * frames * to_powers[:, dim:-1]
    to_maps = (pad(frames, (0, 1), value=1.0).T @ to_linear).T  # Wide products are the faster.
    return to_frames, to_maps.reshape(table.maps.shape), to_shared.T @ expand_frames(frames)
