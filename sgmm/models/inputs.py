"""Checking the tensors that users give to modules, and making a corpus of them."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import TensorError
from sgmm.compute.parallel import alone
from sgmm.features.aligned import Aligned
from sgmm.features.feature_set import read_feature_set, write_features
from sgmm.models.derived import held, scoring
from sgmm.ops.tables import is_traced

Lengths = Tensor | Sequence[int] | None
# Frames [..., D], or an iterable of batches: each frames, or frames with labels, lengths or both.
Data = Tensor | Iterable[Tensor | Sequence[Any]]

PIECE_FRAMES = 4096
SAMPLED_FRAMES = 20_000
FARTHEST_MEAN = 50  # standard deviations from zero; beyond, float32 scores lose their digits
LEAST_DEVIATION = 3e-3  # Below it, the floor on variances takes over.


def check_sizes(least: int = 1, **sizes: int) -> None:
    """Refuse any of the named sizes that is not a whole number of at least `least`."""
    for name, size in sizes.items():
        if not hasattr(size, "__index__") or size < least:
            raise TensorError(f"{name} must be a whole number from {least} up, not {size!r}")


def check_rank(rank: int, most: int) -> None:
    """Refuse to cut a subspace of rank `most` to a rank that it does not have."""
    check_sizes(0, rank=rank)
    if rank > most:
        raise TensorError(f"rank must be at most the model's own, {most}, not {rank}")


def checked_frames(frames: Tensor, dim: int, dtype: torch.dtype | None) -> Tensor:
    """Finite frames [..., D] in the module's `dtype`, or with none in at least float32."""
    _check_shape(frames, dim)
    frames = frames.to(dtype or torch.promote_types(frames.dtype, torch.float32))
    # A sum is the quickest way to find one bad value.
    if not is_traced() and not frames.detach().sum().isfinite():
        raise TensorError("the frames hold NaN or infinity")
    return frames


def without_padding(
    frames: Tensor, dim: int, dtype: torch.dtype, labels: Tensor | None, lengths: Lengths
) -> tuple[Tensor, Tensor]:
    """The frames [N, D] that count, with each one's label [N], or else its sequence's number.

    A frame past its sequence's length, or with a negative label, is padding, whatever it holds.
    """
    _check_shape(frames, dim)
    shape, device = frames.shape[:-1], frames.device
    if labels is None:
        labels = torch.arange(shape[:-1].numel(), device=device).repeat_interleave(
            shape[-1:].numel()
        )
        labels = labels.view(shape)
    labels = _whole_numbers("labels", labels, shape, device)
    counts = labels >= 0
    if lengths is not None:
        if not shape:
            raise TensorError(f"lengths need frames [..., T, {dim}], not {list(frames.shape)}")
        sizes = _whole_numbers("lengths", lengths, shape[:-1], device)
        if ((sizes < 0) | (sizes > shape[-1])).any():
            raise TensorError(f"lengths must be from 0 to {shape[-1]}, the frames of a sequence")
        counts = counts & (torch.arange(shape[-1], device=device) < sizes[..., None])
    return checked_frames(frames[counts], dim, dtype), labels[counts]


