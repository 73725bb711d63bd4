"""Checks on audio containers that libsndfile leaves out: it reads a cut file as a short one."""

import io
import re
import struct
from typing import BinaryIO

from sgmm.errors import InputError

# What ffmpeg, SoX, arecord and others write as a WAV's length when they cannot seek back.
PLACEHOLDER_RANGES = ((0x7FFF0000, 0x80000100), (0xFFFF0000, 0xFFFFFFFF))
MAX_CHUNKS = 1000
MAX_OGG_PAGE = 65_307


class Patched(io.RawIOBase):
    """A file that reads as if a few of its bytes were others."""

    def __init__(self, file: BinaryIO, offset: int, patch: bytes) -> None:
        self.file, self.offset, self.patch = file, offset, patch

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self.file.seek(offset, whence)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        start = self.file.tell()
        data = bytearray(self.file.read(len(buffer)))
        for position, byte in enumerate(self.patch, self.offset - start):
            if 0 <= position < len(data):
                data[position] = byte
        buffer[: len(data)] = data
        return len(data)


def inspect_container(file: BinaryIO, name: str) -> Patched | None:
    """Refuse a truncated or unsupported file. Returns a mended view of one that needs it."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = file.read(4096)
    if not size:
        raise InputError("the audio file is empty", name)
    if head[:4] == b"RIFF" and head[8:12] == b"WAVE":
        return _inspect_wav(file, size, name)
    if head[:4] == b"FORM":
        _require(int.from_bytes(head[4:8], "big") + 7, size, name)  # less a byte of padding
    elif head[:4] == b"RF64":
        _require(int.from_bytes(head[28:36], "little"), size, name)
    elif head[:7] == b"NIST_1A":
        _inspect_sphere(head, size, name)
    elif head[:4] == b"OggS":
        _inspect_ogg(file, size, name)
    elif head[4:8] == b"ftyp" or head[:4] == b"\x1a\x45\xdf\xa3":
        raise InputError("MP4, M4A and WebM are not read: convert the file to WAV or FLAC", name)
    elif head.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not audio: run git lfs pull", name)
    return None


def mp3_states_length(file: BinaryIO) -> bool:
    """Whether an MP3 has the tag that gives its length. Without it, decoders estimate."""
    file.seek(0)
    head = file.read(10)
    skipped = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:10])))
    file.seek(10 + skipped if head[:3] == b"ID3" else 0)
    return re.search(b"Xing|Info", file.read(64)) is not None


def _require(claimed: int, present: int, name: str) -> None:
    if claimed > present:
        cause = f"truncated audio: its header claims {claimed:,} bytes, and {present:,} follow"
        raise InputError(cause, name)


def _inspect_wav(file: BinaryIO, size: int, name: str) -> Patched | None:
    file.seek(4)
    whole = int.from_bytes(file.read(4), "little") + 8
    position = 12
    for _ in range(MAX_CHUNKS):
        if position + 8 > size:
            break
        file.seek(position)
        kind, length = struct.unpack("<4sI", file.read(8))
        position += 8
        if kind == b"data":
            unwritten = length == 0 and whole != size
            if unwritten or any(low <= length <= high for low, high in PLACEHOLDER_RANGES):
                actual = min(size - position, 0xFFFFFFFF)
                return Patched(file, position - 4, struct.pack("<I", actual))
            _require(length, size - position, name)
            return None
        position += length + length % 2
    raise InputError("truncated or corrupt WAV file: it has no data chunk", name)


def _inspect_sphere(head: bytes, size: int, name: str) -> None:
    header = head.split(b"end_head")[0]
    if b"shorten" in header:
        cause = "shorten-compressed SPHERE is not read: convert it with sph2pipe -f wav"
        raise InputError(cause, name)

    def number(pattern: bytes, default: int) -> int:
        match = re.search(pattern + rb"\s+(\d{1,18})", header)
        return int(match[1]) if match else default

    samples = number(rb"sample_count -i", 0) * number(rb"channel_count -i", 1)
    _require(samples * number(rb"sample_n_bytes -\w+", 1), size - number(rb"NIST_1A", 1024), name)


def _inspect_ogg(file: BinaryIO, size: int, name: str) -> None:
    """A whole stream has a complete page that is flagged as its last."""
    file.seek(max(0, size - 2 * MAX_OGG_PAGE))
    tail = file.read()
    for page in re.finditer(rb"OggS\x00[\x04-\x07].{20}(.)", tail, re.DOTALL):
        body = page.end() + page[1][0]
        if body + sum(tail[page.end() : body]) <= len(tail):
            return
    raise InputError("truncated audio: the Ogg stream has no last page", name)
