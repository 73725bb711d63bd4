"""Scoring only the Gaussians that are listed under a frame's labels."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import as_array, scores_at_once
from sgmm.models.base import DiagonalModel, derived
from sgmm.ops.cpu.selection import fill_empty, score_shortlists
from sgmm.ops.cpu.simd import LANES, aligned_zeros
from sgmm.ops.ragged import members_of, offsets_of, owners_of, row_logsumexp
from sgmm.selection.base import Work
from sgmm.selection.blocks import Blocks


class Products(NamedTuple):
    """A Gaussian's weighted log-density is coefficients · terms + constant."""

    coefficients: Tensor  # [G, W]
    constants: Tensor  # [G]


def whole_vectors(values: Tensor) -> np.ndarray:
    """[..., W] on cache lines, with zeros up to a whole number of vectors."""
    values = pad(values, (0, -values.shape[-1] % LANES))
    aligned = aligned_zeros(values.numel()).reshape(values.shape)
    aligned[...] = as_array(values)
    return aligned


class Shortlists(Blocks):
    """Each of L labels lists some Gaussians, and no two labels of a frame list the same one.

    A state with no listed Gaussian scores `floor` below the frame's best listed Gaussian, or
    where the frame has none, below its best back-off.
    """

    model: DiagonalModel
    owners: Tensor
    members: Tensor
    starts: Tensor

    def __init__(self, model: DiagonalModel, groups: Tensor, listed: Tensor, floor: float) -> None:
        """`listed` [L, G] says which of the model's mixture components each label lists."""
        super().__init__(model, groups)
        self.floor, self.num_labels = floor, len(listed)
        self.longest = max(1, int(listed.sum(1).max()))
        owners, (labels, members) = model.mixtures().owners, listed.nonzero().T
        count = len(groups) - 1
        cells = labels * count + owners_of(groups, model.num_states)[owners[members]]
        self.register_buffer("owners", owners)
        self.register_buffer("members", members.contiguous())
        # [L M + 1]: where the members of each label in each group start
        self.register_buffer("starts", offsets_of(cells.bincount(minlength=len(listed) * count)))

    def labels(self, frames: Tensor) -> Tensor:
        """[T, top]. Finding them costs one Gaussian for each label."""
        raise NotImplementedError

    def products(self) -> Products:
        raise NotImplementedError

    def terms(self, frames: Tensor, labels: Tensor) -> Tensor:
        """[T, top, W]."""
        raise NotImplementedError

    def terms_for_kernel(self, frames: Tensor, labels: Tensor) -> np.ndarray:
        return whole_vectors(self.terms(frames, labels))

    @derived
    def arrays(self) -> list[np.ndarray]:
        coefficients, constants = self.products()
        lists = map(as_array, (self.groups, self.starts, self.members, self.owners))
        return [*lists, whole_vectors(coefficients), as_array(constants)]

    def fill(self, frames: Tensor, chosen: np.ndarray, out: Tensor) -> None:
        labels, peaks = self.labels(frames), out.amax(1)
        terms = self.terms_for_kernel(frames, labels)
        order = as_array(labels[:, 0].argsort())  # Frames that share a list find it in the cache.
        arrays = terms, as_array(labels), order, chosen, *self.arrays()
        best = torch.from_numpy(score_shortlists(*arrays, out.numpy()))
        fill_empty(as_array(self._floors(best, peaks)), out.numpy())

    def _floors(self, best: Tensor, back_off: Tensor) -> Tensor:
        return torch.where(best.isfinite(), best, back_off) - self.floor

    def score_by_torch(self, frames: Tensor, chosen: Tensor, back_off: Tensor) -> Tensor:
        labels, products = self.labels(frames), self.products()
        each = labels.shape[1] * self.longest * products.coefficients.shape[1]
        step = max(1, scores_at_once(frames.device) // each)
        parts = zip(*(part.split(step) for part in (frames, labels, chosen, back_off)), strict=True)
        return torch.cat([self._score_part(products, *part) for part in parts])

    def _score_part(
        self, products: Products, frames: Tensor, labels: Tensor, chosen: Tensor, back_off: Tensor
    ) -> Tensor:
        rows, slots, groups = chosen[:, None].expand(*labels.shape, -1).nonzero().T
        entries, offsets = members_of(self.starts, labels[rows, slots] * chosen.shape[1] + groups)
        lists, gaussians = owners_of(offsets, len(entries)), self.members[entries]
        rows, terms = rows[lists], self.terms(frames, labels)[rows[lists], slots[lists]]
        scores = (terms * products.coefficients[gaussians]).sum(1) + products.constants[gaussians]
        best = scores.new_full((len(frames),), -torch.inf).scatter_reduce(0, rows, scores, "amax")
        out = torch.where(chosen, self._floors(best, back_off.amax(1))[:, None], back_off)
        out = out[:, owners_of(self.groups, self.num_states)]
        cells, places = (rows * self.num_states + self.owners[gaussians]).unique(False, True)
        sums = row_logsumexp(scores, places, len(cells))
        return out.flatten().index_copy(0, cells, sums).view_as(out)

    def work_chosen(self, frames: Tensor, chosen: Tensor) -> Work:
        sizes = self.starts.diff().view(self.num_labels, -1)[self.labels(frames)].sum(1)
        return Work(int((sizes * chosen).sum()), len(frames) * self.num_labels)
