"""What needs PyAV: audio that libsndfile cannot decode, and a rate that changes on the way."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from typing import Any

import numpy as np

from sgmm.base.errors import InputError
from sgmm.corpus.formats.containers import Part, Window

MISSING_SECONDS = 0.5  # of a stated length, before a file counts as cut; codecs differ a little
GAP_SECONDS = 0.1  # between packets, from which on it is filled with silence
BARE = ("aac", "mp3", "wav")  # They have no clock, and their length is a guess.

Block = tuple[np.ndarray, int]  # float32 samples [N, channels], and their rate


def decode(part: Part, name: str) -> Iterator[Block]:
    """The first audio stream."""
    av = _pyav(name)
    # Before version 19, PyAV fails on a title that is not UTF-8 unless it is told not to.
    lenient = {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
    options = {"ignore_length": "1"} if part.demuxer == "wav" else {}
    seconds, has_clock = 0.0, part.demuxer not in BARE
    try:
        # Left to guess the format, FFmpeg would follow a playlist to other files.
        with av.open(Window(part.content), "r", part.demuxer, options, **lenient) as source:
            if not source.streams.audio:
                raise InputError("the file holds no sound", name)
            stream = source.streams.audio[0]
            frames = _with_silence(source.decode(stream)) if has_clock else source.decode(stream)
            for (rate, _), run in groupby(frames, lambda x: (x.sample_rate, x.layout.name)):
                for samples in _converted(run, "flt" if is_fine(part) else "s16", rate, name):
                    seconds += len(samples) / rate
                    yield samples, rate
            if not seconds:
                raise InputError("truncated or corrupt audio: nothing can be decoded", name)
            if (
                has_clock
                and (stated := _stated_seconds(source, stream)) > seconds + MISSING_SECONDS
            ):
                cause = f"it ends after {seconds:.1f} of {stated:.1f} seconds"
                raise InputError(f"truncated or corrupt audio: {cause}", name)
    except av.FFmpegError as error:
        raise InputError(f"truncated or corrupt audio ({error.strerror})", name) from None


def is_fine(part: Part) -> bool:
    """Whether its samples are kept as floats. MP3's are, since libsndfile gives them so."""
    return part.demuxer in (None, "mp3", "wav")


def in_one_format(blocks: Iterable[Block], name: str) -> Iterator[Block]:
    """At the first block's rate, and with its channels: if others come, each gets their mean."""
    first = None
    for (rate, channels), run in groupby(blocks, lambda block: (block[1], block[0].shape[1])):
        new_rate, new_channels = first = first or (rate, channels)
        arrays: Iterator[np.ndarray] = (samples for samples, _ in run)
        if rate != new_rate:
            arrays = _converted(map(partial(_frame, rate, name), arrays), "flt", new_rate, name)
        for samples in arrays:
            if channels != new_channels:
                samples = samples.mean(1, keepdims=True).repeat(new_channels, 1)
            yield samples, new_rate


def _with_silence(frames: Iterator[Any]) -> Iterator[Any]:
    """Where a recorder sent nothing, so that times hold."""
    seconds = 0.0
    for frame in frames:
        rate, gap = frame.sample_rate, (frame.time or 0) - seconds
        for left in range(round(gap * rate) * (gap > GAP_SECONDS), 0, -rate):
            silence = type(frame)(frame.format.name, frame.layout.name, min(left, rate))
            for plane in silence.planes:
                plane.update(bytes(plane.buffer_size))
            silence.sample_rate, seconds = rate, seconds + silence.samples / rate
            yield silence
        seconds += frame.samples / rate
        yield frame


def _frame(rate: int, name: str, samples: np.ndarray) -> Any:
    layout = f"{samples.shape[1]}c"
    frame = _pyav(name).AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", layout)
    frame.sample_rate = rate
    return frame


def _converted(frames: Iterable[Any], form: str, rate: int, name: str) -> Iterator[np.ndarray]:
    """Samples [N, channels] at `rate`, a second at a time, with the precision of `form`."""
    convert = _pyav(name).AudioResampler(form, rate=rate, frame_size=rate)
    for frame in chain(frames, [None]):  # which flushes it
        if frame is not None:
            frame.pts = None
        for each in convert.resample(frame):
            samples = each.to_ndarray().reshape(each.samples, -1)
            yield samples / np.float32(2**15) if form == "s16" else samples


def _stated_seconds(source: Any, stream: Any) -> float:
    """Zero where a file states no length, as a browser's recording does."""
    if stream.duration:
        return float(stream.duration * stream.time_base)
    return (source.duration or 0) / 1e6 if len(source.streams) == 1 else 0.0


def _pyav(name: str) -> Any:
    try:
        import av
    except ImportError:
        raise InputError("this kind of audio needs PyAV: pip install av", name) from None
    return av
