"""Audio files with a .txt or .lab beside each, in a folder for each speaker."""

import os
import re
from dataclasses import replace
from pathlib import Path

from sgmm.corpus.formats.text import fields
from sgmm.corpus.layouts.base import AUDIO_SUFFIXES, Layout, Request, files_under, folder_at
from sgmm.corpus.layouts.kaldi import read_genders
from sgmm.corpus.types import Utterance
from sgmm.errors import InputError

TRANSCRIPT_SUFFIXES = (".lab", ".txt")  # of a pair, the .lab is the one prepared for recognition
TIMED_LINE = re.compile(r"\d+\s+\d{4,}\s+(.+)")  # TIMIT's samples, or HTK's units of 100 ns


def read_folders(request: Request) -> Layout:
    folders = request.set_folders()
    if "train" not in folders and not (request.test_only and "test" in folders):
        if not request.settings.root:
            key = "test" if request.test_only else "train"
            raise InputError(f"data=folder needs data.root or data.{key}, a folder of audio")
        root = folder_at("root", request.settings.root)
        named = replace(request, test_only=False).set_folders()
        folders["train"] = named.get("train", root)
    layout = Layout({})
    for name, folder in folders.items():
        inner = [other for other in folders.values() if folder in other.parents]
        layout.sets[name] = _read_folder(folder, inner, request)
        layout.genders |= read_genders(folder, request)
    sources = {(each.id, each.source) for found in layout.sets.values() for each in found}
    if len(dict(sources)) < len(sources):  # train/1.wav is not test/1.wav
        for name, found in layout.sets.items():
            layout.sets[name] = [replace(each, id=f"{name}-{each.id}") for each in found]
    return layout


def _read_folder(folder: Path, other_sets: list[Path], request: Request) -> list[Utterance]:
    findings = request.findings
    files = [f for f in files_under(folder) if not any(map(f.is_relative_to, other_sets))]
    transcripts = {
        _pairing_key(file): file
        for suffix in reversed(TRANSCRIPT_SUFFIXES)
        for file in files
        if file.suffix.lower() == suffix
    }
    audio = [file for file in files if file.suffix.lower() in AUDIO_SUFFIXES]
    utterances: dict[str, Utterance] = {}
    for file in audio:
        with findings.guard():
            parts = [_token(part) for part in (*file.relative_to(folder).parts[:-1], file.stem)]
            key = "-".join(parts)
            if key in utterances:
                raise InputError(f"duplicate id {key!r}, also of {utterances[key].source}", file)
            if _pairing_key(file) not in transcripts:
                raise InputError(f"no transcript: expected {file.stem}.txt or .lab beside it", file)
            words = _read_transcript(transcripts[_pairing_key(file)], request)
            utterances[key] = Utterance(key, parts[0], words, file)
    paired = set(map(_pairing_key, audio))
    unpaired = [file.name for key, file in transcripts.items() if key not in paired]
    findings.note_all(f"{folder}: text files left out, having no audio", unpaired)
    loose = [file.name for file in audio if file.parent == folder]
    findings.note_all(f"{folder}: files in no speaker's folder, each its own speaker", loose)
    return list(utterances.values())


def _token(name: str) -> str:
    """A file's name as one field of valid Unicode."""
    return "_".join(fields(os.fsencode(name).decode(errors="backslashreplace"))) or "_"


def _pairing_key(file: Path) -> tuple[Path, str]:
    return file.parent, _token(file.stem)


def _read_transcript(path: Path, request: Request) -> tuple[str, ...]:
    lines = [line for _, line in request.lines(path)]
    timed = [match[1] for match in map(TIMED_LINE.fullmatch, lines) if match]
    if lines and len(timed) == len(lines) and fields(lines[0])[0] == "0":
        lines = timed
    return tuple(fields(" ".join(lines)))
