"""A waveform's static features, then their normalisation, deltas and splicing."""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import torch
from torch import Tensor

from sgmm.corpus.types import FRAME_SECONDS, SHIFT_SECONDS
from sgmm.errors import InputError
from sgmm.features.cepstra import make_tables, mfcc, plp

KINDS = {"mfcc": mfcc, "plp": plp}
NORMALIZATIONS = ("speaker", "utterance", "none")
FRAMES_AT_ONCE = 1024
MAX_RESAMPLING_PHASES = 1000
VARIANCE_FLOOR = 1e-6


@dataclass
class FrontEndSettings:
    kind: str = "mfcc"
    sample_rate: int = 16000
    cepstra: int = 13
    mel_bins: int = 23
    deltas: int = 2
    normalize: str = "speaker"
    normalize_variance: bool = False

    def __post_init__(self) -> None:
        for key, valid, wanted in (
            ("kind", self.kind in KINDS, " or ".join(KINDS)),
            ("normalize", self.normalize in NORMALIZATIONS, " or ".join(NORMALIZATIONS)),
            ("sample_rate", 2000 <= self.sample_rate <= 192_000, "from 2000 to 192000"),
            ("mel_bins", 3 <= self.mel_bins <= 256, "from 3 to 256"),
            ("cepstra", 1 <= self.cepstra <= self.mel_bins, "from 1 to mel_bins"),
            ("deltas", 0 <= self.deltas <= 4, "from 0 to 4"),
        ):
            if not valid:
                raise InputError(
                    f"the front end's {key} must be {wanted}, not {getattr(self, key)}"
                )


def static_features(waveform: Tensor, rate: int, settings: FrontEndSettings) -> Tensor:
    """Samples [N] in [-1, 1] to cepstra [T, cepstra], one for each whole frame."""
    if waveform.ndim != 1 or not waveform.is_floating_point() or rate <= 0:
        found = f"{waveform.dtype} {list(waveform.shape)} at {rate} Hz"
        raise InputError(f"expected one channel of float samples and their rate, not {found}")
    waveform = waveform.to(torch.promote_types(waveform.dtype, torch.float32))
    waveform, rate = resample(waveform, rate, settings.sample_rate), settings.sample_rate
    length, shift = int(rate * FRAME_SECONDS), int(rate * SHIFT_SECONDS)
    if len(waveform) < length:
        return waveform.new_zeros(0, settings.cepstra)
    tables = make_tables(
        rate, length, settings.mel_bins, settings.cepstra, waveform.device, waveform.dtype
    )
    batches = waveform.unfold(0, length, shift).split(FRAMES_AT_ONCE)
    return torch.cat([KINDS[settings.kind](frames, tables) for frames in batches])


def resample(waveform: Tensor, rate: int, new_rate: int) -> Tensor:
    """Samples [N] at another rate.

    The filter bank grows with the terms of the ratio, so an odd one such as 44101:16000 is
    rounded, by at most 0.05%. The usual rates are exact.
    """
    ratio = Fraction(rate, new_rate).limit_denominator(MAX_RESAMPLING_PHASES)
    if ratio == 1 or not len(waveform):
        return waveform
    with torch.device("cpu"):  # torchaudio makes its scalars on the default device
        return _resampler(ratio, waveform.device, waveform.dtype)(waveform)


@lru_cache(maxsize=8)
def _resampler(ratio: Fraction, device: torch.device, dtype: torch.dtype) -> torch.nn.Module:
    from torchaudio.transforms import Resample

    with torch.inference_mode(False):  # a later caller may want gradients
        resampler = Resample(ratio.numerator, ratio.denominator, lowpass_filter_width=32)
        return resampler.to(device, dtype)


@dataclass(frozen=True)
class Moments:
    """What normalisation needs to know of some frames, in float64. Moments add."""

    count: Tensor  # []
    sum: Tensor  # [D]
    squares: Tensor  # [D]

    @classmethod
    def of(cls, static: Tensor) -> "Moments":
        static = static.double()
        return cls(static.new_full((), len(static)), static.sum(0), static.square().sum(0))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.count + other.count, self.sum + other.sum, self.squares + other.squares)


def normalize(static: Tensor, moments: Moments, settings: FrontEndSettings) -> Tensor:
    """Remove from [T, D] the mean, and if set the variance, of the frames behind `moments`."""
    if settings.normalize == "none":
        return static
    count = moments.count.clamp(min=1)
    mean = moments.sum / count
    centred = static - mean.to(static)
    if not settings.normalize_variance:
        return centred
    variance = (moments.squares / count - mean.square()).clamp(min=VARIANCE_FLOOR)
    return centred * variance.rsqrt().to(static)


def add_deltas(frames: Tensor, order: int) -> Tensor:
    """[T, D] to [T, (order + 1) D], by regression over two frames on each side.

    As in Kaldi, edges are repeated once, in the static frames, for all orders.
    """
    if not len(frames):
        return frames.new_zeros(0, (order + 1) * frames.shape[1])
    parts, current = [frames], _repeat_edges(frames, 2 * order)
    for remaining in reversed(range(order)):
        current = (current[3:-1] - current[1:-3] + 2 * (current[4:] - current[:-4])) / 10
        parts.append(current[2 * remaining : 2 * remaining + len(frames)])
    return torch.cat(parts, 1)


def splice(frames: Tensor, context: int, spacing: int = 1) -> Tensor:
    """[T, D] to [T, (2 context + 1) D]: each frame among its neighbours, earliest first."""
    if not len(frames):
        return frames.new_zeros(0, (2 * context + 1) * frames.shape[1])
    padded, starts = _repeat_edges(frames, context * spacing), range(2 * context + 1)
    return torch.cat([padded[start * spacing :][: len(frames)] for start in starts], 1)


def affine(frames: Tensor, transform: Tensor) -> Tensor:
    """A x + b for frames [T, D] and a transform [A b] of shape [D', D + 1]."""
    return torch.addmm(transform[:, -1], frames, transform[:, :-1].T)


def _repeat_edges(frames: Tensor, count: int) -> Tensor:
    return torch.cat([frames[:1].expand(count, -1), frames, frames[-1:].expand(count, -1)])
