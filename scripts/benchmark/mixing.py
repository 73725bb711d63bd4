"""Speech and noise for the benchmarks, as 16-bit samples at 16 kHz."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from sgmm.corpus.formats.audio import read_audio
from sgmm.corpus.types import Utterance
from sgmm.features.resampling import resample

RATE, LOUDEST_SAMPLES = 16000, 2048


def corpora() -> Path:
    return Path(os.environ["SGMM_DATA"])


def samples_of(source: Path | Utterance) -> np.ndarray:
    samples, rate = read_audio(source if isinstance(source, Path) else Path(str(source.source)))
    return resample(torch.from_numpy(samples), rate, RATE).numpy()


def as_pcm(samples: np.ndarray) -> np.ndarray:
    """What would clip is turned down."""
    return (32767 * samples / max(1, np.abs(samples).max())).round().astype("<i2")


def loudest(samples: np.ndarray) -> float:
    """The energy of the loudest block, by which Picovoice's benchmarks set a ratio."""
    blocks = np.pad(samples, (0, -len(samples) % LOUDEST_SAMPLES)).reshape(-1, LOUDEST_SAMPLES)
    return float(np.square(blocks).sum(1).max())


def mean_energy(samples: np.ndarray) -> float:
    return float(np.square(samples).mean())


def mixed(
    clips: Sequence[np.ndarray],
    noise: np.ndarray,
    decibels: float,
    level: Callable[[np.ndarray], float] = loudest,
) -> Iterator[np.ndarray]:
    """Each with a stretch of the noise, so much weaker than itself."""
    random = np.random.default_rng(0)
    for clip in clips:
        part = noise.take(random.integers(len(noise)) + np.arange(len(clip)), mode="wrap")
        yield clip + part * np.sqrt(level(clip) / level(part) / 10 ** (decibels / 10))
