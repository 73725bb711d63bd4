"""Mel energies of one waveform or of many at once, and the cepstra that they give.

The device does all the work on samples. The energies, a few for each frame, return to the host.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.precision import full_precision
from sgmm.corpus.types import FRAME_SECONDS, SHIFT_SECONDS
from sgmm.features.cepstral.cepstra import Tables, make_tables, mel_energies, mfcc, plp
from sgmm.features.extractor import Waveform
from sgmm.features.maps import on_device
from sgmm.features.resampling import rate_ratio, reach, resample
from sgmm.features.settings import FrontEndSettings

KINDS = {"mfcc": mfcc, "plp": plp}
FRAMES_AT_ONCE = 1024  # Their spectra stay in the CPU's cache.
FRAMES_AT_ONCE_ON_A_GPU = 1 << 15


def framing(settings: FrontEndSettings) -> tuple[int, int]:
    """A frame's length, and the shift to the next, in samples."""
    return int(settings.sample_rate * FRAME_SECONDS), int(settings.sample_rate * SHIFT_SECONDS)


def _tables(settings: FrontEndSettings, like: Tensor) -> Tables:
    sizes = settings.sample_rate, framing(settings)[0], settings.mel_bins, settings.cepstra
    return make_tables(*sizes, like.device, like.dtype)


def energies_of(waveform: Tensor, rate: int, settings: FrontEndSettings) -> Tensor:
    """Samples [N] in [-1, 1] to mel energies [T, bins], one for each whole frame."""
    if waveform.ndim != 1 or not waveform.is_floating_point() or rate <= 0:
        found = f"{waveform.dtype} {list(waveform.shape)} at {rate} Hz"
        raise InputError(f"expected one channel of float samples and their rate, not {found}")
    waveform = waveform.to(torch.promote_types(waveform.dtype, torch.float32))
    waveform = resample(waveform, rate, settings.sample_rate)
    if len(waveform) < framing(settings)[0]:
        return waveform.new_zeros(0, settings.mel_bins)
    frames = waveform.unfold(0, *framing(settings))
    at_once = FRAMES_AT_ONCE if waveform.device.type == "cpu" else FRAMES_AT_ONCE_ON_A_GPU
    tables = _tables(settings, waveform)
    with full_precision(waveform.device):
        return torch.cat([mel_energies(part, tables) for part in frames.split(at_once)])


def cepstra_of(energies: Tensor, settings: FrontEndSettings) -> Tensor:
    """Mel energies [T, bins] to cepstra [T, cepstra]."""
    with full_precision(energies.device):
        return KINDS[settings.kind](energies, _tables(settings, energies))


def batch_energies(
    waveforms: Sequence[Waveform], settings: FrontEndSettings, device: torch.device
) -> list[Tensor]:
    """Each waveform's energies [T, bins]. Those of one rate pass through the device as one."""
    found: dict[int, Tensor] = {}
    length, shift = framing(settings)
    for rate in sorted({rate for _, rate in waveforms}):
        places = [place for place, each in enumerate(waveforms) if each[1] == rate]
        ratio, parts = rate_ratio(rate, settings.sample_rate), [waveforms[p][0] for p in places]
        # Each starts on a frame and on the resampler's first phase, out of the last one's reach.
        unit = ratio.numerator * shift // math.gcd(ratio.denominator, shift)
        starts = np.cumsum([0] + [math.ceil((len(x) + reach(ratio)) / unit) * unit for x in parts])
        joined = np.zeros(starts[-1], np.float32)
        for start, samples in zip(starts, parts, strict=False):
            joined[start : start + len(samples)] = samples
        energies = energies_of(on_device(joined, device), rate, settings).cpu()
        for place, start, samples in zip(places, starts.tolist(), parts, strict=False):
            count = (math.ceil(len(samples) / ratio) - length) // shift + 1
            found[place] = energies[start / ratio // shift :][: max(count, 0)]
    return [found[place] for place in range(len(waveforms))]
