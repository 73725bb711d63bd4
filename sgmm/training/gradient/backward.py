"""Scoring every state without gradients, and differentiating only the scores that matter.

A criterion's gradient is near zero for all but a few states of each frame. A backward pass over
those pairs alone costs a small part of the forward pass.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import as_array, fits_kernel
from sgmm.models.base import AcousticModel, DiagonalModel
from sgmm.models.compact import CompactSGMM
from sgmm.models.full import FullSGMM
from sgmm.models.mixtures import Mixtures, expand_frames
from sgmm.ops.cpu.gradients import add_pair_gradients, sample_places
from sgmm.ops.cpu.simd import LANES
from sgmm.ops.ragged import members_of, owners_of, row_logsumexp, tile_by_label
from sgmm.parallel import thread_count, thread_map
from sgmm.training.gradient.factored import FactoredPasses


class Pairs(NamedTuple):
    """The entries of a sparse gradient [T, S], row by row."""

    rows: Tensor  # [P]
    states: Tensor  # [P]
    weights: Tensor  # [P]


class Passes(NamedTuple):
    """`backward` adds the gradient of Σ weight × score to the leaves behind model and frames."""

    score: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor, Pairs], None]


def sample_pairs(gradient: Tensor, least: float, phases: Tensor) -> Pairs:
    """A sparse gradient whose mean, over uniform `phases` [T] in [0, 1), is `gradient` [T, S].

    An entry smaller than `least` is raised to it or dropped, by systematic sampling along its row.
    """
    if fits_kernel(gradient):
        places = torch.from_numpy(sample_places(as_array(gradient), least, as_array(phases)))
    else:
        chances = (gradient.double().abs() / least).clamp(max=1)
        passed = pad((chances.cumsum(1) + phases[:, None]).floor(), (1, 0))
        places = passed.diff().flatten().nonzero()[:, 0]
    values, count = gradient.flatten()[places], gradient.shape[1]
    return Pairs(places // count, places % count, values.abs().clamp(min=least).copysign(values))


def passes_of(model: AcousticModel) -> Passes | None:
    """Both passes, for the model's parameters as they are now, if it has a sparse one."""
    if isinstance(model, FullSGMM):
        return Passes(model, partial(_full_backward, model))
    if isinstance(model, CompactSGMM) and fits_kernel(model.means.detach()):
        factored = FactoredPasses(model)
        return Passes(factored.score, factored.backward)
    if not isinstance(model, DiagonalModel):
        return None
    mixtures = model.expand()
    # Reading the coefficients here keeps them, with their graph, for both passes.
    with_gradient = mixtures.coefficients
    by_kernel = fits_kernel(with_gradient.detach())
    return Passes(mixtures.score, partial(_kernel_backward if by_kernel else _backward, mixtures))


def _kernel_backward(mixtures: Mixtures, frames: Tensor, pairs: Pairs) -> None:
    terms, coefficients = expand_frames(frames), mixtures.coefficients
    width = terms.shape[1]
    padded = tuple(
        as_array(pad(part.detach(), (0, -width % LANES))) for part in (terms, coefficients)
    )
    arrays = tuple(map(as_array, (frames, coefficients, mixtures.offsets)))
    to_coefficients, threads = np.zeros_like(padded[1]), thread_count()

    def add(share: int) -> Tensor:
        # Each thread has states of its own, so only the frames' gradients need a copy each.
        own = pairs.states % threads == share
        to_terms = np.zeros_like(padded[0][: len(terms) * terms.requires_grad])
        chosen = tuple(as_array(part[own]) for part in pairs)
        add_pair_gradients(*arrays, chosen, padded, (to_terms, to_coefficients))
        return torch.from_numpy(to_terms)

    to_terms = torch.stack(list(thread_map(add, range(threads)))).sum(0)
    if terms.requires_grad:
        terms.backward(to_terms[:, :width])
    coefficients.backward(torch.from_numpy(to_coefficients)[:, :width])


def _products(rows: Tensor, labels: Tensor, matrices: Tensor, size: int) -> Tensor:
    """matrices[labels[n]] @ rows[n], as [N, E], with one copy of a matrix for `size` rows."""
    slots, owners = tile_by_label(labels, len(matrices), size)
    tiles = rows.new_zeros(len(owners) * size, rows.shape[1]).index_copy(0, slots, rows)
    products = tiles.unflatten(0, (-1, size)) @ matrices.index_select(0, owners).mT
    return products.flatten(0, 1).index_select(0, slots)


def _backward(mixtures: Mixtures, frames: Tensor, pairs: Pairs) -> None:
    places = torch.arange(mixtures.largest, device=frames.device)
    gaussians = mixtures.offsets[:-1, None] + places
    absent = gaussians >= mixtures.offsets[1:, None]
    table = mixtures.coefficients[gaussians.masked_fill(absent, 0)]
    scores = _products(expand_frames(frames)[pairs.rows], pairs.states, table, 32)
    scores.masked_fill(absent[pairs.states], -torch.inf).logsumexp(1).backward(pairs.weights)


def _full_backward(model: FullSGMM, frames: Tensor, pairs: Pairs) -> None:
    """Povey et al., eq. 35 to 38, for the substates of each pair."""
    selected, substates = model.select(frames), model.substates()
    repeated = pad(frames, (0, 1), value=1.0).repeat_interleave(selected.shape[1], 0)
    mapped = _products(repeated, selected.flatten(), model.speaker_projections(), 64)
    linear, whitened = mapped.unflatten(0, selected.shape).split([model.rank, model.dim], 2)
    members, offsets = members_of(substates.offsets, pairs.states)
    owners = owners_of(offsets, len(members))
    rows, vectors = pairs.rows[owners], substates.rows[members]
    places = vectors[:, None] * len(model.subspace) + selected[rows]
    scores = _products(substates.vectors.index_select(0, vectors), rows, linear, 16)
    scores = scores + substates.normalisers.flatten().gather(0, places.flatten()).view_as(places)
    scores = scores - 0.5 * whitened.square().sum(2).index_select(0, rows)
    weighted = scores.logsumexp(1) + substates.log_weights.index_select(0, members)
    row_logsumexp(weighted, owners, len(pairs.rows)).backward(pairs.weights)
