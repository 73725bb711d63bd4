"""Changing a waveform's sample rate, by torchaudio."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache

import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.precision import full_precision
from sgmm.features.samples import SampleFormat, Samples

MAX_PHASES = 1000
ZERO_CROSSINGS = 32  # of the filter, on each side


def rate_ratio(rate: int, new_rate: int) -> Fraction:
    """Samples in for each sample out.

    The filter bank grows with the terms of the ratio, so an odd one such as 44101:16000 is
    rounded, by at most 0.05%. The usual rates are exact.
    """
    return Fraction(rate, new_rate).limit_denominator(MAX_PHASES)


def reach(ratio: Fraction) -> int:
    """Input samples beyond which the filter sees nothing, in whole periods of the ratio."""
    samples = 0 if ratio == 1 else 2 * ZERO_CROSSINGS * max(ratio, Fraction(1))
    return -(-samples // ratio.numerator) * ratio.numerator


def resample(waveform: Tensor, rate: int, new_rate: int) -> Tensor:
    """Samples [N] at another rate."""
    ratio = rate_ratio(rate, new_rate)
    if ratio == 1 or not len(waveform):
        return waveform
    # torchaudio makes its scalars on the default device.
    with torch.device("cpu"), full_precision(waveform.device):
        return _resampler(ratio, waveform.device, waveform.dtype)(waveform)


@lru_cache(maxsize=8)
def _resampler(ratio: Fraction, device: torch.device, dtype: torch.dtype) -> torch.nn.Module:
    try:  # It is imported only here, since it does not load beside a torch of another CUDA.
        from torchaudio.transforms import Resample
    except (ImportError, OSError, RuntimeError) as error:
        build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU only"
        cause = " ".join(str(error).split()).split(". ")[0]
        raise InputError(
            f"torchaudio, which resamples audio, does not load beside torch {torch.__version__} "
            f"(built for {build}): install both from the same index. It said: {cause}"
        ) from error
    with torch.inference_mode(False):  # a later caller may want gradients
        terms = ratio.numerator, ratio.denominator
        return Resample(*terms, lowpass_filter_width=ZERO_CROSSINGS).to(device, dtype)


class ResampledStream:
    """Samples in pieces of any length and type, and out in steps of about `seconds`."""

    def __init__(self, rate: int, new_rate: int, device: torch.device, seconds: float) -> None:
        self.rates, self.device = (rate, new_rate), device
        self.ratio, self.format = rate_ratio(rate, new_rate), SampleFormat()
        self.step = math.ceil(seconds * rate / self.ratio.numerator) * self.ratio.numerator
        self.margin = reach(self.ratio)
        self.waiting = [torch.zeros(self.margin, device="cpu")]  # after the filter's past samples
        self.count = self.margin

    def feed(self, waveform: Samples) -> Iterator[Tensor]:
        """The samples [N] of each step that these complete."""
        samples = self.format.mono(waveform).detach().to("cpu", copy=True)
        if len(samples):
            self.waiting.append(samples)
            self.count += len(samples)
        needed = self.step + 2 * self.margin
        if self.count >= needed:
            samples = torch.cat(self.waiting)
            while len(samples) >= needed:
                yield self._step(samples[:needed], self.step)
                samples = samples[self.step :]
            self.waiting, self.count = [samples.clone()], len(samples)

    def finish(self) -> Tensor:
        return self._step(torch.cat(self.waiting), self.count - self.margin)

    def _step(self, samples: Tensor, count: int) -> Tensor:
        """Of `count` samples that follow a margin."""
        resampled = resample(self.format.scaled(samples).to(self.device), *self.rates)
        return resampled[self.margin // self.ratio :][: math.ceil(count / self.ratio)]
