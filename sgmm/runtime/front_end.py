"""The front end's part of a model file: its tables or its network, and all the maps as one."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.features import normalization, streaming
from sgmm.features.cepstral.cepstra import INTEGER_SCALE, Tables, make_tables
from sgmm.features.cepstral.energies import framing
from sgmm.features.cepstral.extractor import HISS_FRAMES, usual_hiss
from sgmm.features.extractor import Static
from sgmm.features.learned import Learned
from sgmm.features.maps import affine
from sgmm.features.network import MATRICES, PEAK_STEPS, STRIDE, TAPS, WINDOW
from sgmm.features.pipeline import FrontEnd
from sgmm.runtime.writer import Writer

SCOPES = {"none": 0, "speaker": 1, "utterance": 1, "running": 2}  # A recording is its own speaker.


def in_frames(seconds: float) -> int:
    return round(seconds / SHIFT_SECONDS)


def write_front_end(file: Writer, front_end: FrontEnd, transforms: Sequence[Tensor]) -> None:
    """As `c/front_end.c` reads it. The model's own `transforms` [D', D + 1] follow the maps."""
    settings = front_end.settings
    sizes = settings.sample_rate, framing(settings)[0], settings.mel_bins, settings.cepstra
    tables = make_tables(*sizes, torch.device("cpu"), torch.float64)
    learned = front_end.extractor if isinstance(front_end.extractor, Learned) else None
    file.numbers(bool(learned))
    _write_filterbank(file, front_end, tables)
    if learned:
        _write_network(file, learned)
    else:
        _write_cepstra(file, front_end, tables)
    _write_projection(file, front_end, transforms)
    file.floats(front_end.frame_offset)
    if not learned:
        _write_running_mean(file, front_end)


def _write_network(file: Writer, extractor: Learned) -> None:
    """As `c/network.c` reads it."""
    own, bands, dim = extractor.stored, extractor.settings.mel_bins, extractor.dim
    layers, width, _ = own["taps"].shape
    biases = own["entry_biases"], own["up_biases"], torch.zeros(layers, width), own["exit_biases"]
    file.numbers(width, layers, dim)
    for name, bias in zip(MATRICES, biases, strict=True):
        file.raw(own[name].numpy().tobytes())
        file.floats(own[f"{name}_scales"], bias)
    unit = max(float(own["taps"].abs().max()), 1e-20) / np.iinfo(np.int16).max
    file.raw((own["taps"].mT / unit).round().numpy().astype("<i2").tobytes())
    file.floats(unit)
    most = max(2 * width, WINDOW * bands, STRIDE * dim)
    inputs = layers * (TAPS - 1)
    file.reserve(4 * WINDOW * bands, 4 * PEAK_STEPS, 2 * inputs * width, 4 * inputs)
    file.reserve(4 * width, 4 * most, 2 * most)


def _write_filterbank(file: Writer, front_end: FrontEnd, tables: Tables) -> None:
    settings, filters = front_end.settings, tables.filters.numpy().T
    (length, shift), points = framing(settings), 2 * (filters.shape[1] - 1)
    stages, span = points.bit_length() - 1, max(1, (filters > 0).sum(1).max())
    firsts = np.minimum((filters > 0).argmax(1), filters.shape[1] - span)
    angles = np.concatenate([np.arange(2**stage) * math.pi / 2**stage for stage in range(stages)])
    file.numbers(settings.sample_rate, stages, length, shift)
    file.numbers(settings.mel_bins, span, settings.extend_band)
    file.floats(tables.window / INTEGER_SCALE, np.cos(angles), np.sin(angles))
    file.floats(np.take_along_axis(filters, firsts[:, None] + np.arange(span), 1))
    file.table(firsts)
    file.reserve(4 * length, 4 * points, 8 * settings.mel_bins)


def _write_cepstra(file: Writer, front_end: FrontEnd, tables: Tables) -> None:
    settings = front_end.settings
    no_speech = Static(torch.zeros(HISS_FRAMES, settings.cepstra), np.zeros(HISS_FRAMES, bool))
    file.numbers(settings.cepstra, SCOPES[settings.normalize], settings.normalize_variance)
    file.numbers(HISS_FRAMES)
    file.floats(tables.cosines * tables.lifter * math.log(10) / 10)
    file.floats(usual_hiss(settings.sample_rate, settings.mel_bins), front_end.normalize(no_speech))


def _write_projection(file: Writer, front_end: FrontEnd, transforms: Sequence[Tensor]) -> None:
    """The maps are affine, so they are known by what they make of zeros and of each unit input."""
    reach, width = front_end.reach, front_end.extractor.dim
    span = 2 * reach + 1
    windows = torch.eye(span * width + 1, span * width, dtype=torch.float64)
    frames = front_end.finish(windows.view(-1, width))[reach::span]
    for transform in transforms:
        frames = affine(frames, transform.to(frames))
    file.numbers(reach, frames.shape[1])
    file.floats(frames[:-1] - frames[-1], frames[-1])
    file.reserve(4 * span * width, 4 * frames.shape[1])


def _write_running_mean(file: Writer, front_end: FrontEnd) -> None:
    settings, usual = front_end.settings, front_end.usual and front_end.usual.as_count(1)
    step = math.ceil(front_end.extractor.stream_step * settings.sample_rate)
    history, memory = in_frames(streaming.HISTORY), in_frames(normalization.MEMORY)
    settling = in_frames(normalization.SETTLING)
    file.numbers(step, history, in_frames(streaming.LONG_PAUSE), memory, settling)
    file.numbers(
        in_frames(normalization.LOOKAHEAD), in_frames(normalization.USUAL_WEIGHT) if usual else 0
    )
    file.floats(torch.cat([usual.sum, usual.squares]) if usual else np.zeros(2 * settings.cepstra))

    held, bins = history + settling + step // framing(settings)[1] + 1, settings.mel_bins
    file.reserve(4 * memory * settings.cepstra, 4 * held * bins, 4 * bins)
    file.reserve(*[4 * held] * 4, *[held] * 6)  # the levels and the masks that find pauses