def batches_of(
    data: Data, labels: Tensor | None, lengths: Lengths, dim: int, states: int | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each batch's frames [N, D] in float32, and their labels [N]; with no `states`, zeros."""
    if isinstance(data, Tensor):
        data = [(data, labels, lengths)]
    elif not isinstance(data, Iterable) or hasattr(data, "__array__"):
        raise TensorError(f"expected a tensor of frames or batches, not {type(data).__name__}")
    elif labels is not None or lengths is not None:
        raise TensorError("with batches, labels and lengths go in each: (frames, labels, lengths)")
    for batch in data:
        frames, labels, lengths = _parts(batch)
        if states is not None and labels is None:
            raise TensorError("fitting this module needs a label for each frame")
        frames, labels = without_padding(frames, dim, torch.float32, labels, lengths)
        if states is not None and (labels >= states).any():
            raise TensorError(f"the label {int(labels.max())} is not one of the {states} states")
        yield frames.detach(), labels * (states is not None)


@contextmanager
def corpus_of(
    module: Any, frames: Data, labels: Tensor | None, lengths: Lengths, least: int
) -> Iterator[Aligned]:
    """What a module's `fit` was given, read once into a temporary file for the passes of EM.

    It must have `least` frames. A UBM's have no labels, and are all in one state.
    """
    count = None if hasattr(module, "covariance") else module.num_states
    device, states = [*held(module, "_parameters"), *held(module, "_buffers")][0].device, []

    def pieces() -> Iterator[tuple[str, str, Tensor]]:
        for batch in batches_of(frames, labels, lengths, module.dim, count):
            for part, own in zip(*(each.split(PIECE_FRAMES) for each in batch), strict=True):
                states.append(own.int().cpu().numpy())
                yield "", "", part

    with tempfile.TemporaryDirectory() as folder:
        write_features(Path(folder), pieces())
        data = Aligned(read_feature_set(Path(folder), device), states)
        check_amount(data.num_frames, max(least, count or 1), "this module's Gaussians and states")
        if count and (empty := np.count_nonzero(data.state_counts(count) == 0)):
            warnings.warn(f"{empty} of {count} states have no frames to fit", stacklevel=4)
        with torch.inference_mode(False), torch.no_grad(), alone(), scoring(device):
            _check_scale(sample_of(data, SAMPLED_FRAMES, torch.Generator().manual_seed(0)))
            yield data


def sample_of(data: Aligned, count: int, generator: torch.Generator) -> Tensor:
    """About `count` frames [N, D] in float64, or all."""
    share, parts = count / data.num_frames, []
    for frames, _ in data.batches():
        kept = torch.rand(len(frames), generator=generator, device="cpu") < share
        parts.append(frames[kept.to(frames.device)])
    return torch.cat(parts).double()


def _check_scale(frames: Tensor) -> None:
    deviations, means = frames.std(0, correction=0), frames.mean(0)
    least = (means.abs() / FARTHEST_MEAN).clamp(min=LEAST_DEVIATION)
    if axes := ((deviations > 0) & (deviations < least)).nonzero()[:, 0].tolist():
        cause = f"features {axes} vary too little, beside their means or beside 1, for float32"
        warnings.warn(f"{cause}: standardise them, or the fit will be poor", stacklevel=5)


def check_amount(frames: int, least: int, what: str) -> None:
    """Refuse to fit `what` on fewer than `least` frames."""
    if frames < least:
        raise TensorError(f"too little data: {frames} frames, where {what} need {least} or more")


def _parts(batch: Any) -> tuple[Tensor, Any, Any]:
    if not isinstance(batch, tuple | list):
        return batch, None, None
    if not 1 <= len(batch) <= 3:
        raise TensorError(f"a batch is (frames, labels, lengths), not {len(batch)} things")
    padded: list[Any] = [*batch, None, None]
    frames, second, third = padded[:3]
    if len(batch) == 2 and second is not None and isinstance(frames, Tensor):
        # Lengths have one axis fewer than labels.
        axes = torch.as_tensor(second, device=frames.device).ndim
        return (frames, None, second) if axes == frames.ndim - 2 else (frames, second, None)
    return frames, second, third


def _check_shape(frames: Tensor, dim: int) -> None:
    if not isinstance(frames, Tensor):
        raise TensorError(f"expected frames as a tensor, got {type(frames).__name__}")
    if frames.ndim == 0 or frames.shape[-1] != dim:
        raise TensorError(f"expected frames [T, {dim}] or [..., {dim}], got {list(frames.shape)}")
    if not frames.is_floating_point():
        raise TensorError(f"expected frames of floats, got {frames.dtype}")


def _whole_numbers(name: str, values: Any, shape: torch.Size, device: torch.device) -> Tensor:
    found = torch.as_tensor(values, device=device)
    if found.shape != shape or found.is_floating_point() or found.dtype == torch.bool:
        given = f"{found.dtype} {list(found.shape)}"
        raise TensorError(f"expected {name} as whole numbers {list(shape)}, got {given}")
    return found.long()
