"""Arrays of samples, as programs really hold them."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.corpus.formats.audio import MAX_CHANNELS, MAX_RATE, MIN_RATE
from sgmm.corpus.formats.channels import Mixer
from sgmm.corpus.formats.signatures import kind_of

Buffer = bytes | bytearray | memoryview  # of 16-bit little-endian samples, in one channel
Samples = np.ndarray | Tensor | Buffer


@dataclass
class SampleFormat:
    """How one recording's arrays hold it. What its first pieces show holds for the later ones."""

    channel_axis: int | None = None
    bits: int = 0  # that the values of a wide integer type fill; 0 for any other type
    mixer: Mixer = field(default_factory=Mixer)
    odd_byte: bytes | None = None  # half a sample, that the last buffer ended with

    def mono(self, waveform: Samples) -> Tensor:
        """[N], or [N] with a channel axis, to floats [N]. `scaled` must follow."""
        # A view of wider items, as of an array of floats, says what they are.
        if isinstance(waveform, Buffer) and memoryview(waveform).itemsize == 1:
            waveform = self._unpack(bytes(waveform))
        try:
            samples = waveform if isinstance(waveform, Tensor) else _tensor(np.array(waveform))
        except (TypeError, ValueError) as error:
            raise InputError("audio must be a path, or an array of numbers") from error
        if samples.ndim not in (1, 2) or samples.is_complex() or samples.dtype == torch.bool:
            found = f"{samples.dtype} {list(samples.shape)}"
            raise InputError(f"expected real samples [N] or [channels, N], not {found}")
        if not samples.numel():
            return samples.new_zeros(0, dtype=torch.float32)
        if samples.dtype in (torch.int32, torch.int64):
            samples, self.bits = samples.double(), max(self.bits, 16)
        elif not samples.is_floating_point():
            limits = torch.iinfo(samples.dtype)
            half = (limits.max - limits.min + 1) / 2
            samples = (samples.double() - limits.min) / half - 1
        if samples.ndim == 2:
            if self.channel_axis is None:  # Libraries disagree on which axis holds the channels.
                self.channel_axis = int(samples.shape[1] < samples.shape[0])
            samples = samples.movedim(self.channel_axis, 1)
            if samples.shape[1] > MAX_CHANNELS:
                raise InputError(f"{samples.shape[1]} channels is past the limit of {MAX_CHANNELS}")
        if not samples.isfinite().all():
            raise InputError("the waveform has samples that are not finite")
        if samples.ndim == 2:
            signs = self.mixer.signs(samples.detach().cpu().double().numpy())
            samples = (samples * torch.from_numpy(signs).to(samples)).mean(1)
        return samples.float()

    def scaled(self, samples: Tensor) -> Tensor:
        """Into [-1, 1]. A wide integer type often holds 16-bit values, as from `np.array(list)`."""
        if not self.bits or not len(samples):
            return samples
        peak = float(samples.abs().max())
        while peak > 2.0 ** (self.bits - 1):
            self.bits *= 2
        return samples / 2.0 ** (self.bits - 1)

    def _unpack(self, content: bytes) -> np.ndarray:
        if self.odd_byte is None and kind_of(content):
            raise InputError("these bytes are an audio file, not bare samples: give its path")
        content = (self.odd_byte or b"") + content
        self.odd_byte = content[len(content) // 2 * 2 :]
        return np.frombuffer(content, "<i2", len(content) // 2)


def mono(waveform: Samples) -> Tensor:
    """A whole recording as float32 [N] in [-1, 1]."""
    held = SampleFormat()
    samples = held.mono(waveform)
    if held.odd_byte:
        raise InputError(f"{2 * len(samples) + 1:,} bytes are not a whole number of 16-bit samples")
    return held.scaled(samples)


def checked_rate(sample_rate: object) -> int:
    """A sample rate in hertz, from a number of any type that is whole.

    >>> checked_rate(16000.0)
    16000
    """
    rate = sample_rate
    if isinstance(rate, np.ndarray | Tensor) and rate.reshape(-1).shape == (1,):
        rate = rate.item()
    # A rate that was computed, as 1 / period, may be off in its last digits.
    is_number = isinstance(rate, Real) and not isinstance(rate, bool)
    hertz = float(rate) if is_number else 0.0  # type: ignore[arg-type]
    if not 1 <= hertz < float("inf") or abs(hertz - round(hertz)) > 1e-6 * hertz:
        raise InputError(f"the sample rate must be a whole number above 0, not {sample_rate!r}")
    if hertz < MIN_RATE or hertz > MAX_RATE:
        limits = f"from {MIN_RATE:,} to {MAX_RATE:,}"
        raise InputError(f"the sample rate must be in hertz, {limits}, not {sample_rate!r}")
    return round(hertz)


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
