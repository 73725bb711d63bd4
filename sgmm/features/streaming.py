"""The front end for audio that comes in pieces, with memory that does not grow."""

import numpy as np
import torch
from torch import Tensor

from sgmm.features.bandwidth import Band, narrow_band
from sgmm.features.conditioning import Conditioned, conditioned, silence
from sgmm.features.energies import EnergyStream
from sgmm.features.extraction import FrontEnd
from sgmm.features.front_end import Moments
from sgmm.features.pauses import LONG_PAUSE
from sgmm.features.recordings import check_reads_audio, note_narrow
from sgmm.features.running import LOOKAHEAD, MEMORY, SETTLING

STEP_SECONDS = 0.2
HISTORY = 600  # frames, by which pauses and noise are judged


class FrameStream:
    """Samples in, and finished frames out, under the running normalisation.

    The frames are the same however the audio is cut. They lag it by at most 0.7 s, except that
    the first speech waits 2.5 s for its mean.
    """

    def __init__(self, front_end: FrontEnd, sample_rate: int, device: torch.device) -> None:
        check_reads_audio(front_end)
        settings = front_end.settings
        self.front_end, self.settings, self.device = front_end, settings, device
        self.source = EnergyStream(sample_rate, settings, device, STEP_SECONDS)
        self.power = np.zeros(settings.mel_bins)  # of all that was heard
        self.past = self.waiting = torch.zeros(0, settings.mel_bins, device="cpu")  # energies
        self.remembered = torch.zeros(0, settings.cepstra, device="cpu")  # for the mean
        self.context = self.remembered  # normalised frames that deltas or splicing still need
        self.released = self.emitted = self.paused = 0
        self.band: Band | None = None  # once the audio proves narrow
        self.narrow_from = 0  # the first frame that came out after it did
        self.nothing = front_end.finish(self.context.to(device))

    def feed(self, samples: np.ndarray | Tensor) -> Tensor:
        """The frames [T, D] that these samples complete."""
        steps = [self._step(energies, False) for energies in self.source.feed(samples)]
        return torch.cat(steps) if steps else self.nothing

    def finish(self) -> Tensor:
        """The frames [T, D] that were held back."""
        return self._step(self.source.finish(), True)

    def _step(self, energies: Tensor, is_end: bool) -> Tensor:
        self.waiting = torch.cat([self.waiting, energies])
        self.power += energies.sum(0).numpy()
        band = narrow_band(self.power, self.source.rate, self.settings)
        known, window = len(self.past), torch.cat([self.past, self.waiting])
        found = conditioned(window, band, self.settings, self.released - known)
        new = found.part(known)

        count = len(self.waiting) if is_end else max(len(self.waiting) - LOOKAHEAD, 0)
        first = int(new.counted.argmax()) if new.has_speech else len(self.waiting)
        if not len(self.remembered) and not is_end and len(self.waiting) - first < SETTLING:
            count = min(count, first)
        if found.has_speech and (len(self.remembered) or count > first):
            static = self._normalized(new, count)
        else:
            static = silence(count, self.settings, self.released)
        self._release(new.counted[:count])
        return self._finished(static, is_end)

    def _normalized(self, new: Conditioned, count: int) -> Tensor:
        """The first `count` of the waiting frames. The others already have a say in the mean."""
        if new.band and not self.band:
            note_narrow(new.band, self.settings)
            self.band, self.narrow_from = new.band, self.emitted
        counted = torch.cat([self.remembered, new.static[torch.from_numpy(new.counted)]])
        self.remembered = counted[: len(counted) - new.counted[count:].sum()][-MEMORY:]
        return new.part(0, count).by(Moments.of(counted[-MEMORY:]), self.settings, self.released)

    def _release(self, counted: np.ndarray) -> None:
        """A long pause must not push the speech out of the history."""
        count = len(counted)
        self.paused = 0 if counted.any() else self.paused + count
        if self.paused - count <= LONG_PAUSE:
            self.past = torch.cat([self.past, self.waiting[:count]])[-HISTORY:]
        self.waiting, self.released = self.waiting[count:], self.released + count

    def _finished(self, static: Tensor, is_end: bool) -> Tensor:
        reach, static = self.front_end.reach, torch.cat([self.context, static])
        start = self.released - len(static)
        stop = self.released if is_end else max(self.released - reach, self.emitted)
        frames = self.front_end.finish(static.to(self.device))[self.emitted - start : stop - start]
        self.context, self.emitted = static[max(stop - reach - start, 0) :], stop
        return frames
