"""The extractor of `features.kind=mfcc` and `plp`: from mel energies to what a model knows.

Empty bins are estimated, digital silence becomes the recording's own background, and long pauses
are kept out of the mean. An ordinary recording passes through unchanged. All of it is on the host.
"""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sgmm.corpus.types import FRAME_SECONDS, SHIFT_SECONDS
from sgmm.features.cepstral.bandwidth import extend_band, narrow_band
from sgmm.features.cepstral.cepstra import bin_centres, frequency_warps
from sgmm.features.cepstral.energies import batch_energies, cepstra_of, energies_of, framing
from sgmm.features.cepstral.pauses import Pauses, filling
from sgmm.features.extractor import Band, Extractor, Static, Waveform
from sgmm.features.normalization import Moments
from sgmm.features.settings import FrontEndSettings
from sgmm.features.windows import around, moving_mean

HISS_FRAMES = 200
FADE = 5  # frames, from a recording's own background to the usual pause
ROOM_DECIBELS = 45.0  # of a quiet room's mel energies, in a recording of the usual level
# How far the mean of an utterance lies above its pauses, in dB, at some frequencies.
SPEECH_HERTZ, SPEECH_DECIBELS = (100, 400, 3500, 7000), (19.0, 24.0, 21.0, 14.0)

# Frames on each side: of the mean and of the minimum that give the noise, and of the gain's mean.
NOISE_SMOOTHING, NOISE_REACH, GAIN_SMOOTHING = 5, 150, 2
OVERSUBTRACTION = 2.0  # A minimum lies below the noise's mean.
LEAST_GAIN = 0.1
FLOOR_DECIBELS = -25.0  # against the mean energy of the speech
FLOOR_SMOOTHING = 3  # bins on each side


class Cepstra(Extractor):
    """Its measures are mel energies [T, bins]."""

    frame_shift, frame_offset = SHIFT_SECONDS, (FRAME_SECONDS - SHIFT_SECONDS) / 2
    reach = 0.0  # A frame is made only once all of its samples have come.

    def __init__(self, settings: FrontEndSettings) -> None:
        super().__init__(settings)
        self.dim = settings.cepstra
        self.summary = f"{self.dim} {settings.kind.upper()} at {self.sample_rate} Hz"

    def extract(self, samples: Tensor) -> Tensor:
        return energies_of(samples, self.sample_rate, self.settings)

    def measure_all(self, waveforms: Sequence[Waveform], device: torch.device) -> list[Tensor]:
        return batch_energies(waveforms, self.settings, device)

    def measure_file(self, path: Path, device: torch.device) -> tuple[Tensor, int]:
        return self.measure_blocks(path, device)

    def band(self, total: np.ndarray, rate: int) -> Band | None:
        return narrow_band(total, rate, self.settings)

    def static(self, measures: Tensor, band: Band | None, start: int = 0) -> Static:
        energies, settings = measures, self.settings
        if not len(energies):
            return Static(cepstra_of(energies, settings), np.zeros(0, bool))
        if band:
            energies = extend_band(energies, band, settings)
        decibels = 10 * np.log10(energies.detach().numpy())
        pauses = Pauses.of(decibels)
        if not pauses.speech.any():
            return Static(cepstra_of(energies, settings), pauses.counted)
        if pauses.missing.any():
            hiss = usual_hiss(settings.sample_rate, settings.mel_bins)
            fill = filling(decibels, pauses) + hiss[(start + np.arange(len(energies))) % len(hiss)]
            missing = torch.from_numpy(pauses.missing)[:, None]
            energies = torch.where(missing, _energies(fill).to(energies), energies)
        if settings.denoise:
            energies = without_noise(energies, pauses.counted)
        unheard = pauses.missing & ~pauses.counted
        blank = unheard * (2 * moving_mean(1.0 * unheard, FADE) - 1).clip(min=0)
        values = cepstra_of(energies, settings)
        return Static(values, pauses.counted, band, blank if unheard.any() else None)

    def pause(self, count: int, start: int = 0) -> tuple[Tensor, Moments]:
        """By its own mean, silence would be average speech. So the moments are those of an
        imagined utterance, which rises from the pause to twice the usual mean.
        """
        settings = self.settings
        hiss = usual_hiss(settings.sample_rate, settings.mel_bins)
        centres = bin_centres(settings.sample_rate, settings.mel_bins)
        rise = np.linspace(0, 2, len(hiss))[:, None]
        speech = rise * (np.interp(centres, SPEECH_HERTZ, SPEECH_DECIBELS) + 3 * hiss)
        energies = _energies(ROOM_DECIBELS + np.concatenate([hiss, speech]))
        if settings.denoise:
            energies = without_noise(energies, np.arange(len(energies)) >= len(hiss))
        pause, spoken = cepstra_of(energies, settings).split(len(hiss))
        rows = torch.from_numpy((start + np.arange(count)) % len(hiss))
        return pause[rows], Moments.of(spoken)

    def warps(self, factors: np.ndarray) -> np.ndarray | None:
        if self.settings.kind != "mfcc":  # PLP is not linear in the log spectrum.
            return None
        return frequency_warps(factors, self.sample_rate, self.settings.mel_bins, self.dim)


def without_noise(energies: Tensor, counted: np.ndarray) -> Tensor:
    """Energies [T, bins] that look alike in any noise, which minimum statistics find.

    What subtraction leaves is hidden under a floor that follows the `counted` [T] frames' level.
    """
    power = energies.detach().numpy()
    noise = around(np.minimum, moving_mean(power, NOISE_SMOOTHING), NOISE_REACH)
    gain = np.maximum(1 - OVERSUBTRACTION * noise / moving_mean(power, GAIN_SMOOTHING), LEAST_GAIN)
    speech = np.exp(moving_mean(np.log((power * gain)[counted].mean(0)), FLOOR_SMOOTHING))
    floor = speech * 10 ** (FLOOR_DECIBELS / 10)
    return energies * torch.from_numpy(gain) + torch.from_numpy(floor)


@lru_cache(maxsize=4)
def usual_hiss(rate: int, bins: int) -> np.ndarray:
    """How the energies of noise vary, in dB [HISS_FRAMES, bins]. No real pause is constant."""
    settings = FrontEndSettings(sample_rate=rate, cepstra=1, mel_bins=bins)
    length, shift = framing(settings)
    count = shift * (HISS_FRAMES - 1) + length
    samples = torch.from_numpy(np.random.default_rng(0).standard_normal(count, np.float32))
    decibels = 10 * np.log10(energies_of(samples, rate, settings).numpy())
    return decibels - decibels.mean(0)


def _energies(decibels: np.ndarray) -> Tensor:
    return torch.from_numpy(10 ** (decibels.astype(np.float32) / 10))
