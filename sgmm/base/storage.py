"""Writing files so that a crash leaves the old one or the new one, and reading them back.

torch is imported only for tensors, so that a corpus can be read without it.
"""

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sgmm.base.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

FORMAT_VERSION = 3


def remove(path: Path) -> None:
    """A file or a whole folder, which must be ours."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path, alone: bool = False) -> Iterator[Path]:
    """A scratch name for a file, which becomes `path` if the block succeeds.

    A writer that is `alone` has one name for it, so the next try leaves nothing of a killed one.
    """
    scratch = path.with_name(f".{path.name}.{'sgmm' if alone else uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"cannot write: {error.strerror or error}", path) from error
    finally:
        if scratch.exists():
            remove(scratch)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def json_text(content: Mapping[str, Any]) -> str:
    """`content`, stamped with the format version."""
    stamped = {"format_version": FORMAT_VERSION, **content}
    return json.dumps(stamped, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json_text(content))


def read_json(path: Path) -> dict[str, Any]:
    """A file from `write_json`, without its format version."""
    try:
        return _parse(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror}", path) from error


def is_our_json(path: Path) -> bool:
    """Whether we wrote this file, to judge by its start alone: the rest may have been damaged."""
    with open(path, "rb") as file:
        return file.read(64).lstrip(b"{ \r\n\t").startswith(b'"format_version"')


def write_tensors(
    path: Path, tensors: Mapping[str, "Tensor"], header: Mapping[str, Any] | None = None
) -> None:
    """A safetensors file whose metadata holds `header` and the format version."""
    import safetensors.torch

    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    stamped = {"format_version": FORMAT_VERSION, "crc32": _checksum(copies), **(header or {})}
    content = safetensors.torch.save(copies, {"sgmm": json.dumps(stamped, separators=(",", ":"))})
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def read_tensors(path: Path) -> tuple[dict[str, "Tensor"], dict[str, Any]]:
    """The tensors, memory-mapped on the CPU, and the header of a file from `write_tensors`."""
    import safetensors
    import torch

    try:
        with torch.device("cpu"), safetensors.safe_open(path, framework="pt") as file:
            header = _parse((file.metadata() or {}).get("sgmm", "{}"), path)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except FileNotFoundError as error:
        raise InputError("no such file", path) from error
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"truncated or corrupt: {error}", path) from error
    # Kernels index by what is in these files, unchecked.
    if header.pop("crc32", None) != _checksum(tensors):
        raise InputError("corrupt: its checksum does not match its content", path)
    return tensors, header


def tensor_bytes(tensor: "Tensor") -> memoryview:
    import torch

    flat = tensor.detach().cpu().reshape(-1)
    return flat.view(torch.uint8).numpy().data if len(flat) else memoryview(b"")


def _checksum(tensors: Mapping[str, "Tensor"]) -> int:
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensor_bytes(tensors[name]), checksum)
    return checksum


def link_or_copy(source: Path, target: Path) -> None:
    """A hard link costs no space, and outlives its source."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _parse(text: str | bytes, path: Path) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(
            "truncated or corrupt JSON", path, getattr(error, "lineno", None)
        ) from error
    version = content.pop("format_version", None) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError("not written by sgmm: it has no format version", path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"format version {version} is newer than this sgmm reads ({FORMAT_VERSION}); "
            "upgrade sgmm",
            path,
        )
    return content
