"""Degrading speech afresh for each step of training: other voices, rooms, noises and channels.

It is all done to mel energies, on the device, at a small part of the network's cost. The host only
draws a few numbers for each chunk. Levels are in dB against speech whose mean frame has energy 1.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.features.cepstral.cepstra import bin_centres, warped_places
from sgmm.features.cepstral.energies import energies_of
from sgmm.features.maps import on_device
from sgmm.features.settings import FrontEndSettings

Span = tuple[float, float]

CLEAN_CHANCE = 0.2  # of no noise at all
# The chance of each noise otherwise, and the range of its level.
HISS, RECORDED = (0.6, (-35.0, 0.0)), (0.45, (-25.0, 0.0))
BABBLE, CLATTER = (0.25, (-25.0, -8.0)), (0.3, (-12.0, 16.0))
TALKERS = 5
SWELL_CHANCE, SWELL_DECIBELS, SWELL_FRAMES = 0.4, 7.0, (4, 100)
BANG_CHANCE, BANG_SECONDS = 0.02, (0.03, 0.5)  # at each frame; and to fall by 60 dB
ROOM_CHANCE, ROOM_SECONDS, ECHO = 0.35, (0.15, 0.8), (-15.0, 3.0)
GATED_CHANCE = 0.25  # that the quiet around the speech stays digital silence
# Where a channel's band may end, by its chance: as a telephone's does, and as a codec's may.
TELEPHONE, CODEC = (0.2, (3300.0, 4100.0)), (0.1, (5000.0, 7800.0))
LOW_CUT = 0.2, (100.0, 400.0)
EDGE, STOP_BAND = (6.0, 40.0), (30.0, 90.0)  # dB for each bin beyond it, and at most
LEVEL, FAINT = (45.0, 105.0), (-90.0, -45.0)  # of the speech; of the last noise, which rounding is
HISS_SECONDS = 60
TINY = 1e-12


@dataclass(frozen=True)
class Degrader:
    settings: FrontEndSettings  # of the energies
    warp: float  # the most log factor on a chunk's frequencies
    noises: Tensor  # [N, F]: recorded ones end to end, each of mean energy 1; there may be none
    hiss: Tensor  # [N, F]: how the energies of a steady noise vary, about 1
    louder: float = 0.0  # dB added to the level of every noise

    @classmethod
    def of(cls, settings: FrontEndSettings, warp: float, noises: Tensor) -> "Degrader":
        rate = settings.sample_rate
        samples = np.random.default_rng(0).standard_normal(HISS_SECONDS * rate, np.float32)
        hiss = energies_of(torch.from_numpy(samples), rate, settings)
        return cls(settings, warp, noises, (hiss / hiss.mean(0)).to(noises.device))

    def __call__(
        self, speech: Tensor, others: Tensor, is_gap: Tensor, random: np.random.Generator
    ) -> Tensor:
        """Energies [B, T, F] as a microphone might give them, on the scale of 16-bit samples.

        `others` [N, F] are speech to babble with, and `is_gap` [B, T] marks added quiet.
        """
        count, length, bins = speech.shape
        draw = _Draws(random, count, length, bins, speech.device)
        speech = self._in_room(self._warped(speech, self.warp, draw), draw)
        is_noisy = ~draw.happens(CLEAN_CHANCE)
        noise = 10 ** (self.louder / 10) * sum(
            draw.decibels(levels, is_noisy & draw.happens(chance)) * make(draw)
            for (chance, levels), make in (
                (HISS, self._steady),
                (RECORDED, self._recorded),
                (BABBLE, lambda draw: sum(draw.runs(others) for _ in range(TALKERS)) / TALKERS),
                (CLATTER, self._clatter),
            )
        )
        # Two waves add by their phases, and their energies only on average.
        cosines = ((draw.runs(self.hiss) - 1) * 0.5**0.5).clamp(-1, 1)
        mixed = (speech + noise + 2 * (speech * noise).sqrt() * cosines).clamp(min=0)
        heard = mixed * self._channel(draw) + draw.decibels(FAINT) * draw.runs(self.hiss)
        is_gated = is_gap[..., None] & draw.send(draw.happens(GATED_CHANCE)).bool()
        return (heard * draw.decibels(LEVEL)).masked_fill(is_gated, 0)

    def _warped(self, energies: Tensor, most: float, draw: "_Draws") -> Tensor:
        """As by another vocal tract. Cubic interpolation (Keys, 1981) blurs less than linear."""
        factors = np.exp(draw.uniform((-most, most)).ravel())
        places = warped_places(factors, self.settings.sample_rate, draw.bins).clip(0, draw.bins - 1)
        far = np.abs(places[:, None] - np.arange(draw.bins)[:, None])
        near, outer = (1.5 * far - 2.5) * far**2 + 1, -0.5 * (far - 1) * (far - 2) ** 2
        weights = np.where(far < 1, near, outer * (far < 2))
        weights /= weights.sum(1, keepdims=True)
        return (energies.clamp(min=TINY).log() @ draw.send(weights)).exp()

    def _in_room(self, speech: Tensor, draw: "_Draws") -> Tensor:
        echo = draw.decibels(ECHO, draw.happens(ROOM_CHANCE)) * draw.spectrum(2.0, (-1.0, 0.0))
        tail = _ringing(speech, draw.uniform(ROOM_SECONDS), draw)
        return speech + echo * draw.bins * tail * draw.runs(self.hiss)

    def _steady(self, draw: "_Draws") -> Tensor:
        """With a random smooth spectrum, and a loudness that may swell and fade."""
        spacings = np.exp(draw.uniform(np.log(SWELL_FRAMES)))
        depths = draw.uniform((0, SWELL_DECIBELS)) * draw.happens(SWELL_CHANCE)
        swells = 10 ** (depths * draw.curves(draw.length, spacings[:, 0])[..., None] / 10)
        swells /= swells.mean(1, keepdims=True)
        return draw.spectrum(5.0, (-4.0, 4.0)) * draw.send(swells) * draw.runs(self.hiss)

    def _recorded(self, draw: "_Draws") -> Tensor:
        if not len(self.noises):
            return self._steady(draw)
        colours = draw.bins * draw.spectrum(3.0, (-1.5, 1.5))
        return colours * self._warped(draw.runs(self.noises), 0.4, draw)

    def _clatter(self, draw: "_Draws") -> Tensor:
        """Knocks and clinks: each sets a few bins ringing, over a broader thud."""
        shape, random = (draw.count, draw.length), draw.random
        rows, frames = np.nonzero(random.random(shape) < BANG_CHANCE * draw.uniform((0, 2))[:, 0])
        decibels = random.normal(0, 7, (len(rows), draw.bins)) - random.uniform(
            0, 20, (len(rows), 1)
        )
        bangs = np.zeros((*shape, draw.bins), np.float32)
        bangs[rows, frames] = 10 ** (decibels / 10)
        struck = draw.send(bangs) * draw.spectrum(4.0, (-1.0, 4.0))
        rung = _ringing(struck, np.exp(draw.uniform(np.log(BANG_SECONDS))), draw)
        return (0.5 * struck + rung) * draw.runs(self.hiss)

    def _channel(self, draw: "_Draws") -> Tensor:
        """Its gains [B, 1, F]."""
        centres, bins = bin_centres(self.settings.sample_rate, draw.bins), np.arange(draw.bins)

        def edge(chance: float, hertz: Span, otherwise: int) -> np.ndarray:
            places = np.interp(draw.uniform(hertz), centres, bins)
            return np.where(draw.happens(chance), places, otherwise)

        top = np.minimum(edge(*TELEPHONE, draw.bins), edge(*CODEC, draw.bins))
        beyond = np.maximum(bins - top, 0.5 * (edge(*LOW_CUT, 0) - bins)).clip(min=0)
        loss = np.minimum(beyond * draw.uniform(EDGE), draw.uniform(STOP_BAND))
        return draw.bins * draw.spectrum(2.5, (-1.0, 1.0)) * draw.send(10 ** (-loss / 10))


def _ringing(energies: Tensor, seconds: np.ndarray, draw: "_Draws") -> Tensor:
    """As much energy [B, T, F] again, spread over the later frames, falling 60 dB in `seconds`."""
    falls, tail = 10 ** (-6 * SHIFT_SECONDS / seconds), torch.zeros_like(energies)
    tail[:, 1:] = energies[:, :-1] * draw.send(1 - falls)
    for lag in 2 ** np.arange(math.ceil(math.log2(ROOM_SECONDS[1] / SHIFT_SECONDS))):
        tail[:, lag:] += tail[:, :-lag] * draw.send(np.maximum(falls**lag, TINY))
    return tail


@dataclass(frozen=True)
class _Draws:
    """One value for each of a batch's chunks, in a shape that broadcasts to [B, T, F]."""

    random: np.random.Generator
    count: int
    length: int
    bins: int
    device: torch.device

    def send(self, values: np.ndarray) -> Tensor:
        return on_device(values.astype(np.float32, copy=False), self.device)

    def uniform(self, span: Span | np.ndarray) -> np.ndarray:
        return self.random.uniform(span[0], span[1], (self.count, 1, 1))

    def happens(self, chance: float) -> np.ndarray:
        return self.uniform((0, 1)) < chance

    def decibels(self, span: Span, is_wanted: np.ndarray | bool = True) -> Tensor:
        return self.send(10 ** (self.uniform(span) / 10) * is_wanted)

    def curves(self, length: int, spacings: np.ndarray | float) -> np.ndarray:
        """[B, length]: straight between normal values that lie `spacings` [B, 1] apart."""
        places = np.arange(length) / spacings + self.uniform((0, 1))[:, 0]
        corners, lower = self.random.standard_normal((self.count, length + 2)), places.astype(int)
        left, right = (np.take_along_axis(corners, lower + step, 1) for step in (0, 1))
        return left + (places - lower) * (right - left)

    def spectrum(self, ripple: float, tilts: Span) -> Tensor:
        """[B, 1, F], which sums to 1. Its ripple is in dB, and its tilt in dB for each eighth."""
        eighths = 8 * np.arange(self.bins) / self.bins
        curves = self.curves(self.bins, max(1, self.bins / 10))[:, None]
        gains = 10 ** ((ripple * curves + self.uniform(tilts) * eighths) / 10)
        return self.send(gains / gains.sum(2, keepdims=True))

    def runs(self, rows: Tensor) -> Tensor:
        """[B, T, F], from anywhere in the ring of `rows` [N, F]."""
        places = self.random.integers(len(rows), size=(self.count, 1)) + np.arange(self.length)
        found = rows.index_select(0, on_device(places.ravel() % len(rows), self.device))
        return found.view(self.count, self.length, -1)
