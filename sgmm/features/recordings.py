"""One recording, from a file or an array, as the frames that a model scores."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.errors import InputError
from sgmm.features.bandwidth import Band, band_hertz
from sgmm.features.conditioning import Conditioned
from sgmm.features.energies import file_energies
from sgmm.features.extraction import FrontEnd
from sgmm.features.front_end import FrontEndSettings, energies_of
from sgmm.features.samples import mono
from sgmm.notes import note

Audio = str | PathLike[str] | np.ndarray | Tensor


class Recording(NamedTuple):
    frames: Tensor  # [T, D], ten milliseconds apart
    spoken: Tensor  # [T', D]: those to recognise, without blank stretches
    band: Band | None  # where the audio is narrow


def recording_frames(
    front_end: FrontEnd, audio: Audio, sample_rate: int | None, device: torch.device
) -> Tensor:
    return read_recording(front_end, audio, sample_rate, device).frames


def read_recording(
    front_end: FrontEnd, audio: Audio, sample_rate: int | None, device: torch.device
) -> Recording:
    """The recording is its own speaker."""
    check_reads_audio(front_end)
    settings, path = front_end.settings, None
    if isinstance(audio, str | PathLike):
        path = Path(audio)
        energies, rate = file_energies(path, settings, device)
    else:
        rate = sample_rate or settings.sample_rate
        energies = energies_of(mono(audio).to(device), rate, settings).cpu()
    found = Conditioned.of(energies, rate, settings)
    if len(energies) and not found.has_speech:
        note("the audio holds no speech, only silence or steady noise", path)
    if found.band:
        note_narrow(found.band, settings, path)
    static, kept = found.normalized(settings), found.kept & found.has_speech
    frames = front_end.finish(static.to(device))
    spoken = frames if kept.all() else front_end.finish(static[kept].to(device))
    return Recording(frames, spoken, found.band)


def check_reads_audio(front_end: FrontEnd) -> None:
    if not front_end.reads_audio:
        raise InputError("this recognizer was trained on ready-made features, not on audio")


def note_narrow(band: Band, settings: FrontEndSettings, path: Path | None = None) -> None:
    note(
        f"the audio is narrower than the model: it ends near {band_hertz(band, settings)} Hz, "
        f"and the model hears up to {settings.sample_rate // 2}. The rest is estimated, "
        "so expect more errors",
        path,
    )
