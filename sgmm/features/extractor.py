"""What turns samples into static features. A subclass needs three numbers and `extract`."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.parallel import thread_map
from sgmm.corpus.formats.audio import audio_blocks, read_audio
from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.features.maps import on_device
from sgmm.features.normalization import Moments
from sgmm.features.resampling import ResampledStream, resample
from sgmm.features.samples import Samples, checked_rate, mono
from sgmm.features.settings import FrontEndSettings

Audio = str | PathLike[str] | Samples
Waveform = tuple[np.ndarray, int]  # samples [N] and their rate

BLOCK_SECONDS = 60.0  # of a file, read at once
TIMED_SECONDS = 10


class Band(NamedTuple):
    """The mel bins that hold sound: from `low`, up to but not including `high`."""

    low: int
    high: int


class Static(NamedTuple):
    """A recording's static features before they are normalised, on the host."""

    values: Tensor  # [T, C]
    counted: np.ndarray  # [T]: the frames that normalisation goes by; none if there is no speech
    band: Band | None = None  # where the audio is narrow
    blank: np.ndarray | None = None  # [T]: from 0 to 1, how far a usual pause takes a frame's place

    @classmethod
    def of(cls, values: Tensor) -> "Static":
        """Constant features are digital silence, which would drag a speaker's mean along."""
        is_constant = len(values) > 1 and bool((values - values[0]).abs().max() < 1e-3)
        return cls(values, np.full(len(values), not is_constant))

    @property
    def has_speech(self) -> bool:
        return bool(self.counted.any())

    @property
    def kept(self) -> Tensor:
        """Which frames [T] are worth a search or training on: all but the blank ones."""
        is_kept = np.ones(len(self.values), bool) if self.blank is None else self.blank == 0
        return torch.from_numpy(is_kept)

    def moments(self) -> Moments:
        is_all = self.counted.all()
        return Moments.of(self.values if is_all else self.values[torch.from_numpy(self.counted)])

    def part(self, start: int, stop: int | None = None) -> "Static":
        blank = None if self.blank is None else self.blank[start:stop]
        return Static(self.values[start:stop], self.counted[start:stop], self.band, blank)


class Extractor:
    """Samples become measures, a row for each frame, and those become `Static` features.

    For cepstra the measures are mel energies, in which silence and narrow audio are mended. For
    any other extractor they are the features themselves, and the defaults here are right.
    """

    sample_rate: int
    frame_shift: float  # seconds
    dim: int
    summary: str  # for `sgmm info`
    frame_offset: float = 0.0  # Frame t stands for a shift's time from frame_offset + t shifts.
    reach: float = 0.5  # seconds of audio on each side that a stream extracts a frame with
    history: float = 0.0  # seconds before the frame, where that is more
    step: float = 0.0  # the least seconds that a stream extracts at once
    stream_step: float = 0.2  # the seconds that live audio is extracted at once, or else `step`
    grid: int = 1  # A stream may begin anew only at a multiple of so many frames.
    reads_audio = True
    # Of a network: its parameters, and the bytes of any that a recognizer's folder lacks.
    frozen_parameters = frozen_bytes = 0

    def __init__(self, settings: FrontEndSettings) -> None:
        self.settings, self.sample_rate = settings, settings.sample_rate

    def extract(self, samples: Tensor) -> Tensor:
        """Float samples [N] at `sample_rate` to measures [T, W]."""
        raise NotImplementedError

    def identity(self) -> Any:
        """JSON for what the features depend on, besides the audio, the settings and our code."""
        return None

    def compare(self, identity: Any) -> None:
        """Note or refuse that a stored recognizer was trained with another `identity`."""

    def tensors(self) -> dict[str, Tensor]:
        """What it learned from the training audio, which a recognizer stores."""
        return {}

    def with_tensors(self, tensors: Mapping[str, Tensor]) -> "Extractor":
        """A copy with its stored `tensors`, which may lie among others."""
        return self

    def measure(self, samples: Tensor, rate: int) -> Tensor:
        """Samples [N] at any rate, on any device, to measures [T, W] on the host."""
        return self.extract(resample(samples, rate, self.sample_rate)).cpu()

    def measure_all(self, waveforms: Sequence[Waveform], device: torch.device) -> list[Tensor]:
        return [self.measure(on_device(samples, device), rate) for samples, rate in waveforms]

    def measure_file(self, path: Path, device: torch.device) -> tuple[Tensor, int]:
        """The measures [T, W], and the file's sample rate."""
        samples, rate = read_audio(path)
        return self.measure_all([(samples, rate)], device)[0], rate

    def measure_blocks(self, path: Path, device: torch.device) -> tuple[Tensor, int]:
        """The same, a block at a time, so that the samples are never all held."""
        stream, parts = None, list[Tensor]()
        for samples, rate in audio_blocks(path, BLOCK_SECONDS):
            stream = stream or MeasureStream(self, rate, device, BLOCK_SECONDS)
            parts += stream.feed(samples)
        if stream is None:
            return self.extract(torch.zeros(0, device=device)).cpu(), self.sample_rate
        return torch.cat([*parts, stream.finish()]), stream.rate

    def band(self, total: np.ndarray, rate: int) -> Band | None:
        """What narrow audio fills, from the sum [W] of its measures; None for wide audio."""
        return None

    def static(self, measures: Tensor, band: Band | None, start: int = 0) -> Static:
        """From the measures [T, W] that begin at frame `start`."""
        return Static.of(measures)

    def pause(self, count: int, start: int = 0) -> tuple[Tensor, Moments] | None:
        """The features [count, C] of a usual pause, and the moments of speech around it."""
        return None

    def warps(self, factors: np.ndarray) -> np.ndarray | None:
        """Matrices [N, C, C] that scale the features' frequencies by `factors` [N], if any can."""
        return None

    def whole(self, measures: Tensor, rate: int) -> Static:
        """From all the measures [T, W] of a recording that was sampled at `rate`."""
        return self.static(measures, self.band(measures.detach().sum(0).numpy(), rate))

    def read(self, audio: Audio, rate: int | None, device: torch.device) -> Static:
        """Of a file, or of samples at `rate`, which by default is this extractor's."""
        if isinstance(audio, str | PathLike):
            return self.whole(*self.measure_file(Path(audio), device))
        rate = self.sample_rate if rate is None else checked_rate(rate)
        return self.whole(self.measure(mono(audio).to(device), rate), rate)


