"""A key for cached results that changes whenever an input does."""

import hashlib
import os
import shlex
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from sgmm.corpus.types import ArchivedAudio, FeatureEntry, Pipe, Source, Utterance


def fingerprint(utterances: Iterable[Utterance]) -> str:
    """A hash of ids, speakers, words, segments, and each source's path, size and time of change."""
    digest = hashlib.sha256()
    identity = cache(source_identity)
    for each in utterances:
        stretch = identity(each.source), each.start, each.end, each.channel, each.speed
        record = (each.id, each.speaker, each.words, *stretch)
        digest.update(ascii(record).encode())
    return digest.hexdigest()


def source_identity(source: Source, strict: bool = False) -> tuple[object, ...]:
    """`strict` also sees a change whose time was set back, but takes a `chmod` for one."""
    if isinstance(source, FeatureEntry):
        return source_identity(source.path, strict), source.offset, source.rows, source.columns
    if isinstance(source, ArchivedAudio):
        return source_identity(source.path, strict), source.offset
    if isinstance(source, Pipe):
        try:
            arguments = shlex.split(source.command)
        except ValueError:
            arguments = source.command.split()
        files = [Path(argument) for argument in arguments if os.path.isfile(argument)]
        return source.command, *(source_identity(file, strict) for file in files)
    try:
        status = os.stat(source)
    except OSError:  # whoever reads the file reports it
        return (os.path.abspath(source),)
    written = status.st_size, status.st_mtime_ns
    if strict:
        return os.path.abspath(source), *written, status.st_ctime_ns, status.st_ino
    return os.path.realpath(source), *written
