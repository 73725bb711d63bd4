"""A recognizer as one model file, with the C sources that run it."""

from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import torch

from sgmm.base.ledger import Ledger, Origin, digest_of
from sgmm.base.storage import json_text
from sgmm.features.learned import Learned
from sgmm.recognition.recognizer import Recognizer
from sgmm.runtime.acoustics import reserve_scorer, write_acoustics
from sgmm.runtime.coverage import check_covered, transforms_and_core
from sgmm.runtime.front_end import write_front_end
from sgmm.runtime.search import remembered_states, write_search
from sgmm.runtime.writer import Writer

MODEL_FILE = "model.sgmm"
SOURCES = Path(__file__).with_name("c")


class Footprint(NamedTuple):
    """What a recognizer costs on a device, in bytes."""

    model_bytes: int  # of the model file, which is read in place
    acoustic_bytes: int  # of those, the acoustic model's
    stream_bytes: int  # of memory, for each live stream


def export(
    recognizer: Recognizer, folder: str | PathLike[str], speaker: str | PathLike[str] | None = None
) -> Footprint:
    """Write `model.sgmm`, the C runtime's sources and their Makefile.

    Args:
        recognizer: Whatever of it the runtime does not cover is refused, by name.
        folder: Where to write. Files that no export wrote are never replaced.
        speaker: A speaker's transform to build in, from the `speakers/` folder of a run.

    Returns:
        The sizes, which are also written to `export.json`.

    Example:
        >>> from sgmm import Recognizer
        >>> from sgmm.runtime.exporting import export
        >>> export(Recognizer.load("run"), "device")
        Footprint(model_bytes=..., acoustic_bytes=..., stream_bytes=...)
    """
    content, footprint = model_file(recognizer, speaker)
    sources = [*SOURCES.glob("*.[ch]"), SOURCES / "Makefile"]
    files = {path.name: path.read_bytes() for path in sorted(sources)} | {MODEL_FILE: content}
    digests = {name: digest_of(each) for name, each in files.items()}
    files["export.json"] = json_text({**footprint._asdict(), "sha256": digests}).encode()
    ledger = Ledger(Path(folder).expanduser(), Origin("export"))
    for name, each in files.items():  # All are written, or none.
        if digest_of(ledger.folder / name) != digest_of(each):
            ledger.check(name)
    for name, each in files.items():
        ledger.write(name, each)
    return footprint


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
        is_packed = write_acoustics(file, model, source)
        acoustic_bytes = file.size - before
        may_widen = not isinstance(adapted.front_end.extractor, Learned)
        reserve_scorer(file, model, is_packed, may_widen, remembered_states(adapted.decoder))
        write_search(file, adapted.decoder)
    return file.content(), Footprint(file.size, acoustic_bytes, file.stream_bytes)