def real_time(extractor: Extractor, device: torch.device) -> float:
    """Seconds of one core, or of a GPU, to extract a second of an utterance of usual length."""

    def seconds(_: int) -> float:
        started = clock()
        extractor.extract(samples).cpu()
        return clock() - started

    clock = time.thread_time if device.type == "cpu" else time.perf_counter
    samples = torch.arange(TIMED_SECONDS * extractor.sample_rate, device=device).sin()
    return min(thread_map(seconds, range(2))) / TIMED_SECONDS  # The first warms up.


class MeasureStream:
    """Measures in steps of a fixed length, so that how the samples were cut changes no bit."""

    def __init__(
        self, extractor: Extractor, rate: int, device: torch.device, seconds: float
    ) -> None:
        self.extractor, self.rate = extractor, checked_rate(rate)
        seconds = max(seconds, extractor.step)
        self.source = ResampledStream(self.rate, extractor.sample_rate, device, seconds)
        self.shift = int(extractor.frame_shift * extractor.sample_rate + 1e-6)  # in samples
        self.margin, self.history = (  # in frames
            math.ceil(each / extractor.frame_shift - 1e-6)
            for each in (extractor.reach, max(extractor.reach, extractor.history))
        )
        self.held, self.given = torch.zeros(0, device=device), 0  # samples; their frames given out

    def feed(self, waveform: Samples) -> Iterator[Tensor]:
        """The measures [T, W] of each step that these samples complete."""
        return (self._step(samples, self.margin) for samples in self.source.feed(waveform))

    def finish(self) -> Tensor:
        return self._step(self.source.finish(), 0)

    def _step(self, samples: Tensor, held_back: int) -> Tensor:
        self.held = torch.cat([self.held, samples])
        measures = self.extractor.extract(self.held)
        stop = max(len(measures) - held_back, self.given)
        new, grid = measures[self.given : stop], self.extractor.grid
        dropped = max(stop - self.history, 0) // grid * grid
        self.held, self.given = self.held[dropped * self.shift :], stop - dropped
        return new.cpu()


class ReadyMade(Extractor):
    """Features that another program made, ten milliseconds apart. Its input is `[T, dim]`."""

    frame_shift, reads_audio, summary = SHIFT_SECONDS, False, "ready-made features"

    def __init__(self, settings: FrontEndSettings, dim: int) -> None:
        super().__init__(settings)
        self.dim = dim

    def extract(self, samples: Tensor) -> Tensor:
        raise InputError(
            "this recognizer was trained on ready-made features, not on audio: "
            f"give it an array [T, {self.dim}]"
        )

    def read(self, audio: Audio, rate: int | None, device: torch.device) -> Static:
        if not isinstance(audio, np.ndarray | Tensor) or audio.shape[1:] != (self.dim,):
            return super().read(audio, rate, device)  # which refuses it
        values = torch.tensor(np.array(audio, "f4")) if isinstance(audio, np.ndarray) else audio
        if not values.isfinite().all():
            raise InputError("the features have values that are not finite")
        return Static.of(values.float().cpu())
