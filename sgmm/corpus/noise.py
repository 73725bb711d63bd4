"""Synthetic noise: for the demo corpus, and for testing."""

import hashlib

import numpy as np

KINDS = ("white", "pink", "rumble", "modulated")
# In cycles a sample; the figures in hertz hold at 16 kHz.
PINK_CORNER = 50 / 16000
RUMBLE_CORNER = 200 / 16000
MODULATION = (2 / 16000, 8 / 16000)


def add_noise(
    samples: np.ndarray, key: str, seed: int, snr: tuple[float, float] = (5, 20)
) -> np.ndarray:
    """Add noise whose kind and signal-to-noise ratio (dB, within `snr`) follow from (seed, key).

    The sum is not clipped. Digital silence stays as it is.
    """
    if not samples.any():
        return samples.astype(np.float32)
    random = _generator(key, seed)
    kind, decibels = KINDS[random.integers(len(KINDS))], random.uniform(*snr)
    return _mix(samples, synthetic_noise(kind, len(samples), random), decibels)


def _generator(key: str, seed: int) -> np.random.Generator:
    digest = hashlib.sha256(f"{seed}:{key}".encode(errors="surrogatepass")).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))


def _mix(samples: np.ndarray, noise: np.ndarray, decibels: float) -> np.ndarray:
    power = np.mean(np.square(samples, dtype=np.float64)) / 10 ** (decibels / 10)
    return (samples + noise * np.sqrt(power / np.mean(noise**2))).astype(np.float32)


def synthetic_noise(kind: str, length: int, random: np.random.Generator) -> np.ndarray:
    if kind == "white":
        return random.standard_normal(length)
    padded = 4096 * (length // 4096 + 1)  # the FFT is slow at lengths with large prime factors
    frequency = np.fft.rfftfreq(padded)
    if kind == "rumble":
        gain = 1 / (1 + (frequency / RUMBLE_CORNER) ** 2)
    else:
        gain = 1 / np.sqrt(np.maximum(frequency, PINK_CORNER))
    spectrum = random.standard_normal(2 * len(gain)).view(np.complex128)
    noise = np.fft.irfft(spectrum * gain)[:length]
    if kind == "modulated":
        cycles = random.uniform(*MODULATION) * np.arange(length) + random.uniform()
        noise *= 1 + 0.8 * np.sin(2 * np.pi * cycles)
    return noise
