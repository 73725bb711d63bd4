"""Scoring each group of states on only the frames that chose it, for each kind of model."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import as_array, fits_kernel, scores_at_once
from sgmm.models.base import AcousticModel, DiagonalModel, derived
from sgmm.models.compact import SemiContinuous
from sgmm.models.full import FullSGMM, Substates, lane_tiles, pair_terms, projection_tiles
from sgmm.models.mixtures import Mixtures, expand_frames
from sgmm.models.tied import Codebooks, TiedGMM
from sgmm.ops.cpu.selection import score_mixture_blocks, score_substate_blocks, spread
from sgmm.ops.cpu.simd import LANES, aligned_zeros, padded
from sgmm.ops.cpu.substates import ROWS, WIDE, fill_terms
from sgmm.ops.ragged import owners_of, padded_rows, row_logsumexp
from sgmm.selection.base import Selected, Work

GROUP_STATES = 64

BlockScorer = Callable[[int, Tensor], Tensor]  # a group and rows [N] to scores [N, its states]


def even_groups(model: AcousticModel) -> Tensor:
    """Groups for a method that needs none: their Gaussians stay in the cache while frames pass."""
    firsts = torch.arange(0, model.num_states + GROUP_STATES, GROUP_STATES, device=model.device)
    return firsts.clamp(max=model.num_states)


class Blocks(Selected):
    """A model whose states lie in M contiguous groups. By itself it scores every group."""

    groups: Tensor

    def __init__(self, model: AcousticModel, groups: Tensor) -> None:
        super().__init__(model)
        self.register_buffer("groups", groups)  # [M + 1], the first state of each

    def group_states(self) -> list[Tensor]:
        states = torch.arange(self.num_states, device=self.groups.device)
        return list(states.split(self.groups.diff().tolist()))

    def everything(self, frames: Tensor) -> Tensor:
        return frames.new_ones(len(frames), len(self.groups) - 1, dtype=torch.bool)

    def score(self, frames: Tensor) -> Tensor:
        chosen = self.everything(frames)
        return self.score_chosen(frames, chosen, frames.new_zeros(chosen.shape))

    def work(self, frames: Tensor) -> Work:
        return self.work_chosen(frames, self.everything(frames))

    def score_chosen(self, frames: Tensor, chosen: Tensor, back_off: Tensor) -> Tensor:
        """[T, S]: the states of `chosen` [T, M] groups, and `back_off` [T, M] for the others."""
        if not fits_kernel(frames, back_off) or not self.has_kernel():
            return self.score_by_torch(frames, chosen, back_off)
        flat = frames.new_empty(len(frames) * self.num_states + LANES)
        spread(as_array(back_off), as_array(self.groups), flat.numpy())
        out = flat[:-LANES].view(len(frames), -1)
        with torch.no_grad():
            self.fill(frames, as_array(chosen), out)
        return out

    def score_by_torch(self, frames: Tensor, chosen: Tensor, back_off: Tensor) -> Tensor:
        score, blocks = self.block_scorer(frames), []
        rows = chosen.T.nonzero()[:, 1].split(chosen.sum(0).tolist())
        for group, size in enumerate(self.groups.diff().tolist()):
            block = back_off[:, group, None].expand(-1, size)
            if len(rows[group]):
                block = block.index_copy(0, rows[group], score(group, rows[group]))
            blocks.append(block)
        return torch.cat(blocks, 1)

    def has_kernel(self) -> bool:
        return fits_kernel(*(each for each in self.parameters() if each.is_floating_point()))

    def fill(self, frames: Tensor, chosen: np.ndarray, out: Tensor) -> None:
        """The kernel path: overwrite the states of the chosen groups in `out` [T, S]."""
        raise NotImplementedError

    def block_scorer(self, frames: Tensor) -> BlockScorer:
        """The torch path."""
        raise NotImplementedError

    def work_chosen(self, frames: Tensor, chosen: Tensor) -> Work:
        raise NotImplementedError


class MixtureBlocks(Blocks):
    """A state's score sums all its Gaussians, or with Gaussian pruning its `keep` best."""

    model: DiagonalModel

    def __init__(self, model: DiagonalModel, groups: Tensor, keep: int = 0) -> None:
        super().__init__(model, groups)
        self.keep = keep

    @derived
    def parts(self) -> list[Mixtures]:
        return list(map(self.model.mixtures().subset, self.group_states()))

    def fill(self, frames: Tensor, chosen: np.ndarray, out: Tensor) -> None:
        mixtures = self.model.mixtures()
        arrays = map(as_array, (self.groups, mixtures.coefficients, mixtures.offsets))
        score_mixture_blocks(as_array(frames), chosen, *arrays, self.keep, out.numpy())

    def block_scorer(self, frames: Tensor) -> BlockScorer:
        parts = self.parts()
        return lambda group, rows: _pruned_scores(parts[group], frames[rows], self.keep)

    def work_chosen(self, frames: Tensor, chosen: Tensor) -> Work:
        sizes = self.model.mixtures().offsets[self.groups].diff()
        return Work(int((chosen.sum(0) * sizes).sum()), 0)


