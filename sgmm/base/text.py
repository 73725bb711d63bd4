"""The one place where text files are decoded and split."""

import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings

MAX_TEXT_BYTES = 2**30  # after decompression
UNICODE = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# Those of Windows, and the usual rivals. With rarer ones too, short texts are more often misread.
CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949)]
CODE_PAGES += ["gb18030", "big5", "euc-jp", "koi8-r"]
# Marks that nobody sees. Joiners stay: they are part of the spelling in several scripts.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u2060\u200e\u200f\xad")) | {0x200B: " "}
APOSTROPHES = str.maketrans("’‘‛′´＇", "''''''")
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1b]")

Line = tuple[int, str]  # its number, and its text


def read_lines(
    path: Path, encoding: str | None = None, findings: Findings | None = None
) -> Iterator[Line]:
    """The numbered, trimmed lines of a plain or gzipped file, without the blank ones."""
    return numbered_lines(read_text(path, encoding, findings))


def numbered_lines(text: str) -> Iterator[Line]:
    lines = (line.strip() for line in text.split("\n"))
    return ((n, line) for n, line in enumerate(lines, 1) if line.isascii() and line or fields(line))


def read_text(path: Path, encoding: str | None = None, findings: Findings | None = None) -> str:
    """A plain or gzipped file as Unicode, with its line ends as line feeds."""
    return as_text(read_bytes(path), path, encoding, findings)


def as_text(
    content: bytes, path: Path, encoding: str | None = None, findings: Findings | None = None
) -> str:
    text = _decode(content, path, encoding, findings or Findings())
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if control := CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"not a text file: it holds the character {control[0]!r}", path, line)
    return text


def fields(line: str) -> list[str]:
    """Split at any kind of space, with accents composed."""
    if not line.isascii():
        line = unicodedata.normalize("NFC", line.translate(INVISIBLE))
    return line.split()


def normalize_word(word: str) -> str:
    """With composed accents and straight apostrophes. Any space inside it is a no-break one."""
    return word if word.isascii() else "\xa0".join(fields(word)).translate(APOSTROPHES)


def parse_number(field: str) -> float | None:
    """The field as a number, with a decimal point or comma; None if it is no number."""
    try:
        number = float(field.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
    return number if number == number and "_" not in field else None


def read_bytes(path: Path) -> bytes:
    """The content of a plain or gzipped file."""
    blocks, size = [], 0
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while block := stream.read(2**20):
                blocks.append(block)
                size += len(block)
                if size > MAX_TEXT_BYTES:
                    raise InputError(f"past the limit of {MAX_TEXT_BYTES:,} bytes of text", path)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"truncated or corrupt gzip file ({error})", path) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}", path) from None
    return b"".join(blocks)


def _decode(data: bytes, path: Path, encoding: str | None, findings: Findings) -> str:
    """Unicode is read as Unicode whatever `encoding` says, so that it serves a mix of files."""
    try:
        if b"\0" not in data:  # Latin letters in UTF-16 are valid UTF-8 too.
            return data.decode()
    except UnicodeDecodeError as error:
        lines = data[: error.start].split(b"\n")
        if not encoding and not b"".join(lines[:-1]).isascii():
            cause = "this line is not UTF-8, though those above it are: save the file again"
            cause += f", or name its code page with {findings.encoding_key}"
            raise InputError(cause, path, len(lines)) from None
    from chardet import detect

    key, known = findings.encoding_key, UNICODE + CODE_PAGES
    found = detect(data, max_bytes=len(data), include_encodings=known, compat_names=False)
    if (name := found["encoding"] or "utf-8") not in UNICODE and encoding:
        name = encoding
    elif not name.startswith("utf"):
        findings.note(f"read as {name}; {key} sets another code page", path)
    try:
        return data.decode(name)
    except LookupError:
        raise InputError(f"{key}={name} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(name, errors="replace").count("\n") + 1
        raise InputError(f"not valid {name}: {error.reason}", path, line) from None
