"""Reading audio, by its content and whatever its name, as float32 mono in [-1, 1]."""

import mmap
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np
import soundfile

from sgmm.base.errors import InputError
from sgmm.corpus.fingerprint import source_identity
from sgmm.corpus.formats.channels import Mixer
from sgmm.corpus.formats.codecs import Block, decode, in_one_format, is_fine
from sgmm.corpus.formats.containers import Part, Window, archived_wav, split
from sgmm.corpus.formats.matrices import read_matrix
from sgmm.corpus.layouts.pipes import pipe_output
from sgmm.corpus.types import ArchivedAudio, FeatureEntry, Pipe, Utterance

MIN_RATE, MAX_RATE = 1_000, 768_000
MAX_CHANNELS = 64
MAX_HOURS = 24
MAX_SAMPLES_AT_ONCE = 2**29  # 2 GiB as float32; audio_blocks reads longer recordings
BLOCK = 2**18
LEAD_IN_SECONDS = 1  # after a jump, a lossy decoder needs earlier frames to be right
UNKNOWN_LENGTH = 2**62  # libsndfile gives a larger count where a header has none
MAPPED_BYTES = 2**21  # A smaller file is read at once, and other threads run meanwhile.

Source = str | os.PathLike[str] | Pipe | ArchivedAudio


def read_audio(
    path: Source, start: float = 0, end: float | None = None, channel: int | None = None
) -> tuple[np.ndarray, int]:
    """A recording, or a stretch of it in seconds: samples [N] and their rate."""
    with _open(path, channel) as recording:
        return recording.read_span(start, end), recording.rate


def read_utterance(utterance: Utterance) -> tuple[np.ndarray, int]:
    """The utterance's own stretch of its recording: samples [N] and their rate."""
    if isinstance(utterance.source, FeatureEntry):
        cause = f"{utterance.id} has ready-made features, and this needs its audio"
        raise InputError(cause, utterance.source.path)
    samples, rate = read_audio(utterance.source, utterance.start, utterance.end, utterance.channel)
    return samples, round(rate * utterance.speed)


def read_features(utterance: Utterance) -> np.ndarray:
    """The ready-made features [T, D] of an utterance that `has_features`."""
    if not isinstance(utterance.source, FeatureEntry):
        raise InputError(f"{utterance.id} has audio, not ready-made features")
    return read_matrix(utterance.source)


def audio_blocks(
    path: Source, seconds: float, channel: int | None = None
) -> Iterator[tuple[np.ndarray, int]]:
    """A recording in consecutive blocks, so that memory does not grow with its length."""
    with _open(path, channel) as recording:
        while len(block := recording.read(max(1, round(seconds * recording.rate)))):
            yield block, recording.rate


def audio_format(path: Source) -> tuple[int, int]:
    """A recording's sample rate, and its number of channels."""
    with _open(path) as recording:
        return recording.rate, int(recording.sound.channels)


def audio_seconds(path: Source, channel: int | None = None) -> float:
    """A recording's length, after every check that needs no full decoding."""
    with _open(path, channel) as recording:
        sound = recording.sound
        if not recording.exact:
            blocks = iter(lambda: len(recording.read(BLOCK)), 0)
            return sum(blocks) / recording.rate
        if sound.format == "FLAC" and sound.frames:
            recording.seek(sound.frames - 1)
            recording.read(1)
        return sound.frames / recording.rate


