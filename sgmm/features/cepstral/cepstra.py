"""MFCC and PLP by Kaldi's conventions, without dither or an energy coefficient."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

PRE_EMPHASIS = 0.97
LOWEST_HERTZ = 20.0
LIFTER = 22
INTEGER_SCALE = 32768.0
# Below the rounding noise of 16-bit audio, yet near enough that digital silence is no far outlier.
ENERGY_FLOOR = 0.01


class Tables(NamedTuple):
    window: Tensor  # [frame length]
    filters: Tensor  # [FFT size / 2 + 1, mel bins]
    cosines: Tensor  # [mel bins, cepstra]: log energies to MFCC
    loudness: Tensor  # [mel bins]
    autocorrelation: Tensor  # [mel bins, cepstra]: a power spectrum to its first lags
    lifter: Tensor  # [cepstra]


def mfcc(energies: Tensor, tables: Tables) -> Tensor:
    """Mel energies [T, bins] to mel cepstra [T, cepstra]."""
    return energies.log() @ tables.cosines * tables.lifter


def plp(energies: Tensor, tables: Tables) -> Tensor:
    """Mel energies [T, bins] to perceptual linear prediction cepstra [T, cepstra]."""
    loudness = (energies * tables.loudness) ** (1 / 3)
    lags = loudness.double() @ tables.autocorrelation.double()
    return prediction_cepstra(lags).to(energies.dtype) * tables.lifter


def prediction_cepstra(lags: Tensor) -> Tensor:
    """Autocorrelations [T, P + 1] to the log residual and P cepstra of their all-pole model."""
    residual, predictor = lags[:, :1], lags[:, :0]
    for n in range(1, lags.shape[1]):  # Levinson-Durbin
        predicted = (predictor * lags[:, 1:n].flip(1)).sum(1, keepdim=True)
        reflection = (lags[:, n : n + 1] - predicted) / residual
        predictor = torch.cat([predictor - reflection * predictor.flip(1), reflection], 1)
        residual = residual * (1 - reflection**2).clamp(min=1e-5)
    cepstra = lags[:, :0]
    for n in range(1, lags.shape[1]):
        weights = torch.arange(1, n, device=lags.device, dtype=lags.dtype) / n
        earlier = (weights * cepstra * predictor[:, : n - 1].flip(1)).sum(1, keepdim=True)
        cepstra = torch.cat([cepstra, predictor[:, n - 1 : n] + earlier], 1)
    return torch.cat([residual.log(), cepstra], 1)


def mel_energies(frames: Tensor, tables: Tables) -> Tensor:
    """Frames [T, samples] to their energies [T, bins]."""
    frames = frames - frames.mean(1, keepdim=True)
    previous = torch.cat([frames[:, :1], frames[:, :-1]], 1)
    windowed = torch.sub(frames, previous, alpha=PRE_EMPHASIS) * tables.window
    spectrum = torch.fft.rfft(windowed, n=2 * (len(tables.filters) - 1))
    power = spectrum.real.square() + spectrum.imag.square()
    return (power @ tables.filters).clamp(min=ENERGY_FLOOR)


@lru_cache(maxsize=16)
def make_tables(
    rate: int, length: int, bins: int, cepstra: int, device: torch.device, dtype: torch.dtype
) -> Tables:
    """The constants for frames of `length` samples."""
    hertz = np.fft.rfftfreq(1 << (length - 1).bit_length(), 1 / rate)
    edges = _filter_edges(rate, bins)
    distance = np.abs(_mel(hertz)[:, None] - edges[1:-1]) / (edges[1] - edges[0])
    index = np.arange(cepstra)

    centres = bin_centres(rate, bins) ** 2
    loudness = (centres / (centres + 1.6e5)) ** 2 * (centres + 1.44e6) / (centres + 9.61e6)

    # The inverse transform of the spectrum with its first and last bins repeated at 0 and π.
    inverse = np.cos(np.outer(np.arange(bins + 2), index) * math.pi / (bins + 1)) / (bins + 1)
    inverse[1] += inverse[0] / 2
    inverse[-2] += inverse[-1] / 2

    arrays = (
        np.hanning(length) ** 0.85 * INTEGER_SCALE,
        np.maximum(0, 1 - distance),
        _cosines(np.arange(bins), cepstra),
        loudness,
        inverse[1:-1],
        _lifter(cepstra),
    )
    with torch.inference_mode(False):  # a later caller may want gradients
        return Tables(*(torch.tensor(array, device=device, dtype=dtype) for array in arrays))


def frequency_warps(factors: np.ndarray, rate: int, bins: int, cepstra: int) -> np.ndarray:
    """[N, C, C]: MFCC times one of these are those of the envelope with its frequencies scaled."""
    places, lifter = warped_places(factors, rate, bins).clip(-0.5, bins - 0.5), _lifter(cepstra)
    envelopes = _cosines(places, cepstra) / lifter
    return envelopes.transpose(0, 2, 1) @ _cosines(np.arange(bins), cepstra) * lifter


def warped_places(factors: np.ndarray, rate: int, bins: int) -> np.ndarray:
    """[N, bins]: where among the bins each one's sound was, before frequencies were scaled."""
    edges = _filter_edges(rate, bins)
    return (_mel(_hertz(edges[1:-1]) / factors[:, None]) - edges[1]) / (edges[1] - edges[0])


@lru_cache(maxsize=16)
def bin_centres(rate: int, bins: int) -> np.ndarray:
    """Each mel bin's frequency [bins], in hertz."""
    return _hertz(_filter_edges(rate, bins)[1:-1])


def _filter_edges(rate: int, bins: int) -> np.ndarray:
    return np.linspace(_mel(LOWEST_HERTZ), _mel(rate / 2), bins + 2)


def _cosines(places: np.ndarray, cepstra: int) -> np.ndarray:
    """The orthonormal cosine transform's rows [..., bins, C], for each bin's place [..., bins]."""
    bins = places.shape[-1]
    angles = (places[..., None] + 0.5) * np.arange(cepstra) * math.pi / bins
    cosines = np.cos(angles) * math.sqrt(2 / bins)
    cosines[..., 0] /= math.sqrt(2)
    return cosines


def _lifter(cepstra: int) -> np.ndarray:
    return 1 + LIFTER / 2 * np.sin(math.pi * np.arange(cepstra) / LIFTER)


def _mel(hertz: float | np.ndarray) -> np.ndarray:
    return 1127 * np.log1p(hertz / 700)


def _hertz(mel: np.ndarray) -> np.ndarray:
    return 700 * np.expm1(mel / 1127)
