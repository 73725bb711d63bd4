"""Audio from a pipe, which cannot be rewound and may never end."""

import io
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np
import soundfile

from sgmm.base.errors import InputError
from sgmm.base.notes import note
from sgmm.corpus.formats.audio import audio_blocks, limit_format
from sgmm.corpus.formats.channels import Mixer
from sgmm.corpus.formats.codecs import Block, in_one_format
from sgmm.corpus.formats.signatures import BYTES_AS_PROOF, FRAME, Content, kind_of
from sgmm.corpus.formats.wav import Layout, read_header, sample_spans

NAME = "standard input"
PIECE_BYTES = 1 << 16  # at most; a read gives whatever has arrived
MOST_HELD = 1 << 25  # of a header, or of metadata
MARK_BYTES = 48

Taker = Callable[[Path], None]


@dataclass
class _Pipe:
    """What has arrived and is not yet used. Places count from the start of the present file."""

    pipe: io.BufferedIOBase
    held: bytearray = field(default_factory=bytearray)
    start: int = 0  # the place of the first byte that is held

    def look(self, place: int, least: int) -> bytearray:
        wanted = min(place - self.start + least, MOST_HELD)
        while len(self.held) < wanted and (more := self.pipe.read1(PIECE_BYTES)):
            self.held += more
        return self.held[place - self.start :]

    def take(self, start: int, stop: int) -> bytearray:
        taken = self.held[start - self.start : stop - self.start]
        self.held, self.start = self.held[stop - self.start :], stop
        return taken

    def next_kind(self) -> str | None:
        self.start = 0
        is_framed = FRAME.match(self.look(0, MARK_BYTES))
        return kind_of(self.look(0, BYTES_AS_PROOF if is_framed else 0))


def piped_audio(
    pipe: io.BufferedIOBase, rate: int | None, usual_rate: int, take_file: Taker | None = None
) -> Iterator[tuple[np.ndarray, int]]:
    """Samples [N] and their rate: of WAV or 16 bare bits as they arrive, of others at the end.

    Given `take_file`, those others go to it as a temporary file instead.
    """
    source, mixer = _Pipe(pipe), Mixer()
    if source.next_kind():
        if rate is not None:
            note("--rate is passed over, since the audio has a header", NAME)
        blocks = in_one_format(_files(source, take_file), NAME)
    elif source.held:
        if rate is None:
            note(f"no header, so read as 16-bit mono at {usual_rate} Hz; see --rate", NAME)
        pieces = chain([bytes(source.held)], iter(lambda: pipe.read1(PIECE_BYTES), b""))
        blocks = _samples(pieces, Layout(usual_rate if rate is None else rate))
    else:
        raise InputError("there is no audio", NAME)
    return ((mixer.mix(samples), own_rate) for samples, own_rate in blocks)


def _files(source: _Pipe, take_file: Taker | None) -> Iterator[Block]:
    while (kind := source.next_kind()) == "wav":
        layout, start, stated = read_header(source.look, NAME)
        if not layout.subtype:
            break
        take_file = None  # What follows these samples belongs with them.
        spans = sample_spans(source.look, start, stated)
        yield from _samples((source.take(*span) for span in spans), layout)
        if source.start < start + stated:
            note("the audio ends before its header says it does", NAME)
    if kind:
        yield from _whole(source, take_file)


def _samples(pieces: Iterable[Content], layout: Layout) -> Iterator[Block]:
    limit_format(layout.rate, layout.channels, NAME)
    held, frame_bytes = bytearray(), layout.channels * layout.sample_bytes
    for piece in pieces:
        held += piece
        if size := len(held) // frame_bytes * frame_bytes:
            file, held = io.BytesIO(held[:size]), held[size:]
            yield soundfile.read(file, dtype="float32", always_2d=True, **layout.as_raw)


def _whole(source: _Pipe, take_file: Taker | None) -> Iterator[Block]:
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder, NAME), "wb") as file:
            file.write(source.held)
            shutil.copyfileobj(source.pipe, file)
        try:
            if take_file:
                take_file(path)
            else:
                yield from ((samples[:, None], rate) for samples, rate in audio_blocks(path, 1.0))
        except InputError as error:
            raise InputError(error.cause, NAME) from error
