"""The front end for audio that comes in pieces, with memory that does not grow."""

import numpy as np
import torch
from torch import Tensor

from sgmm.features.extractor import Band, MeasureStream, Static
from sgmm.features.normalization import LOOKAHEAD, MEMORY, SETTLING, USUAL_WEIGHT, Moments
from sgmm.features.pipeline import FrontEnd
from sgmm.features.recordings import note_narrow
from sgmm.features.samples import Samples

# In seconds.
HISTORY = 6.0  # by which pauses and noise are judged
LONG_PAUSE = 2.0  # of which no more is added to that


class FrameStream:
    """Samples in, and finished frames out, under the running normalisation.

    The frames are the same however the audio is cut. They lag it by at most 0.7 s and the
    extractor's reach. The mean starts as the training speech's, whose weight fades as speech is
    heard. Where the front end has none, the first speech waits 2.5 s for its own.
    """

    def __init__(self, front_end: FrontEnd, sample_rate: int, device: torch.device) -> None:
        self.front_end, self.extractor, self.device = front_end, front_end.extractor, device
        self.source = MeasureStream(self.extractor, sample_rate, device, self.extractor.stream_step)
        self.past = self.waiting = self.extractor.extract(torch.zeros(0, device=device)).cpu()
        self.total = np.zeros(self.past.shape[1])  # of all the measures that were heard
        self.remembered = torch.zeros(0, self.extractor.dim, device="cpu")  # for the mean
        self.context = self.remembered  # normalised frames that deltas or splicing still need
        self.released = self.emitted = self.paused = 0
        self.band: Band | None = None  # once the audio proves narrow
        self.narrow_from = 0  # the first frame that came out after it did
        self.nothing = front_end.finish(self.context.to(device))

    def frames_in(self, seconds: float) -> int:
        return round(seconds / self.front_end.frame_shift)

    def feed(self, samples: Samples) -> Tensor:
        """The frames [T, D] that these samples complete."""
        steps = [self._step(measures, False) for measures in self.source.feed(samples)]
        return torch.cat(steps) if steps else self.nothing

    def finish(self) -> Tensor:
        """The frames [T, D] that were held back."""
        return self._step(self.source.finish(), True)

    def _step(self, measures: Tensor, is_end: bool) -> Tensor:
        if self.front_end.settings.normalize == "none" and not self.extractor.pause(0):
            self.released += len(measures)  # Nothing has to be judged by what follows.
            return self._finish_frames(measures, is_end)
        self.waiting = torch.cat([self.waiting, measures])
        self.total += measures.sum(0).numpy()
        band = self.extractor.band(self.total, self.source.rate)
        known, window = len(self.past), torch.cat([self.past, self.waiting])
        found = self.extractor.static(window, band, self.released - known)
        new, waiting = found.part(known), len(self.waiting)

        count = waiting if is_end else max(waiting - self.frames_in(LOOKAHEAD), 0)
        first = int(new.counted.argmax()) if new.has_speech else waiting
        has_mean = len(self.remembered) or self.front_end.usual
        # The pause before the first speech waits with it, to be judged by what follows.
        onset = max(first - self.frames_in(LOOKAHEAD), 0)
        if not (has_mean or is_end) and waiting - onset < self.frames_in(SETTLING):
            count = min(count, onset)
        if found.has_speech and (len(self.remembered) or count > first):
            static = self.front_end.normalize(
                new.part(0, count), self._mean(new, count), self.released
            )
        else:
            pause = Static(new.values[:count], np.zeros(count, bool))
            static = self.front_end.normalize(pause, None, self.released)
        self._release(new.counted[:count])
        return self._finish_frames(static, is_end)

    def _mean(self, new: Static, count: int) -> Moments:
        """For the first `count` of the waiting frames. The others already have a say in it."""
        if new.band and not self.band:
            note_narrow(new.band, self.front_end.settings)
            self.band, self.narrow_from = new.band, self.emitted
        counted = torch.cat([self.remembered, new.values[torch.from_numpy(new.counted)]])
        memory, usual = self.frames_in(MEMORY), self.front_end.usual
        self.remembered = counted[: len(counted) - new.counted[count:].sum()][-memory:]
        moments = Moments.of(counted[-memory:])
        unsettled = 1 - len(counted) / self.frames_in(SETTLING)
        if usual and unsettled > 0:
            moments += usual.as_count(unsettled * self.frames_in(USUAL_WEIGHT))
        return moments

    def _release(self, counted: np.ndarray) -> None:
        """A long pause must not push the speech out of the history."""
        count = len(counted)
        self.paused = 0 if counted.any() else self.paused + count
        if self.paused - count <= self.frames_in(LONG_PAUSE):
            self.past = torch.cat([self.past, self.waiting[:count]])[-self.frames_in(HISTORY) :]
        self.waiting, self.released = self.waiting[count:], self.released + count

    def _finish_frames(self, static: Tensor, is_end: bool) -> Tensor:
        reach, static = self.front_end.reach, torch.cat([self.context, static])
        start = self.released - len(static)
        stop = self.released if is_end else max(self.released - reach, self.emitted)
        frames = self.front_end.finish(static.to(self.device))[self.emitted - start : stop - start]
        self.context, self.emitted = static[max(stop - reach - start, 0) :], stop
        return frames