class _Stream(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Or else soundfile seeks after each read, which disturbs lossy decoders
        # and fails at the end of a stream whose length is unknown.
        return False


@dataclass
class _Recording:
    sound: _Stream
    name: str
    exact: bool  # whether sound.frames is the true length
    channel: int | None
    position: int = 0
    mixer: Mixer = field(default_factory=Mixer)

    @property
    def rate(self) -> int:
        return int(self.sound.samplerate)

    def seek(self, position: int) -> None:
        is_lossy = self.sound.format == "OGG" or self.sound.subtype.startswith("MPEG")
        lead_in = LEAD_IN_SECONDS * self.rate if is_lossy else 0
        if position > lead_in:
            self.position = self.sound.seek(position - lead_in)
        self.read(position - self.position)

    def read_span(self, start: float, end: float | None) -> np.ndarray:
        first = round(start * self.rate)
        last = self.sound.frames if end is None else min(self.sound.frames, round(end * self.rate))
        if last <= first:
            return np.zeros(0, np.float32)
        if self.exact and last - first > MAX_SAMPLES_AT_ONCE:
            cause = f"past the limit of {MAX_SAMPLES_AT_ONCE:,} samples in one utterance"
            raise InputError(f"{cause}: cut it into segments", self.name)
        self.seek(first)
        return self.read(last - first)

    def read(self, count: int) -> np.ndarray:
        """Up to `count` samples [N] of the channel, or of all mixed."""
        is_mixed = self.channel is None and self.sound.channels > 1
        parts = [
            (self.mixer.mix(block) if is_mixed else block[:, self.channel or 0]).clip(-1, 1)
            for block in self.blocks(count)
        ]
        return np.concatenate([np.zeros(0, np.float32), *parts])

    def blocks(self, count: int) -> Iterator[np.ndarray]:
        """Each [N, channels]. Memory follows what the file holds, not what it claims."""
        stop = min(self.position + count, self.sound.frames)
        while self.position < stop:
            block = self.sound.read(min(BLOCK, stop - self.position), "float32", always_2d=True)
            if not len(block):
                if self.exact:
                    cause = f"it ends after {self.position:,} of {self.sound.frames:,} samples"
                    raise InputError(f"truncated or corrupt audio: {cause}", self.name)
                break
            if not np.isfinite(peak := np.abs(block).max()):
                raise InputError("corrupt audio: it holds NaN or infinite samples", self.name)
            if peak > 16:  # Lossy codecs overshoot a little. This is the scale of integers.
                raise InputError(f"float samples reach {peak:g}: scale them to [-1, 1]", self.name)
            self.position += len(block)
            _limit_length(self.position / self.rate, self.name)
            yield block


def limit_format(rate: int, channels: int, name: str) -> None:
    if not (MIN_RATE <= rate <= MAX_RATE and 1 <= channels <= MAX_CHANNELS):
        limits = f"the limits are {MAX_CHANNELS} channels, and {MIN_RATE:,} to {MAX_RATE:,} Hz"
        raise InputError(f"cannot take {channels} channels at {rate:,} Hz: {limits}", name)


def _limit_length(seconds: float, name: str) -> None:
    if seconds > MAX_HOURS * 3600:
        cause = f"{seconds / 3600:,.1f} hours of audio is past the limit of {MAX_HOURS}"
        raise InputError(cause, name)


@dataclass
class _Prepared:
    """A source as libsndfile reads it whole. Threads that read its segments share one."""

    readable: Part | Path | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


_IN_USE: WeakValueDictionary[object, _Prepared] = WeakValueDictionary()
_FINDING, _LATEST = threading.Lock(), threading.local()  # Each thread keeps its latest in use.


@contextmanager
def _open(source: Source, channel: int | None = None) -> Iterator[_Recording]:
    name = str(source)
    source = source if isinstance(source, Pipe | ArchivedAudio) else Path(source)
    identity = source_identity(source, strict=True)
    with _FINDING:
        prepared = _LATEST.prepared = _IN_USE.setdefault(identity, _Prepared())
    try:
        with prepared.lock:
            readable = prepared.readable or _readable(source, prepared)
        with _recording(readable, name, channel) as recording:
            yield recording
    except soundfile.LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(".")
        raise InputError(f"truncated, corrupt or unknown audio ({cause})", name) from None
    except OSError as error:
        raise InputError(f"cannot read the audio: {error.strerror}", name) from None


def _readable(source: Path | Pipe | ArchivedAudio, prepared: _Prepared) -> Part | Path:
    """It is kept in `prepared` if it took long to make."""
    content = _content(source)
    parts = split(content, str(source))
    is_decoded = len(parts) > 1 or parts[0].demuxer
    readable: Part | Path = _decoded(parts, str(source)) if is_decoded else parts[0]
    if isinstance(source, Path) and not (is_decoded or parts[0].layout):
        readable = source.absolute()
    if is_decoded or isinstance(source, Pipe) or len(content) >= MAPPED_BYTES:
        prepared.readable = readable
    return readable


def _content(source: Path | Pipe | ArchivedAudio) -> memoryview:
    if isinstance(source, Pipe):
        return memoryview(pipe_output(source))
    path = source if isinstance(source, Path) else source.path
    if path.exists() and not path.is_file():
        raise InputError("expected an audio file, not a folder or a device", path)
    with open(path, "rb") as file:
        is_small = os.fstat(file.fileno()).st_size < (MAPPED_BYTES if source is path else 1)
        content = memoryview(file.read()) if is_small else _mapped(file.fileno())
    return (
        content if isinstance(source, Path) else archived_wav(content, source.offset, str(source))
    )


def _mapped(descriptor: int) -> memoryview:
    return memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ))


def _decoded(parts: list[Part], name: str) -> Part:
    """One after another, as a temporary W64 file."""
    blocks = in_one_format(_blocks(parts, name), name)
    if (first := next(blocks, None)) is None:
        return parts[0]
    rate, channels = first[1], first[0].shape[1]
    subtype = "FLOAT" if any(map(is_fine, parts)) else "PCM_16"
    with tempfile.TemporaryFile() as scratch:
        descriptor, count = os.dup(scratch.fileno()), 0
        with _Stream(descriptor, "w", rate, channels, subtype, format="W64") as out:
            for samples, _ in chain([first], blocks):
                _limit_length((count := count + len(samples)) / rate, name)
                out.write(samples)
        return Part(_mapped(scratch.fileno()))


def _blocks(parts: list[Part], name: str) -> Iterator[Block]:
    for part in parts:
        if part.demuxer:
            yield from decode(part, name)
            continue
        with _recording(part, name) as recording:
            yield from ((block, recording.rate) for block in recording.blocks(UNKNOWN_LENGTH))


@contextmanager
def _recording(
    readable: Part | Path, name: str, channel: int | None = None
) -> Iterator[_Recording]:
    if isinstance(readable, Path):
        # A descriptor hides the file's name, from which soundfile would guess a format.
        # libsndfile closes it, even when it fails.
        sound = _Stream(os.open(readable, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
    elif layout := readable.layout:
        limit_format(layout.rate, layout.channels, name)
        sound = _Stream(Window(readable.content), **layout.as_raw)
    else:
        sound = _Stream(Window(readable.content))
    with sound:
        limit_format(sound.samplerate, sound.channels, name)
        is_guess = sound.subtype.startswith("MPEG") and sound.format != "MP3"  # as in a WAV file
        if exact := sound.frames < UNKNOWN_LENGTH and not is_guess:
            _limit_length(sound.frames / sound.samplerate, name)
        if (channel or 0) >= sound.channels:
            cause = f"there is no channel {channel}: it has {sound.channels}, counted from 0"
            raise InputError(cause, name)
        yield _Recording(sound, name, exact, channel)
