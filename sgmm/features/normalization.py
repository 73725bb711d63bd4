"""Removing the mean, and if asked the variance, of a speaker, a recording or the recent past."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

VARIANCE_FLOOR = 1e-6
# Of the running mean, in seconds.
MEMORY = 20.0  # of frames that count, so a pause makes it forget nothing
LOOKAHEAD = 0.4
SETTLING = 2.5  # With nothing else to go by, the first speech waits this long for its mean.
USUAL_WEIGHT = 1.0  # of the training speech's mean, before any speech is heard
SHORTEST_OWN = 0.9  # The mean of less speech is that of its phones, more than of its channel.
PEAK_DEVIATIONS = 0.9  # by which a word's loudest frame lies above the usual mean


@dataclass(frozen=True)
class Moments:
    """What normalisation needs to know of some frames, in float64. Moments add."""

    count: Tensor  # [], or [T, 1] where each frame has moments of its own
    sum: Tensor  # [D], or [T, D]
    squares: Tensor  # [D], or [T, D]

    @classmethod
    def of(cls, static: Tensor) -> "Moments":
        static = static.double()
        return cls(static.new_full((), len(static)), static.sum(0), static.square().sum(0))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.count + other.count, self.sum + other.sum, self.squares + other.squares)

    def as_count(self, count: float) -> "Moments":
        """The same mean and variance, with the weight of `count` frames."""
        scale = count / self.count.clamp(min=1)
        return Moments(scale * self.count, scale * self.sum, scale * self.squares)

    def with_peak(self, peak: Tensor) -> "Moments":
        """Of the same cepstra at another gain, at which the first reaches `peak`."""
        mean = self.sum / self.count
        variance = (self.squares / self.count - mean.square()).clamp(min=0)
        mean = torch.cat([peak - PEAK_DEVIATIONS * variance[:1].sqrt(), mean[1:]])
        return Moments(self.count, self.count * mean, self.count * (variance + mean.square()))

    def removed_from(self, static: Tensor, with_variance: bool) -> Tensor:
        """[T, D] without this mean, and if asked without this variance."""
        count = self.count.clamp(min=1)
        mean = self.sum / count
        centred = static - mean.to(static)
        if not with_variance:
            return centred
        variance = (self.squares / count - mean.square()).clamp(min=VARIANCE_FLOOR)
        return centred * variance.rsqrt().to(static)


def running_moments(static: Tensor, counted: np.ndarray, frame_shift: float) -> Moments:
    """Moments for each frame of [T, C], given which of them are `counted` [T]."""
    memory, lookahead, settling = (round(x / frame_shift) for x in (MEMORY, LOOKAHEAD, SETTLING))
    horizons = np.maximum(np.arange(len(static)) + lookahead, counted.argmax() + settling)
    ends = torch.from_numpy(counted.cumsum()[horizons.clip(max=len(static) - 1)])
    starts = (ends - memory).clamp(min=0)
    kept = static[torch.from_numpy(counted)].double()
    totals = torch.nn.functional.pad(torch.cat([kept, kept.square()], 1).cumsum(0), (0, 0, 1, 0))
    return Moments((ends - starts).double()[:, None], *(totals[ends] - totals[starts]).chunk(2, 1))
