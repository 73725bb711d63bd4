"""Recordings that a table lists: Common Voice, Hugging Face, NeMo, or any list of names."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.ledger import written_by_us
from sgmm.base.text import fields
from sgmm.corpus.formats.columns import channel_numbers, span_in
from sgmm.corpus.formats.cues import Cue
from sgmm.corpus.formats.speakers import with_channels
from sgmm.corpus.formats.tables import NAME_COLUMNS, Record, read_table
from sgmm.corpus.layouts import asterisk, base
from sgmm.corpus.layouts.base import SET_NAMES, Layout, Request, entries_of, name_token
from sgmm.corpus.types import Utterance

TABLE = re.compile(r"(.+)\.(csv|tsv|jsonl?|ndjson)(\.gz)?", re.IGNORECASE)
LIST = re.compile(r"(transcripts?|transcriptions?|prompts|text)(\.txt)?(\.gz)?", re.IGNORECASE)
WHOLE = ("metadata", "validated", "manifest")  # the names of a table of all the recordings
AUDIO_FOLDERS = ("", "clips", "wavs", "wav", "audio")

# Each recording's rows, by their start, end and channel.
Stretches = dict[Path, dict[tuple[float, float | None, int | None], Record]]


def tables_by_set(root: Path, names: Iterable[str]) -> dict[str, Path]:
    """The tables of a folder that are named for a set, as train.tsv or dev_manifest.json."""
    stems, chosen = _tables_among(entries_of(root)), {}
    for name in names:
        paths = [x for x in stems if name in map(SET_NAMES.get, re.split(r"[\W_]", stems[x]))]
        if paths := [path for path in paths if stems[path].split(".")[0] in SET_NAMES] or paths:
            chosen[name] = _only(paths, f"data.{name}")
    return chosen


def tables_for(folder: Path, files: Sequence[Path]) -> list[Path]:
    """The tables that describe the recordings of a folder, which holds `files`."""
    tables = _tables_among(entries_of(folder))
    below = [
        x for x, stem in _tables_among(files).items() if stem == "metadata" and x not in tables
    ]
    for candidates in (
        *([path for path, stem in tables.items() if stem == name] for name in WHOLE),
        [] if below else list(tables),
        [path for path in entries_of(folder) if LIST.fullmatch(path.name) and path.is_file()],
        asterisk.prompt_lists(folder, files),
    ):
        if candidates:
            return [_only(candidates, "data.transcripts")]
    return below


def _tables_among(paths: Iterable[Path]) -> dict[Path, str]:
    """Each with its stem. None that we wrote is a corpus's, even after a spreadsheet saved it."""
    stems = {
        x: found[1].lower() for x in paths if (found := TABLE.fullmatch(x.name)) and x.is_file()
    }
    ours = written_by_us(stems)
    return {path: stem for path, stem in stems.items() if path not in ours}


def _only(paths: list[Path], key: str) -> Path:
    if len(paths) > 1:
        names = ", ".join(path.name for path in paths[:5])
        raise InputError(f"several tables ({names}): choose one with {key}", paths[0].parent)
    return paths[0]


class Recordings:
    """Finds the file that a table means, which it may name without its folder or suffix."""

    def __init__(self, table: Path, folder: Path) -> None:
        tops, self.folder = dict.fromkeys([table.parent, folder]), folder
        self.bases = [top / name for top in tops for name in AUDIO_FOLDERS if (top / name).is_dir()]

    def find(self, written: str) -> Path | None:
        for folder in self.bases:
            if os.path.isfile(path := os.path.normpath(folder / base.system_name(written))):
                return Path(path)
        is_path = re.search(r"[./\\]", written)  # A bare name means no file outside the corpus.
        if is_path and os.path.isfile(located := base.locate(written, self.bases[0])):
            return located
        parts = PurePosixPath(name_token(written.replace("\\", "/")).casefold()).parts
        # A path from another machine still ends as ours does.
        for first in range(len(parts) if re.match(r"[/\\]|\w:", written) else 1):
            if found := self._by_ending.get(parts[first:]):
                if len(found) > 1 and len(found[0].parts) == len(found[1].parts):
                    raise InputError(f"{written!r} may be {found[0]} or {found[1]}")
                return found[0]
        return None

    @cached_property
    def _by_ending(self) -> dict[tuple[str, ...], list[Path]]:
        index: dict[tuple[str, ...], list[Path]] = {}
        for path in sorted(base.audio_under(self.folder), key=lambda path: len(path.parts)):
            for named in (path, path.with_suffix("")):
                parts = tuple(
                    name_token(x).casefold() for x in named.relative_to(self.folder).parts
                )
                for first in range(len(parts)):
                    index.setdefault(parts[first:], []).append(path)
        return index


