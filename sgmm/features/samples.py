"""Arrays of samples, as programs really hold them."""

import numpy as np
import torch
from torch import Tensor

from sgmm.errors import InputError


def mono(waveform: np.ndarray | Tensor) -> Tensor:
    """Floats or integers, [N] or with a channel axis, to float32 [N] in [-1, 1]."""
    samples = waveform if isinstance(waveform, Tensor) else torch.from_numpy(np.array(waveform))
    if not samples.is_floating_point():
        limits = torch.iinfo(samples.dtype)
        half = (limits.max - limits.min + 1) / 2
        samples = (samples.double() - limits.min) / half - 1
    if samples.ndim == 2:  # Libraries disagree on which axis holds the channels.
        samples = samples.mean(int(samples.shape[1] < samples.shape[0]))
    if not samples.isfinite().all():
        raise InputError("the waveform has samples that are not finite")
    return samples.float()
