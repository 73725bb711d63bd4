"""Asterisk's telephone prompts: one voice, whose words are listed apart from the sounds."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.corpus.formats.tables import Record
from sgmm.corpus.layouts.base import audio_under

PROMPT_LIST = re.compile(r"(core|extra)-sounds-[\w-]+\.txt(\.gz)?")
REMARK = re.compile(r"\([^()]*\)|(?<=\s)\[\W*\]")  # as in "plus [+]"; neither is spoken


def prompt_lists(folder: Path, files: Sequence[Path]) -> list[Path]:
    """Those among the files, or else the one that Debian keeps with the package's documents."""
    inside = [file for file in files if PROMPT_LIST.fullmatch(file.name)]
    if inside or folder.parts[-3:-1] != ("asterisk", "sounds"):
        return inside
    package = f"asterisk-core-sounds-{folder.name.partition('_')[0]}"
    return sorted((folder.parents[2] / "doc" / package).glob("core-sounds-*.txt*"))


def spoken_prompts(
    rows: list[Record], folder: Path, path: Path, findings: Findings
) -> tuple[Path, list[Record]]:
    """The voice's folder, and its rows without those that are listed twice or never recorded."""
    folders = {file.parent for file in audio_under(folder)}
    tops = {each.resolve(): each for each in folders if folders.isdisjoint(each.parents)}
    if len(tops) > 1:
        names = ", ".join(sorted(each.name for each in tops.values()))
        raise InputError(f"several voices ({names}): set data.root to one of them", folder)
    voice = next(iter(tops.values()), folder)
    recorded = {x.relative_to(voice).with_suffix("").as_posix().lower() for x in audio_under(voice)}
    counts = Counter(row["audio"].lower() for _, row in rows)
    findings.note_all("left out, having no audio", sorted(counts.keys() - recorded), path)
    findings.note_all("left out, being listed twice", [x for x in counts if counts[x] > 1], path)
    return voice, [
        (line, row | {"text": REMARK.sub(" ", row["text"]), "speaker": voice.name})
        for line, row in rows
        if row["audio"].lower() in recorded and counts[row["audio"].lower()] == 1
    ]
