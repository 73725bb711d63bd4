"""From a recording's mel energies to static features that a model knows what to do with.

Empty bins are estimated, digital silence becomes the recording's own background, and long pauses
are kept out of the mean. An ordinary recording passes through unchanged. All of it is on the host.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.features.bandwidth import Band, extended, narrow_band
from sgmm.features.cepstra import bin_centres
from sgmm.features.denoising import denoised
from sgmm.features.front_end import FrontEndSettings, Moments, cepstra_of, energies_of, normalize
from sgmm.features.pauses import Pauses, filling
from sgmm.features.running import running_moments
from sgmm.features.windows import smoothed

HISS_FRAMES = 200
FADE = 5  # frames, from a recording's own background to the usual pause
ROOM_DECIBELS = 45.0  # of a quiet room's mel energies, in a recording of the usual level
# How far the mean of an utterance lies above its pauses, in dB, at some frequencies.
SPEECH_HERTZ, SPEECH_DECIBELS = (100, 400, 3500, 7000), (19.0, 24.0, 21.0, 14.0)


class Conditioned(NamedTuple):
    static: Tensor  # [T, C], not yet normalised
    counted: np.ndarray  # [T]: the frames that normalisation goes by; none if there is no speech
    band: Band | None = None  # where the audio is narrow
    blank: np.ndarray | None = None  # [T]: from 0 to 1, how far a usual pause takes a frame's place

    @classmethod
    def of(cls, energies: Tensor, rate: int, settings: FrontEndSettings) -> "Conditioned":
        """From the energies [T, bins] of a whole recording that was sampled at `rate`."""
        band = narrow_band(energies.detach().sum(0).numpy(), rate, settings)
        return conditioned(energies, band, settings)

    @property
    def has_speech(self) -> bool:
        return bool(self.counted.any())

    @property
    def kept(self) -> Tensor:
        """Which frames [T] are worth a search or training on: all but the blank ones."""
        is_kept = np.ones(len(self.static), bool) if self.blank is None else self.blank == 0
        return torch.from_numpy(is_kept)

    def moments(self) -> Moments:
        is_all = self.counted.all()
        return Moments.of(self.static if is_all else self.static[torch.from_numpy(self.counted)])

    def normalized(self, settings: FrontEndSettings, pooled: Moments | None = None) -> Tensor:
        """[T, C], by the `pooled` moments of a speaker, or else by the recording's own."""
        if not self.has_speech:
            return silence(len(self.static), settings).to(self.static)
        if settings.normalize == "running":
            pooled = running_moments(self.static, self.counted)
        return self.by(pooled or self.moments(), settings)

    def by(self, moments: Moments, settings: FrontEndSettings, start: int = 0) -> Tensor:
        """[T, C], normalised by `moments`, for frames that begin at `start`."""
        static = normalize(self.static, moments, settings)
        if self.blank is None or settings.normalize == "none":
            return static
        # A model may take a long stretch of any one room's sound for a word, but not of this.
        pause = silence(len(static), settings, start).to(static)
        return static.lerp(pause, torch.from_numpy(self.blank).to(static)[:, None])

    def part(self, start: int, stop: int | None = None) -> "Conditioned":
        blank = None if self.blank is None else self.blank[start:stop]
        return Conditioned(self.static[start:stop], self.counted[start:stop], self.band, blank)


def conditioned(
    energies: Tensor, band: Band | None, settings: FrontEndSettings, start: int = 0
) -> Conditioned:
    """From energies [T, bins] that begin at frame `start`."""
    if not len(energies):
        return Conditioned(cepstra_of(energies, settings), np.zeros(0, bool))
    if band:
        energies = extended(energies, band, settings)
    decibels = 10 * np.log10(energies.detach().numpy())
    pauses = Pauses.of(decibels)
    if not pauses.speech.any():
        return Conditioned(cepstra_of(energies, settings), pauses.counted)
    if pauses.missing.any():
        hiss = _hiss(settings.sample_rate, settings.mel_bins)
        fill = filling(decibels, pauses) + hiss[(start + np.arange(len(energies))) % len(hiss)]
        missing = torch.from_numpy(pauses.missing)[:, None]
        energies = torch.where(missing, _energies(fill).to(energies), energies)
    if settings.denoise:
        energies = denoised(energies, pauses.counted)
    unheard = pauses.missing & ~pauses.counted
    blank = unheard * (2 * smoothed(1.0 * unheard, FADE) - 1).clip(min=0) if unheard.any() else None
    return Conditioned(cepstra_of(energies, settings), pauses.counted, band, blank)


def silence(count: int, settings: FrontEndSettings, start: int = 0) -> Tensor:
    """Normalised static features [count, C] of a pause, where there is no speech to go by.

    By its own mean, silence would be average speech. So it is normalised with an imagined
    utterance, which rises from the pause to twice the usual mean.
    """
    hiss = _hiss(settings.sample_rate, settings.mel_bins)
    centres = bin_centres(settings.sample_rate, settings.mel_bins)
    rise = np.linspace(0, 2, len(hiss))[:, None]
    speech = rise * (np.interp(centres, SPEECH_HERTZ, SPEECH_DECIBELS) + 3 * hiss)
    energies = _energies(ROOM_DECIBELS + np.concatenate([hiss, speech]))
    if settings.denoise:
        energies = denoised(energies, np.arange(len(energies)) >= len(hiss))
    pause, spoken = cepstra_of(energies, settings).split(len(hiss))
    rows = torch.from_numpy((start + np.arange(count)) % len(hiss))
    return normalize(pause, Moments.of(spoken), settings)[rows]


@lru_cache(maxsize=4)
def _hiss(rate: int, bins: int) -> np.ndarray:
    """How the energies of noise vary, in dB [HISS_FRAMES, bins]. No real pause is constant."""
    settings = FrontEndSettings(sample_rate=rate, cepstra=1, mel_bins=bins)
    count = settings.shift_samples * (HISS_FRAMES - 1) + settings.frame_samples
    samples = torch.from_numpy(np.random.default_rng(0).standard_normal(count, np.float32))
    decibels = 10 * np.log10(energies_of(samples, rate, settings).numpy())
    return decibels - decibels.mean(0)


def _energies(decibels: np.ndarray) -> Tensor:
    return torch.from_numpy(10 ** (decibels.astype(np.float32) / 10))