def read_tables(tables: Iterable[Path], folder: Path, request: Request) -> Layout:
    """The rows of tables by the set that they name; under "" where they name none."""
    layout, findings = Layout({}), request.findings
    for table in tables:
        rows = read_table(table, request.settings.encoding, findings)
        recordings = Recordings(table, folder)
        if asterisk.PROMPT_LIST.fullmatch(table.name):
            voice, rows = asterisk.spoken_prompts(rows, folder, table, findings)
            recordings = Recordings(voice / table.name, voice)
        blank = [f"line {line}" for line, row in rows if not fields(row.get("text", ""))]
        findings.note_all("rows left out, having no words", blank, table)
        rows = [(line, row) for line, row in rows if fields(row.get("text", ""))]
        _add_utterances(layout, _stretches(rows, recordings, table, findings), table, findings)
        splits = {row.get("split", "").lower() for _, row in rows} - {"", *SET_NAMES}
        if splits and layout.sets.keys() - {""}:
            cause = f"a row's set is {min(splits)!r}, not train, dev or test"
            findings.refuse(InputError(cause, table))
    return layout


def _stretches(
    rows: list[Record], recordings: Recordings, table: Path, findings: Findings
) -> Stretches:
    if (channels := channel_numbers([row.get("channel", "") for _, row in rows])) is None:
        findings.note("'channel' is left out, not being numbers, or A and B", table)
    elif channels.get("1") == 0:
        findings.note("channel 1 is taken for the first, as no row has 0", table)
    found: Stretches = {}
    has_starts = any(row.get("start") for _, row in rows)
    for line, row in rows:
        with findings.guard(table, line):
            if has_starts and row.get("start") == "" and (row.get("end") or row.get("duration")):
                raise InputError("the segment has no start, and others have")
            if not (path := recordings.find(written := row.get("audio", ""))):
                # A header whose names are unknown is taken for a row.
                hint = f"; if this is a header, {NAME_COLUMNS}" if line == rows[0][0] else ""
                raise InputError(f"no audio for {written!r}{hint}")
            stretch = *span_in(row, path), (channels or {}).get(row.get("channel", ""))
            first, own = found.setdefault(path, {}).setdefault(stretch, (line, row))
            if own is not row:
                raise InputError(f"{written!r} is listed already, on line {first}")
    return found


def _add_utterances(layout: Layout, found: Stretches, table: Path, findings: Findings) -> None:
    common = Path(os.path.commonpath([path.parent for path in found] or [table.parent]))
    stems = Counter(path.with_suffix("") for path, own in found.items() for _ in own)
    unnamed = []
    for path, own in found.items():
        parts = [name_token(part) for part in path.with_suffix("").relative_to(common).parts]
        cues, starts = [], Counter(start for start, _, _ in own)
        for (start, end, channel), (_, row) in own.items():
            usual = parts[0] if channel is None or parts[1:] else f"{parts[0]}-{channel}"
            speaker = "_".join(fields(row.get("speaker", ""))) or usual
            cues.append(Cue(start, end or math.inf, (*fields(row["text"]),), speaker, channel))
        if all(cue.channel is None for cue in cues):  # Each speaker may still have their own.
            with findings.guard():
                cues = with_channels(cues, path, findings)
        for cue, ((start, end, _), (line, row)) in zip(cues, own.items(), strict=True):
            key = "-".join(parts) + f"-{start * 1000:08.0f}" * (stems[path.with_suffix("")] > 1)
            key += f"-{line}" * (starts[start] > 1)
            unnamed += [] if fields(row.get("speaker", "")) else [key]
            utterances = layout.sets.setdefault(SET_NAMES.get(row.get("split", "").lower(), ""), [])
            utterances.append(Utterance(key, cue.speaker, cue.words, path, start, end, cue.channel))
            if gender := base.GENDERS.get(row.get("gender", "").lower().partition("_")[0]):
                layout.genders[cue.speaker] = gender
    what = "no speaker is named, so it is the recording's folder, or else the recording"
    findings.note_all(what, unnamed, table)
