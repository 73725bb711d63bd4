"""Kaldi data folders: text, with wav.scp or feats.scp; optional segments, utt2spk, spk2gender."""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sgmm.base.errors import InputError
from sgmm.base.text import fields, parse_number
from sgmm.corpus.formats.audio import MAX_CHANNELS
from sgmm.corpus.layouts.base import GENDERS, Layout, Request, locate, system_name
from sgmm.corpus.types import ArchivedAudio, FeatureEntry, Pipe, Source, Utterance

RANGE = r"\s*(?:(\d{1,18}):(\d{1,18})|:)?\s*"
FEATURE_ENTRY = re.compile(rf"(.+?)(?::(\d{{1,18}}))?(?:\[{RANGE}(?:,{RANGE})?\])?")
CHANNELS = {str(number): number for number in range(MAX_CHANNELS)} | {"A": 0, "B": 1}

Stretch = tuple[Source, float, float | None, int | None]  # with its start, end and channel


def read_kaldi(request: Request) -> Layout:
    folders = request.places(request.sets)
    if request.needed not in folders:
        raise InputError(f"data=kaldi needs data.{request.needed}, a folder with text and wav.scp")
    layout = Layout({name: [] for name in folders})
    for name, folder in folders.items():
        with request.findings.guard():
            layout.sets[name] = read_kaldi_folder(folder, request)
            layout.genders |= read_genders(folder, request)
    return layout


def read_genders(folder: Path, request: Request) -> dict[str, str]:
    """The folder's spk2gender, if it has one."""
    rows = request.table(path) if (path := folder / "spk2gender").exists() else {}
    stated = {key: "".join(fields(rest)).lower() for key, (_, rest) in rows.items()}
    others = [speaker for speaker, gender in stated.items() if gender not in GENDERS]
    request.findings.note_all("speakers neither m nor f", others, path)
    return {speaker: GENDERS[gender] for speaker, gender in stated.items() if gender in GENDERS}


def read_kaldi_folder(folder: Path, request: Request) -> list[Utterance]:
    findings, texts = request.findings, request.table(folder / "text")

    def has(name: str) -> bool:
        return (folder / name).exists()

    def parsed(name: str, parse: Callable[[str], Any]) -> dict[str, Any]:
        """Each id's value; None for a line whose problem has been collected."""
        values = dict.fromkeys(rows := request.table(folder / name))
        for key, (line, rest) in rows.items():
            with findings.guard(folder / name, line):
                if not fields(rest):
                    raise InputError(f"nothing follows the id {key!r}")
                values[key] = parse(rest)
        return values

    if request.settings.use_features or has("feats.scp") and not has("wav.scp"):
        sources = parsed(table := "feats.scp", lambda rest: _feature_entry(rest, folder))
    else:
        sources = parsed(table := "wav.scp", lambda rest: _audio_source(rest, folder, request))
    stretches = {key: source and (source,) for key, source in sources.items()}
    if table == "wav.scp" and has("segments"):
        stretches = parsed(table := "segments", lambda rest: _segment(rest, sources))
    speakers = parsed("utt2spk", _speaker) if has("utt2spk") else {key: key for key in texts}
    if not has("utt2spk"):
        findings.note("no utt2spk, so each utterance is its own speaker", folder)
    utterances = []
    for key, (line, text) in texts.items():
        if key not in stretches or key not in speakers:
            lacking = table if key not in stretches else "utt2spk"
            findings.refuse(InputError(f"{key!r} is not in {lacking}", folder / "text", line))
        elif stretches[key] and speakers[key]:
            utterances.append(Utterance(key, speakers[key], (*fields(text),), *stretches[key]))
    unused = sorted(stretches.keys() - texts.keys())
    findings.note_all("left out, having no line in text", unused, folder / table)
    return utterances


def _speaker(rest: str) -> str:
    if len(fields(rest)) != 1:
        raise InputError(f"expected one speaker after the id, not {rest!r}")
    return fields(rest)[0]


def _audio_source(rest: str, folder: Path, request: Request) -> Source:
    if not rest.endswith("|"):
        path, inside = locate(rest, folder), re.fullmatch(r"(.+):(\d{1,18})", rest)
        if inside and not os.path.exists(path):
            return ArchivedAudio(locate(inside[1], folder), int(inside[2]))
        return path
    if not request.settings.allow_pipes:
        raise InputError("this line runs a command; if you trust it, set data.allow_pipes=true")
    return Pipe(system_name(rest[:-1].strip()))


def _feature_entry(rest: str, folder: Path) -> FeatureEntry:
    match = FEATURE_ENTRY.fullmatch(rest)
    if not match or rest.endswith("|") or match[1].endswith("]"):
        raise InputError("expected FILE:OFFSET, and at most a range such as [0:99]; no commands")
    rows, columns = ((int(match[n]), int(match[n + 1])) if match[n] else None for n in (3, 5))
    return FeatureEntry(locate(match[1], folder), int(match[2] or 0), rows, columns)


def _segment(rest: str, sources: dict[str, Source | None]) -> Stretch | None:
    recording, *times = fields(rest)
    start, end = map(parse_number, times[:2]) if len(times) in (2, 3) else (None, None)
    channel = CHANNELS.get(times[2].upper(), -1) if len(times) == 3 else None
    if start is None or end is None or channel == -1:
        cause = "with times in seconds, and a channel from 0, or A or B"
        raise InputError(f"expected UTTERANCE RECORDING START END [CHANNEL], {cause}")
    if not (0 <= start < math.inf and (end == -1 or start <= end < math.inf)):
        raise InputError(f"a segment cannot run from {times[0]} to {times[1]} seconds")
    if recording not in sources:
        raise InputError(f"the recording {recording!r} is not in wav.scp")
    source = sources[recording]
    return (source, start, None if end == -1 else end, channel) if source else None
