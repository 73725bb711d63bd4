"""Where a WAV file's samples are, on disk or in a pipe. Its header often gives too few."""

import re
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sgmm.base.errors import InputError
from sgmm.corpus.formats.signatures import Content, kind_of, tag_bytes

EXTENSIBLE = 0xFFFE
# By the format's tag, and the bytes of a sample.
SUBTYPES = {(1, 1): "PCM_U8", (1, 2): "PCM_16", (1, 3): "PCM_24", (1, 4): "PCM_32"}
SUBTYPES |= {(3, 4): "FLOAT", (3, 8): "DOUBLE", (6, 1): "ALAW", (7, 1): "ULAW"}
# What FFmpeg, SoX, arecord and others write as the length when they cannot seek back.
PLACEHOLDERS = range(0x7FFF0000, 0x80000101), range(0xFFFF0000, 2**32), range(2**62, 2**64)
COOL_EDIT_BYTES = 20  # of the format chunk with which it passes floats off as 24-bit integers
MAX_CHUNKS = 1000
STRAY_BYTES = 512  # Fewer than this after the samples are padding, and no more of them.
CHUNK = re.compile(rb"\w[\w ]{3}...\0", re.DOTALL)  # of under 16 MB, as metadata is
# What ends samples whose length is not stated. One pattern for all would be ten times as slow.
ENDS = [
    re.compile(end, re.DOTALL) for end in (rb"R(?:IFF|F64)....WAVE", rb"LIST...\0", rb"id3 ...\0")
]
END_BYTES = 12

# The bytes from a place on: as many as there are yet, but this many unless the file ends first.
Look = Callable[[int, int], Content]


class Layout(NamedTuple):
    rate: int
    channels: int = 1
    subtype: str | None = "PCM_16"  # None where the samples are compressed
    sample_bytes: int = 2
    is_padded: bool = False  # libsndfile guesses what such samples are

    @property
    def as_raw(self) -> dict[str, object]:
        """What soundfile needs to read such samples with no header."""
        own = {"samplerate": self.rate, "channels": self.channels, "subtype": self.subtype}
        return {"format": "RAW", "endian": "LITTLE", **own}


def read_header(look: Look, name: str) -> tuple[Layout, int, int]:
    """The layout, the samples' first byte, and their stated bytes, which are 0 if unknown."""
    place, layout, long_size = 12, Layout(0, 0, None), 0
    for _ in range(MAX_CHUNKS):
        if len(head := look(place, 8)) < 8:
            break
        (kind, size), place = struct.unpack_from("<4sI", head), place + 8
        if kind == b"data":
            size = long_size or size
            return layout, place, 0 if any(size in each for each in PLACEHOLDERS) else size
        body = bytes(look(place, min(size, 26))[:26]).ljust(26, b"\0")
        if kind == b"ds64":  # of RF64
            long_size = int.from_bytes(body[8:16], "little")
        elif kind == b"fmt ":
            layout = _layout(body, size)
        place += size + size % 2
    raise InputError("truncated or corrupt WAV header: it has no data chunk", name)


def _layout(body: bytes, size: int) -> Layout:
    tag, channels, rate, block, bits, inner_tag = struct.unpack("<HHI4xHH8xH", body)
    # Writers get the block's size wrong, but 24 bits do come in four bytes.
    is_padded = 16 < bits < 32 and block == 4 * channels
    if is_padded and size == COOL_EDIT_BYTES:
        return Layout(rate, channels, None)
    width = 4 if is_padded else -(-bits // 8)
    subtype = SUBTYPES.get((inner_tag if tag == EXTENSIBLE else tag, width))
    return Layout(rate, channels, subtype, width, is_padded)


def sample_spans(look: Look, start: int, stated: int) -> Iterator[tuple[int, int]]:
    """The stretches of bytes that are samples, as they come, and last an empty one at the end.

    After the stated ones, whatever is neither a chunk nor another file is more of them.
    """
    place, stop = start, start + stated
    while place < stop and (found := look(place, 1)):
        yield place, (place := min(place + len(found), stop))
    is_amid = False
    while found := look(place, STRAY_BYTES):
        is_last = len(found) < STRAY_BYTES
        if not is_amid and (size := _metadata_bytes(found)):
            place += size
        elif not is_amid and (kind_of(found) or is_last and place > start):
            break
        else:
            ends = [end.start() for each in ENDS if (end := each.search(found))]
            count = min(ends, default=len(found) - END_BYTES * (not is_last))
            yield place, (place := place + count)
            is_amid = not ends
    yield place, place


def _metadata_bytes(content: Content) -> int:
    """Of the chunk or the tag that `content` begins with, or of padding before one or a file."""
    after = content[1:]
    if content[0] == 0 and (CHUNK.match(after) or tag_bytes(after) or kind_of(after)):
        return 1
    is_chunk = CHUNK.match(content) and not kind_of(content)
    return tag_bytes(content) or (8 + int.from_bytes(content[4:7], "little") if is_chunk else 0)
