"""Writing a model file's parts, in the order in which `c/reader.h` takes them."""

import struct

import numpy as np
from numpy.typing import ArrayLike

from sgmm.base.errors import InputError

MAGIC, VERSION = b"SGMM", 2
HEADER = struct.Struct("<4sIQQQ")  # the magic, the version, the file's size and two sums
SPARE_BYTES = 8  # after packed bits, which are read 64 at a time
ROWS_AT_ONCE = 1 << 16  # a multiple of 8, so that each piece of a table fills whole bytes
STATE_BYTES, ALIGNMENT = 1280, 16  # of a stream's struct, and of each of its arrays


class Writer:
    """Collects a file's parts, and adds up the memory that a live stream will take for them."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self.stream_bytes = STATE_BYTES

    @property
    def size(self) -> int:
        return HEADER.size + sum(map(len, self._parts))

    def raw(self, content: bytes) -> None:
        self._parts.append(content + bytes(-len(content) % 4))

    def numbers(self, *values: int) -> None:
        self.raw(struct.pack(f"<{len(values)}I", *map(int, values)))

    def floats(self, *arrays: ArrayLike) -> None:
        for array in arrays:
            values = np.asarray(array, "<f4")
            if not np.isfinite(values).all():
                raise InputError("cannot export a recognizer whose values are not all finite")
            self.raw(values.tobytes())

    def table(self, *columns: ArrayLike) -> None:
        """Columns [N] of whole numbers from 0, as rows in which each takes the bits it needs."""
        arrays = [np.asarray(column, np.int64) for column in columns]
        widths = [int(array.max(initial=0)).bit_length() for array in arrays]
        rows, stride, pieces = len(arrays[0]), sum(widths), []
        for start in range(0, rows, ROWS_AT_ONCE):
            fields = np.column_stack([array[start : start + ROWS_AT_ONCE] for array in arrays])
            pieces.append(packed_fields(fields, np.array(widths)))
        self.numbers(stride)
        self.raw(b"".join(pieces).ljust(rows * stride // 8 + SPARE_BYTES, b"\0"))
        self.numbers(*widths)

    def reserve(self, *sizes: int) -> None:
        """The bytes of each array that the C code takes from a stream's memory."""
        self.stream_bytes += sum(-(-int(size) // ALIGNMENT) * ALIGNMENT for size in sizes)

    def content(self) -> bytes:
        return with_header(b"".join(self._parts))


def packed_fields(values: np.ndarray, widths: np.ndarray) -> bytes:
    """Values of `widths` bits each, end to end from each byte's lowest bit. Widths broadcast."""
    bits = np.unpackbits(
        values.astype("<u4", order="C")[..., None].view(np.uint8), -1, None, "little"
    )
    is_kept = np.broadcast_to(np.arange(32) < widths[..., None], bits.shape)
    return np.packbits(bits[is_kept], bitorder="little").tobytes()


def with_header(body: bytes) -> bytes:
    sums = np.frombuffer(body, "<u4").cumsum(dtype=np.uint64)  # Fletcher's, modulo 2⁶⁴
    return HEADER.pack(MAGIC, VERSION, HEADER.size + len(body), sums[-1], sums.sum()) + body
