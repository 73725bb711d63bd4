"""Cutting a file into the parts that a decoder reads whole.

Decoders stop where the first of several files joined by `cat` does, or where a header says, and
they read a cut file as a short one.
"""

import io
import re
from typing import NamedTuple

from sgmm.base.errors import InputError
from sgmm.corpus.formats.signatures import (
    FRAME,
    FRAMES_AS_PROOF,
    STARTS,
    XING,
    count_frames,
    frame_bytes,
    frame_kind,
    kind_of,
    tag_bytes,
)
from sgmm.corpus.formats.wav import Layout, read_header, sample_spans

AUDIO_SUFFIXES = {
    ".wav", ".wave", ".flac", ".opus", ".ogg", ".oga", ".mp3", ".sph", ".nist", ".wv1", ".aif",
    ".aiff", ".aifc", ".au", ".caf", ".w64", ".rf64",
    ".m4a", ".m4b", ".mp4", ".mov", ".3gp", ".aac", ".webm", ".weba", ".mka", ".mkv", ".wma",
}  # fmt: skip
DEMUXERS = {"mp4", "matroska", "asf", "amr"}  # kinds that FFmpeg reads
STREAMED_AIFF = range(0x7F000000, 0x7F010000)  # the length that SoX writes to a pipe
LAST_OGG_PAGE = re.compile(rb"OggS\0[\x04-\x07].{8}(.{4}).{8}(.)", re.DOTALL)
AFTER_FRAMES = re.compile(FRAME.pattern + b"|" + STARTS["id3"].pattern, re.DOTALL)
MP4_BOX = re.compile(rb"(.{4})([a-z]{4})", re.DOTALL)
NOT_ZERO = re.compile(rb"[^\0]")


class Part(NamedTuple):
    content: memoryview
    demuxer: str | None = None  # FFmpeg's, where libsndfile does not read it all
    layout: Layout | None = None  # where it is samples with no header


class Window(io.RawIOBase):
    """Shared bytes as a file with a position of its own."""

    def __init__(self, content: memoryview) -> None:
        self.content, self.position = content, 0

    def seekable(self) -> bool:
        return True

    readable = seekable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = max(0, offset + (0, self.position, len(self.content))[whence])
        return self.position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        found = self.content[self.position :][: len(buffer)]
        buffer[: len(found)] = found
        self.position += len(found)
        return len(found)


def split(content: memoryview, name: str) -> list[Part]:
    """At least one part. A truncated or unsupported file is refused."""
    if not content:
        raise InputError("the audio file is empty", name)
    if content[:23] == b"version https://git-lfs":
        raise InputError("this is a Git LFS pointer, not audio: run git lfs pull", name)
    parts, rest = list[Part](), content
    # A damaged start, or a very short file, has too few frames for `kind_of`.
    while kind := kind_of(rest) or frame_kind(rest):
        if kind == "wav":
            found, end = _wav_parts(rest, name)
        elif kind in ("mp3", "aac"):
            found, end = _frame_parts(rest, kind, len(content), name)
        else:
            end = _next_file(rest, kind, _stated_bytes(rest, kind, name))
            found = [] if kind == "id3" else [Part(rest[:end], kind if kind in DEMUXERS else None)]
        parts, rest = parts + found, rest[end:]
    return parts or [Part(content)]


def archived_wav(archive: memoryview, offset: int, name: str) -> memoryview:
    content = archive[offset:]
    if content[:4] != b"RIFF":
        raise InputError("no WAV file starts at this byte of the archive", name)
    _require(length := 8 + int.from_bytes(content[4:8], "little"), len(content), name)
    return content[:length]


def _require(claimed: int, present: int, name: str) -> None:
    if claimed > present:
        cause = f"truncated audio: its header claims {claimed:,} bytes, and {present:,} follow"
        raise InputError(cause, name)


def _next_file(content: memoryview, kind: str, stated: int) -> int:
    """One of any kind right after the `stated` bytes, or else a later one of this kind."""
    if stated and kind_of(content, stated):
        return stated
    marks = AFTER_FRAMES if kind in ("id3", "mp3", "aac") else STARTS[kind]
    starts = (mark.start() for mark in marks.finditer(content, max(stated, 1)))
    return next((start for start in starts if kind_of(content, start)), len(content))


