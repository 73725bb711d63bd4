"""One recording, from a file or an array, as the frames that a model scores."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.base.notes import note
from sgmm.features.cepstral.bandwidth import band_hertz
from sgmm.features.cepstral.extractor import Cepstra
from sgmm.features.extractor import Audio, Band, Static
from sgmm.features.maps import on_device
from sgmm.features.normalization import SHORTEST_OWN, USUAL_WEIGHT, Moments
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings


class Recording(NamedTuple):
    frames: Tensor  # [T, D]
    kept: np.ndarray  # [T]: those to search, which leaves out blank stretches
    band: Band | None  # where the audio is narrow
    counted: np.ndarray  # [T]: the frames that the mean was taken over
    centre: Tensor | None  # [D]: what normalisation makes of that mean, if there is any
    frame_shift: float  # seconds
    frame_offset: float  # seconds at which the time that the first frame stands for begins

    @classmethod
    def of(cls, front_end: FrontEnd, found: Static, static: Tensor) -> "Recording":
        """From what the extractor `found`, and the same features [T, C] normalised."""
        frames, kept = front_end.finish(static), (found.kept & found.has_speech).numpy()
        if not kept.all():  # A blank frame must not reach its neighbours through the deltas.
            rows = on_device(np.flatnonzero(kept), static.device)
            frames = frames.index_copy(0, rows, front_end.finish(static[rows]))
        zero = static.new_zeros(1, static.shape[1])
        centre = None if front_end.settings.normalize == "none" else front_end.finish(zero)[0]
        clock = front_end.frame_shift, front_end.frame_offset
        return cls(frames, kept, found.band, found.counted, centre, *clock)

    @property
    def spoken(self) -> Tensor:
        """The kept frames [T', D]."""
        if self.kept.all():
            return self.frames
        return self.frames[on_device(np.flatnonzero(self.kept), self.frames.device)]

    def recentred(self, counted: np.ndarray, reach: int, span: tuple[int, int]) -> Tensor:
        """The frames of `span`, each normalised anew by the 2 `reach` nearest `counted` [T].

        Music or another voice has a mean of its own, and moves that of the whole recording.
        """
        frames, rows = self.frames[slice(*span)], np.flatnonzero(counted)
        if self.centre is None or not len(rows) or not len(frames):
            return frames
        width = min(2 * reach, len(rows))
        firsts = (rows.searchsorted(np.arange(*span)) - reach).clip(0, len(rows) - width)
        near = self.frames[on_device(rows[firsts[0] : firsts[-1] + width], frames.device)]
        totals = pad(near.double().cumsum(0), (0, 0, 1, 0))
        means = ((totals[width:] - totals[:-width]) / width).to(frames)
        return frames + self.centre - means[on_device(firsts - firsts[0], frames.device)]


def read_recording(
    front_end: FrontEnd, audio: Audio, sample_rate: int | None, device: torch.device
) -> Recording:
    """The recording is its own speaker."""
    found = front_end.extractor.read(audio, sample_rate, device)
    path = Path(audio) if isinstance(audio, str | PathLike) else None
    if len(found.values) and not found.has_speech:
        note("the audio holds no speech, only silence or steady noise", path)
    if found.band:
        note_narrow(found.band, front_end.settings, path)
    static = front_end.normalize(found, _short_moments(front_end, found))
    return Recording.of(front_end, found, static.to(device))


def _short_moments(front_end: FrontEnd, found: Static) -> Moments | None:
    """For the cepstra of a word or two: their own, and the training speech's at their level."""
    lacking = 1 - found.counted.sum() * front_end.frame_shift / SHORTEST_OWN
    if not (0 < lacking < 1 and front_end.usual and isinstance(front_end.extractor, Cepstra)):
        return None
    peak = found.values[torch.from_numpy(found.counted), 0].max()
    weight = lacking * USUAL_WEIGHT / front_end.frame_shift
    return found.moments() + front_end.usual.with_peak(peak).as_count(weight)


def note_narrow(band: Band, settings: FrontEndSettings, path: Path | None = None) -> None:
    note(
        f"the audio is narrower than the model: it ends near {band_hertz(band, settings)} Hz, "
        f"and the model hears up to {settings.sample_rate // 2}. The rest is estimated, "
        "so expect more errors",
        path,
    )
