"""The tiers in a TextGrid: in Praat's long, short or chronological text, or its binary form."""

import re
import struct
from pathlib import Path
from typing import Any

from sgmm.base.errors import InputError
from sgmm.base.text import fields, parse_number
from sgmm.corpus.formats.tiers import Interval
from sgmm.corpus.formats.trigraphs import without_trigraphs

BINARY_MARK = b"ooBinaryFile"
HEADER = re.compile(r'(?im)^\s*?(file\s+type\s*=\s*"ooTextFile|"Praat chronological TextGrid).*')
# Praat reads only strings and numbers. The rest, such as `intervals [2]:`, is decoration.
TOKEN = re.compile(r'"((?:[^"]|"")*)"|\[\d*\]|![^\n]*|(?<![^\s=])([-+.\d][-+.,\deE]*)(?!\S)')
WIDE = 0xFFFF  # in place of a string's length: another length follows, and then UTF-16
# The kinds of value, by the binary form of each, or of its length.
TIME, COUNT, LABEL, CLASS, EXISTS = "dIHB?"


def parse_textgrid(content: str | bytes, path: Path) -> list[tuple[str, list[Interval]]]:
    """Each tier's name and intervals. A tier of points has none."""
    values = _Binary(content, path) if isinstance(content, bytes) else _Text(content, path)

    def span() -> tuple[float, float]:
        start, end = values.take(TIME), values.take(TIME)
        if not start <= end < float("inf"):
            raise values.error(f"an interval cannot run from {start:g} to {end:g} s")
        return max(0.0, start), max(0.0, end)

    def label() -> str:
        return " ".join(fields(without_trigraphs(values.take(LABEL))))

    def item(kind: str) -> list[Interval]:
        times = span() if kind == "intervaltier" else [values.take(TIME)]
        text = label()
        return [Interval(text, *times)] if len(times) == 2 else []

    if not values.is_chronological and values.take(CLASS).lower() != "textgrid":
        raise values.error("this file of Praat's is not a TextGrid")
    span()
    tiers = []
    for _ in range(values.take(COUNT) if values.take(EXISTS) else 0):
        kind, name, _ = values.take(CLASS).lower(), label(), span()
        count = 0 if values.is_chronological else values.take(COUNT)
        tiers.append((kind, name, [each for _ in range(count) for each in item(kind)]))
    while values.has_more():
        if not values.is_chronological or not 1 <= (number := values.take(COUNT)) <= len(tiers):
            raise values.error("corrupt TextGrid: it holds more than its sizes say")
        kind, _, intervals = tiers[number - 1]
        intervals += item(kind)
    return [(name, intervals) for _, name, intervals in tiers]


class _Text:
    def __init__(self, text: str, path: Path) -> None:
        if not (header := HEADER.search(text)):
            raise InputError("not a TextGrid: it does not start as Praat's files do", path)
        self.text, self.path, self.at = text, path, 0
        self.is_chronological = header[1][0] == '"'
        self.tokens = [each for each in TOKEN.finditer(text, header.start()) if each.lastindex][
            :0:-1
        ]

    def has_more(self) -> bool:
        self.at = self.tokens[-1].start() if self.tokens else len(self.text.rstrip())
        return bool(self.tokens)

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.text.count("\n", 0, self.at) + 1)

    def take(self, kind: str) -> Any:
        if kind == EXISTS:
            return True
        text, digits = self.tokens.pop().groups() if self.has_more() else (None, None)
        if kind in (LABEL, CLASS) and text is not None:
            return text.replace('""', '"')
        if kind in (TIME, COUNT) and (number := parse_number(digits or "")) is not None:
            return number if kind == TIME else int(max(0, min(number, 2**31)))
        raise self.error("truncated or corrupt TextGrid")


class _Binary:
    is_chronological = False

    def __init__(self, content: bytes, path: Path) -> None:
        self.content, self.path, self.at = content, path, len(BINARY_MARK)

    def has_more(self) -> bool:
        return self.at < len(self.content)

    def error(self, cause: str) -> InputError:
        return InputError(f"{cause} (at byte {self.at:,})", self.path)

    def take(self, kind: str) -> Any:
        try:
            value = self._unpack(kind)
            if kind == LABEL and value == WIDE:  # The length is in characters, of 2 bytes or 4.
                units = b""
                for _ in range(self._unpack(LABEL)):
                    units += self._unpack("4s" if 0xD8 <= self.content[self.at] < 0xDC else "2s")
                return units.decode("utf-16-be")
            return self._unpack(f"{value}s").decode("latin-1") if kind in (LABEL, CLASS) else value
        except (struct.error, IndexError, UnicodeDecodeError):
            raise self.error("truncated or corrupt TextGrid") from None

    def _unpack(self, form: str) -> Any:
        (value,) = struct.unpack_from(f">{form}", self.content, self.at)
        self.at += struct.calcsize(f">{form}")
        return value
