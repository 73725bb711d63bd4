"""One recording, from a file or an array, as the frames that a model scores."""

from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sgmm.errors import InputError
from sgmm.features.extraction import FrontEnd, static_of_file
from sgmm.features.front_end import static_features
from sgmm.features.samples import mono

Audio = str | PathLike[str] | np.ndarray | Tensor


def recording_frames(
    front_end: FrontEnd, audio: Audio, sample_rate: int | None, device: torch.device
) -> Tensor:
    """Frames [T, D], ten milliseconds apart. The recording is its own speaker."""
    settings = front_end.settings
    if not front_end.reads_audio:
        raise InputError("this recognizer was trained on ready-made features, not on audio")
    if isinstance(audio, str | PathLike):
        return front_end(static_of_file(Path(audio), settings, device))
    samples = mono(audio).to(device)
    return front_end(static_features(samples, sample_rate or settings.sample_rate, settings))
