"""The normalised static features of a corpus's utterances."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, groupby
from operator import add
from threading import Semaphore
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.base.settings import Settings
from sgmm.compute.devices import DEVICE_THREADS, in_halves
from sgmm.compute.parallel import thread_map
from sgmm.corpus.formats.audio import read_features, read_utterance
from sgmm.corpus.noise import add_noise
from sgmm.corpus.types import Utterance
from sgmm.features.extractor import Band, Static, Waveform
from sgmm.features.normalization import Moments
from sgmm.features.pipeline import FrontEnd

UTTERANCES_AT_ONCE = 4  # for each thread
UTTERANCES_AT_ONCE_ON_A_GPU = 16


@dataclass
class NoiseSettings(Settings):
    """Noise mixed into dev and test audio."""

    snr: list[float] | None = None  # lowest and highest, in dB
    seed: int = 0


class Extracted(NamedTuple):
    utterance: Utterance
    found: Static


def extract_all(
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    noise: NoiseSettings,
    device: torch.device,
) -> Iterator[tuple[Extracted, Tensor]]:
    """Utterances sorted by speaker, with their normalised static features [T, C], on the host.

    One speaker's are held at a time. Blank stretches are left out.
    """
    extractor = front_end.extractor
    # Decoding is most of the work, so every core does it. A GPU has room for only a few of them.
    turn = nullcontext() if device.type == "cpu" else Semaphore(DEVICE_THREADS)

    def waveform_of(utterance: Utterance) -> Waveform:
        samples, rate = read_utterance(utterance)
        if noise.snr:
            samples = add_noise(samples, utterance.id, noise.seed, (noise.snr[0], noise.snr[-1]))
        return samples, rate

    def ready_made(utterance: Utterance) -> Static:
        if noise.snr:
            raise InputError(f"noise needs audio, and {utterance.id} has only features")
        return Static.of(torch.from_numpy(np.array(read_features(utterance), np.float32)))

    def extract(batch: Sequence[Utterance]) -> list[Extracted]:
        waveforms = [waveform_of(each) for each in batch if not each.has_features]
        with turn:
            measures = chain(*in_halves(partial(extractor.measure_all, device=device), waveforms))
        heard = map(extractor.whole, measures, (rate for _, rate in waveforms))
        return [Extracted(x, ready_made(x) if x.has_features else next(heard)) for x in batch]

    size = UTTERANCES_AT_ONCE if device.type == "cpu" else UTTERANCES_AT_ONCE_ON_A_GPU
    batches = (utterances[start : start + size] for start in range(0, len(utterances), size))
    rows = chain.from_iterable(thread_map(extract, batches))
    is_pooled = front_end.settings.normalize == "speaker"
    for _, group in groupby(rows, lambda row: row.utterance.speaker if is_pooled else object()):
        held = list(group)
        statics = normalize_together(front_end, [row.found for row in held])
        for row, static in zip(held, statics, strict=True):
            yield row, static if row.found.blank is None else static[row.found.kept]


def normalize_together(front_end: FrontEnd, statics: Sequence[Static]) -> Iterator[Tensor]:
    """One speaker's features [T, C]: by their pooled moments, if the front end goes by speakers."""
    pooled: dict[Band | None, Moments] = {}
    if front_end.settings.normalize == "speaker":
        for band in {each.band for each in statics}:  # Narrow ones came through another channel.
            pooled[band] = reduce(add, (each.moments() for each in statics if each.band == band))
    for static in statics:
        moments = pooled.get(static.band)
        # Silence becomes the extractor's usual pause. With none, the speaker's mean must do.
        if not static.has_speech and (
            front_end.extractor.pause(0) or not moments or not moments.count
        ):
            moments = None
        yield front_end.normalize(static, moments)