def _wav_parts(content: memoryview, name: str) -> tuple[list[Part], int]:
    """The parts of the WAV file that `content` begins with, and where it ends."""

    def look(place: int, _: int) -> memoryview:
        return content[place:]

    layout, start, stated = read_header(look, name)
    _require(stated, len(content) - start, name)
    *spans, (end, _) = sample_spans(look, start, stated)
    if not (spans or layout.subtype) and kind_of(content, end) == "mp3":  # of no stated length
        return [Part(content, "wav")], len(content)
    if not spans or stated and not any(NOT_ZERO.search(content, *span) for span in spans[1:]):
        if not (spans and layout.is_padded):
            return [Part(content[:end])], end
        spans = spans[:1]
    if not layout.subtype:
        return [Part(content[: spans[-1][1]], "wav")], end
    # Spans that touch are one, since a sample may lie in both.
    starts, stops = ({*side} for side in zip(*spans, strict=True))
    joined = zip(sorted(starts - stops), sorted(stops - starts), strict=True)
    return [Part(content[first:stop], layout=layout) for first, stop in joined], end


def _frame_parts(content: memoryview, kind: str, size: int, name: str) -> tuple[list[Part], int]:
    """The same for MP3 or AAC, in a file of `size` bytes. libsndfile needs its Xing tag."""
    if (tag := XING.match(content)) and any(tag[2]):
        frames, stated = (int.from_bytes(each, "big") for each in tag.groups())
        _require(stated, size, name)  # Some encoders count the tags before it too.
        if (end := _next_file(content, kind, stated)) < len(content):
            end = _next_file(content, kind, count_frames(content, 0, frames + 1)[1])
        return [Part(content[:end])], end
    count, stop = count_frames(content, 0)
    if count:
        _require(frame_bytes(content, stop), len(content) - stop, name)
    is_sound = count >= FRAMES_AS_PROOF or stop == size
    return [Part(content[:stop], kind)] if is_sound else [], _next_file(content, kind, stop)


def _stated_bytes(content: memoryview, kind: str, name: str) -> int:
    """Of the file that `content` begins with; 0 if it does not say."""
    if kind == "id3":
        return tag_bytes(content)
    if kind == "aiff" and (size := int.from_bytes(content[4:8], "big")) not in STREAMED_AIFF:
        _require(size + 7, len(content), name)  # less a byte of padding
        return size + 8
    if kind == "mp4":
        return _mp4_bytes(content)
    if kind == "sphere":
        return _sphere_bytes(content, name)
    if kind == "ogg":
        for page in LAST_OGG_PAGE.finditer(content):
            body = page.end() + page[2][0]
            end = body + sum(content[page.end() : body])
            if page[1] == content[14:18] and end <= len(content):  # of the first page's stream
                return end
        raise InputError("truncated audio: the Ogg stream has no last page", name)
    return 0


def _mp4_bytes(content: memoryview) -> int:
    """Its boxes reach to the next `ftyp`. A size of 1 is followed by a longer one."""
    end = 0
    while (box := MP4_BOX.match(content, end)) and not (end and box[2] == b"ftyp"):
        short, long = box[1], content[end + 8 : end + 16]
        end += int.from_bytes(long if short == b"\0\0\0\1" else short, "big") or len(content)
    return end


def _sphere_bytes(content: memoryview, name: str) -> int:
    header = bytes(content[:4096]).split(b"end_head")[0]
    if b"shorten" in header:
        cause = "shorten-compressed SPHERE is not read: convert it with sph2pipe -f wav"
        raise InputError(cause, name)

    def number(pattern: bytes, default: int) -> int:
        match = re.search(pattern + rb"\s+(\d{1,18})", header)
        return int(match[1]) if match else default

    samples = number(rb"sample_count -i", 0) * number(rb"channel_count -i", 1)
    start, size = number(rb"NIST_1A", 1024), samples * number(rb"sample_n_bytes -\w+", 1)
    _require(size, len(content) - start, name)
    return start + size
