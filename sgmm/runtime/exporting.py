"""A recognizer as one model file, with the C sources that run it."""

from bisect import bisect
from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import torch

from sgmm.base.errors import InputError
from sgmm.base.ledger import Ledger, Origin, digest_of
from sgmm.base.notes import note
from sgmm.base.storage import json_text
from sgmm.features.learned import Learned
from sgmm.recognition.recognizer import Recognizer
from sgmm.runtime.acoustics import reserve_scorer, write_acoustics
from sgmm.runtime.coverage import check_covered, transforms_and_core
from sgmm.runtime.front_end import write_front_end
from sgmm.runtime.search import write_search
from sgmm.runtime.writer import Writer

MODEL_FILE = "model.sgmm"
SOURCES = Path(__file__).with_name("c")
OPEN_MODEL_BYTES = 7168  # for an SgmmModel on any machine, which `c/model.c` asserts
FEWEST_ACTIVE = 50  # paths. A budget that allows fewer is refused.
SIZES = """/* For static arrays, of the model.sgmm that was exported with this file. */
#define SGMM_MODEL_BYTES {0.model_bytes} /* of the file */
#define SGMM_OPEN_MODEL_BYTES {1} /* at least sgmm_model_size() */
#define SGMM_STREAM_BYTES {0.stream_bytes} /* sgmm_stream_size(model, SGMM_LIVE) */
"""


class Footprint(NamedTuple):
    """What a recognizer costs on a device, in bytes."""

    model_bytes: int  # of the model file, which is read in place
    acoustic_bytes: int  # of those, the acoustic model's
    stream_bytes: int  # of memory, for each live stream


def export(
    recognizer: Recognizer,
    folder: str | PathLike[str],
    speaker: str | PathLike[str] | None = None,
    ram: int | None = None,
) -> Footprint:
    """Write `model.sgmm`, and the sources of the C runtime, its page and its board's example.

    Args:
        recognizer: Whatever of it the runtime does not cover is refused, by name.
        folder: Where to write. Files that no export wrote are never replaced.
        speaker: A speaker's transform to build in, from the `speakers/` folder of a run.
        ram: The most bytes that a live stream may take. The search keeps fewer paths to fit.

    Returns:
        The sizes, which are also written to `export.json`.

    Example:
        >>> from sgmm import Recognizer
        >>> from sgmm.runtime.exporting import export
        >>> export(Recognizer.load("run"), "device")
        Footprint(model_bytes=..., acoustic_bytes=..., stream_bytes=...)
    """
    content, footprint = model_file(recognizer, speaker)
    if ram is not None and footprint.stream_bytes > ram:
        content, footprint = _within(ram, recognizer, speaker)
    sources = (x for x in sorted(SOURCES.rglob("*")) if x.is_file() and x.suffix != ".pyc")
    files = {path.relative_to(SOURCES).as_posix(): path.read_bytes() for path in sources}
    files |= {MODEL_FILE: content, "sizes.h": SIZES.format(footprint, OPEN_MODEL_BYTES).encode()}
    digests = {name: digest_of(each) for name, each in files.items()}
    files["export.json"] = json_text({**footprint._asdict(), "sha256": digests}).encode()
    ledger = Ledger(Path(folder).expanduser(), Origin("export"))
    for name, each in files.items():  # All are written, or none.
        if digest_of(ledger.folder / name) != digest_of(each):
            ledger.check(name)
    for name, each in files.items():
        ledger.write(name, each)
    return footprint


def _within(
    ram: int, recognizer: Recognizer, speaker: str | PathLike[str] | None
) -> tuple[bytes, Footprint]:
    """The file with the most active paths that fit."""
    decoder = recognizer.decoder

    def keeping(paths: int) -> tuple[bytes, Footprint]:
        settings = replace(decoder.settings, max_active=paths)
        return model_file(replace(recognizer, decoder=replace(decoder, settings=settings)), speaker)

    counts = range(FEWEST_ACTIVE, max(decoder.settings.max_active, FEWEST_ACTIVE + 1), 10)
    if not (fitting := bisect(counts, ram, key=lambda count: keeping(count)[1].stream_bytes)):
        least = keeping(counts[0])[1].stream_bytes
        cause = f"even with {FEWEST_ACTIVE} paths a stream takes {least:,}"
        remedy = "commands take less than dictation, and a learned front end less than cepstra"
        raise InputError(f"{ram:,} bytes of memory are too few: {cause}; {remedy}")
    note(f"to fit, the search keeps {counts[fitting - 1]} paths, which may cost accuracy")
    return keeping(counts[fitting - 1])


@torch.no_grad()
def model_file(
    recognizer: Recognizer, speaker: str | PathLike[str] | None = None
) -> tuple[bytes, Footprint]:
    """The content of `model.sgmm`, and its sizes."""
    adapted = recognizer if speaker is None else recognizer.with_speaker(speaker)
    check_covered(adapted)
    model, source = (deepcopy(each.model).cpu() for each in (adapted, recognizer))
    file = Writer()
    with torch.device("cpu"):
        write_front_end(
            file, adapted.front_end, [each.transform for each in transforms_and_core(model)[0]]
        )
        before = file.size
        write_acoustics(file, model, source)
        acoustic_bytes = file.size - before
        remembered = write_search(file, adapted.decoder)
        may_widen = not isinstance(adapted.front_end.extractor, Learned)
        reserve_scorer(file, model, may_widen, remembered)
    return file.content(), Footprint(file.size, acoustic_bytes, file.stream_bytes)
