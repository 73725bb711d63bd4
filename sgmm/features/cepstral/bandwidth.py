"""Audio that is narrower than the model: finding its empty mel bins, and estimating them."""

from statistics import median

import numpy as np
import torch
from torch import Tensor

from sgmm.features.cepstral.cepstra import ENERGY_FLOOR, bin_centres
from sgmm.features.extractor import Band
from sgmm.features.settings import FrontEndSettings

# In dB below the middle of the spectrum. Wideband speech stays within 25 even at the top.
EMPTY, FADING = 33.0, 20.0
CLIFF = 25.0  # A filter's edge falls by this within three bins, and a dull voice does not.
FEWEST_BINS = 6
TELEPHONE_HERTZ, CUT = 250, 22.0  # A telephone leaves the bins below this so weak.

# Rounded from regressions of the upper bins on the lower, on AN4 and LibriSpeech. Frication
# shows as energy near the edge of the band, and as a lack of it around the first formant.
NEIGHBOURS, NEIGHBOUR_WEIGHT = 3, 0.25
FORMANT_HERTZ, FORMANT_WEIGHT = (350, 850), 0.15

# The estimate's error in dB: shared by all the upper bins, and from one bin to the next.
SHARED_ERROR, STEP_ERROR = 7.0, 5.0
ERROR_FRAMES = 5  # An error lasts about as long as a phone.


def narrow_band(power: np.ndarray, rate: int, settings: FrontEndSettings) -> Band | None:
    """None for wide audio. `power` [bins] is the total energy of audio sampled at `rate`."""
    bins, centres = settings.mel_bins, bin_centres(settings.sample_rate, settings.mel_bins)
    if not settings.extend_band or bins <= FEWEST_BINS:
        return None
    heard = int((centres < rate / 2).sum())
    decibels = 10 * np.log10(power.clip(min=ENERGY_FLOOR))
    middle = median(decibels[bins // 6 : 2 * heard // 3 + 1 + bins // 6].tolist())
    if heard == bins and decibels[-1] >= middle - EMPTY:
        return None
    edge = int(np.flatnonzero(decibels >= middle - FADING)[-1]) + 1
    if edge < bins and decibels[-1] < middle - EMPTY:
        above, below = decibels[min(edge + 1, bins - 1)], decibels[max(edge - 2, 0) : edge].max()
        if below - above > CLIFF:
            heard = min(heard, edge)
    low = int((centres < TELEPHONE_HERTZ).sum())
    is_cut = low > 0 and bool(decibels[:low].mean() < middle - CUT)
    return Band(low * is_cut, max(heard, FEWEST_BINS)) if heard < bins else None


def band_hertz(band: Band, settings: FrontEndSettings) -> int:
    """About where the sound ends."""
    return int(round(bin_centres(settings.sample_rate, settings.mel_bins)[band.high - 1], -2))


def extend_band(energies: Tensor, band: Band, settings: FrontEndSettings) -> Tensor:
    """Energies [T, bins] whose bins above the band are predicted from those in it."""
    heard, centres = band.high, bin_centres(settings.sample_rate, settings.mel_bins)
    low, high = np.searchsorted(centres, FORMANT_HERTZ).clip(max=heard - 1)
    logs = energies[:, :heard].log()
    edge, near = logs[:, -1], logs[:, -1 - NEIGHBOURS : -1].mean(1)
    formant = logs[:, low : max(high, low + 1)].mean(1)
    upper = edge + NEIGHBOUR_WEIGHT * (near - edge) + FORMANT_WEIGHT * (near - formant)
    upper = upper.exp().clamp(min=ENERGY_FLOOR)[:, None].expand(-1, settings.mel_bins - heard)
    return torch.cat([energies[:, :heard], upper], 1)


def estimation_errors(band: Band, settings: FrontEndSettings, reach: int) -> Tensor:
    """Energies [T, bins] of a flat spectrum, in which each of `extend_band`'s errors comes once.

    They are independent, and out of each other's `reach`. So the squares of what they do to
    frames add up to the covariance. The last frame has none within its reach.
    """
    bins = np.arange(settings.mel_bins)
    steps = (
        bins >= bins[band.high - 1 :, None]
    )  # The last bin that was heard is only partly filled.
    errors = np.vstack([bins == bins[: band.low, None], steps]) * STEP_ERROR
    errors = np.vstack([errors, SHARED_ERROR * (bins >= band.high), 0 * bins])
    pulse = np.pad(np.full(ERROR_FRAMES, ERROR_FRAMES**-0.5), reach)
    return torch.from_numpy(10 ** (np.kron(errors, pulse[:, None]) / 10)).float()