def _pruned_scores(mixtures: Mixtures, frames: Tensor, keep: int) -> Tensor:
    if not 0 < keep < mixtures.largest:
        return mixtures.score_by_torch(frames)
    step, parts = scores_at_once(frames.device) // (mixtures.num_states * mixtures.largest), []
    for terms in expand_frames(frames).split(max(1, step)):
        scores = mixtures.coefficients @ terms.T
        scores = padded_rows(scores, mixtures.offsets, mixtures.largest, -torch.inf)
        parts.append(scores.topk(keep, 1).values.logsumexp(1).T)
    return torch.cat(parts)


class CodebookBlocks(Blocks):
    """The groups of a tied model are its codebooks, and pruning keeps the best of each."""

    model: TiedGMM

    def __init__(self, model: TiedGMM, keep: int = 0) -> None:
        super().__init__(model, model.tables().groups)
        self.keep = keep

    @derived
    def parts(self) -> list[Codebooks]:
        return list(map(self.model.tables().subset, self.group_states()))

    def fill(self, frames: Tensor, chosen: np.ndarray, out: Tensor) -> None:
        self.model.tables().fill(frames, chosen, self.keep, out)

    def block_scorer(self, frames: Tensor) -> BlockScorer:
        parts = self.parts()
        return lambda group, rows: parts[group].score_by_torch(frames[rows], self.keep)

    def work_chosen(self, frames: Tensor, chosen: Tensor) -> Work:
        return Work(int((chosen.sum(0) * self.model.offsets.diff()).sum()), 0)


class SharedBlocks(Blocks):
    """Every group of a semi-continuous model needs every Gaussian: only mixing is saved."""

    model: SemiContinuous

    def has_kernel(self) -> bool:
        return False

    def block_scorer(self, frames: Tensor) -> BlockScorer:
        densities, peaks = self.model.densities(frames)
        weights = self.model.weight_matrix().split(self.groups.diff().tolist(), 1)
        return lambda group, rows: (densities[rows] @ weights[group]).log().to(peaks) + peaks[rows]

    def work_chosen(self, frames: Tensor, chosen: Tensor) -> Work:
        return Work(len(frames) * self.num_gaussians, 0)


def kernel_terms(frames: Tensor, selected: Tensor, tiles: np.ndarray, rank: int) -> np.ndarray:
    """`pair_terms` by kernel, padded with zeros to whole vectors."""
    width = padded(rank + 1, WIDE)
    terms = aligned_zeros((selected.numel() + ROWS) * width)
    fill_terms(as_array(frames), as_array(selected), tiles, rank, terms)
    return terms[: -ROWS * width].reshape(*selected.shape, width)


class SubstateBlocks(Blocks):
    """For the full SGMM. A frame's Gaussians and their terms are found once, for all groups."""

    model: FullSGMM

    @derived
    def parts(self) -> list[Substates]:
        return list(map(self.model.substates().subset, self.group_states()))

    @derived
    def arrays(self) -> list[np.ndarray]:
        model, parts = self.model, self.parts()
        vectors = [lane_tiles(pad(pad(part.vectors, (0, 1), value=1.0), (0, 1))) for part in parts]
        return [
            projection_tiles(model.speaker_projections(), model.rank),
            np.cumsum([0, *map(len, vectors)]),
            np.concatenate(vectors),
            np.concatenate([lane_tiles(part.normalisers) for part in parts]),
            as_array(model.substates().log_weights),
            np.concatenate([as_array(part.rows) for part in parts]),
            as_array(model.offsets),
        ]

    def fill(self, frames: Tensor, chosen: np.ndarray, out: Tensor) -> None:
        (tiles, *arrays), selected = self.arrays(), self.model.select(frames)
        terms = kernel_terms(frames, selected, tiles, self.model.rank)
        groups = as_array(self.groups)
        score_substate_blocks(terms, as_array(selected), chosen, groups, *arrays, out.numpy())

    def block_scorer(self, frames: Tensor) -> BlockScorer:
        model, parts, selected = self.model, self.parts(), self.model.select(frames)
        projections = model.speaker_projections()
        step = max(1, scores_at_once(frames.device) // projections[..., 0].numel())
        spans = pairwise(range(0, len(frames) + step, step))
        terms = torch.cat(
            [pair_terms(frames[a:b], selected[a:b], projections, model.rank) for a, b in spans]
        )

        def score(group: int, rows: Tensor) -> Tensor:
            part = parts[group]
            products = terms[rows] @ pad(part.vectors, (0, 1), value=1.0).T
            mixed = (products + part.normalisers.T[selected[rows]]).logsumexp(1).T
            weighted = mixed[part.rows] + part.log_weights[:, None]
            owners = owners_of(part.offsets, len(part.rows))
            return row_logsumexp(weighted, owners, len(part.offsets) - 1).T

        return score

    def work_chosen(self, frames: Tensor, chosen: Tensor) -> Work:
        sizes = self.groups.new_tensor([len(part.vectors) for part in self.parts()])
        shared = self.model.ubm.num_gaussians
        pairs = int((chosen.sum(0) * sizes).sum()) * min(self.model.top, shared)
        return Work(pairs, len(frames) * shared)
