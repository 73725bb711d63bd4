"""From recordings to the frames that a model scores."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import reduce
from itertools import groupby
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sgmm.corpus.formats.audio import audio_blocks, read_features, read_utterance
from sgmm.corpus.noise import add_noise
from sgmm.corpus.types import SHIFT_SECONDS, Utterance
from sgmm.errors import InputError
from sgmm.features.front_end import (
    FrontEndSettings,
    Moments,
    add_deltas,
    affine,
    normalize,
    splice,
    static_features,
)
from sgmm.parallel import thread_map

BLOCK_SECONDS = 60.0


@dataclass
class NoiseSettings:
    """Noise mixed into dev and test audio."""

    snr: list[float] | None = None  # lowest and highest, in dB
    seed: int = 0


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Normalised static features, then deltas or splicing, then an optional affine transform."""

    settings: FrontEndSettings
    context: int = 0  # Above zero, this many frames on each side take the place of deltas.
    transform: Tensor | None = None  # [D, width + 1]
    reads_audio: bool = True  # False where training took ready-made features

    @classmethod
    def from_manifest(cls, manifest: Mapping[str, Any], transform: Tensor | None) -> "FrontEnd":
        """A missing or unknown setting raises KeyError or TypeError."""
        settings = FrontEndSettings(**manifest["features"])
        return cls(settings, manifest["context"], transform, manifest["reads_audio"])

    def manifest(self) -> dict[str, Any]:
        """All but the transform, for a recognizer's JSON."""
        settings = asdict(self.settings)
        return {"features": settings, "context": self.context, "reads_audio": self.reads_audio}

    @property
    def num_parameters(self) -> int:
        return 0 if self.transform is None else self.transform.numel()

    def widen(self, static: Tensor) -> Tensor:
        if self.context:
            return splice(static, self.context)
        return add_deltas(static, self.settings.deltas)

    def finish(self, static: Tensor, speaker: str = "") -> Tensor:
        """Normalised static features [T, C] to the model's frames [T, D]."""
        frames = self.widen(static)
        return frames if self.transform is None else affine(frames, self.transform.to(frames))

    def __call__(self, static: Tensor) -> Tensor:
        """One recording's static features to frames; it is its own speaker."""
        return self.finish(normalize(static, Moments.of(static), self.settings))


def static_of_file(path: Path, settings: FrontEndSettings, device: torch.device) -> Tensor:
    """Static features [T, C] of a recording, read a block at a time."""
    parts = [torch.zeros(0, settings.cepstra, device=device)]
    carried = np.zeros(0, np.float32)
    for samples, rate in audio_blocks(path, BLOCK_SECONDS):
        samples = np.concatenate([carried, samples])
        parts.append(static_features(torch.from_numpy(samples).to(device), rate, settings))
        carried = samples[round(len(parts[-1]) * SHIFT_SECONDS * rate) :]
    return torch.cat(parts)


def normalized_statics(
    utterances: Sequence[Utterance],
    settings: FrontEndSettings,
    noise: NoiseSettings,
    device: torch.device,
) -> Iterator[tuple[Utterance, Tensor]]:
    """Utterances sorted by speaker, with their features. One speaker's are held at a time."""

    def static_of(utterance: Utterance) -> Tensor:
        if utterance.has_features:
            if noise.snr:
                raise InputError(f"noise needs audio, and {utterance.id} has only features")
            return torch.tensor(read_features(utterance), dtype=torch.float32, device=device)
        samples, rate = read_utterance(utterance)
        if noise.snr:
            samples = add_noise(samples, utterance.id, noise.seed, (noise.snr[0], noise.snr[-1]))
        return static_features(torch.from_numpy(samples).to(device), rate, settings)

    def unit(pair: tuple[Utterance, Tensor]) -> str:
        return pair[0].speaker if settings.normalize == "speaker" else pair[0].id

    pairs: Iterable[tuple[Utterance, Tensor]]
    for _, pairs in groupby(zip(utterances, thread_map(static_of, utterances), strict=True), unit):
        pairs = list(pairs)
        # Digital silence is far from any real frame, and would drag its speaker's mean along.
        sounding = [static for _, static in pairs if not is_constant(static)] or [pairs[0][1]]
        moments = reduce(add, map(Moments.of, sounding))
        for utterance, static in pairs:
            yield utterance, normalize(static, moments, settings)


def is_constant(frames: Tensor) -> bool:
    return len(frames) > 1 and bool((frames - frames[0]).abs().max() < 1e-3)
