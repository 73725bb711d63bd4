"""Rows of unequal length, held flat. `offsets` [S + 1] says where each row starts."""

import torch
from torch import Tensor


def offsets_of(sizes: Tensor) -> Tensor:
    return torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


def owners_of(offsets: Tensor, total: int) -> Tensor:
    """The row [total] of each element. Being told the total saves CUDA a synchronisation."""
    return torch.repeat_interleave(offsets.diff(), output_size=total)


def members_of(offsets: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The elements of the given rows, in that order, and their new offsets."""
    chosen = offsets_of(offsets.diff()[rows])
    owners = torch.repeat_interleave(chosen.diff())
    within = torch.arange(len(owners), device=offsets.device) - chosen[owners]
    return offsets[rows][owners] + within, chosen


def row_sums(values: Tensor, owners: Tensor, rows: int) -> Tensor:
    """Sum [N, ...] into [rows, ...]."""
    return values.new_zeros(rows, *values.shape[1:]).index_add(0, owners, values)


def row_logsumexp(values: Tensor, owners: Tensor, rows: int) -> Tensor:
    """Log-sum-exp of [N, ...] into [rows, ...]."""
    index = owners.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    peaks = values.new_full((rows, *values.shape[1:]), -torch.inf)
    peaks = peaks.scatter_reduce(0, index, values.detach(), "amax")
    return row_sums((values - peaks[owners]).exp(), owners, rows).log() + peaks


def row_log_softmax(values: Tensor, offsets: Tensor) -> Tensor:
    owners = owners_of(offsets, len(values))
    return values - row_logsumexp(values, owners, len(offsets) - 1)[owners]


def row_ranks(values: Tensor, offsets: Tensor) -> Tensor:
    """Each element's place [N] within its row, from 0 for the largest."""
    owners = owners_of(offsets, len(values))
    order = values.argsort(descending=True, stable=True)
    order = order[owners[order].argsort(stable=True)]
    return order.argsort() - offsets[owners]
