"""Recordings with a transcript beside each, in a folder for each speaker."""

import math
from collections.abc import Sequence
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.ledger import written_by_us
from sgmm.base.text import fields
from sgmm.corpus.formats.cues import Cue
from sgmm.corpus.formats.transcripts import read_cues
from sgmm.corpus.layouts.base import Request, is_audio, name_token
from sgmm.corpus.types import Utterance
from sgmm.language.languages import CODE, base_language

# Of several, the first is read: a .lab is the one prepared for recognition.
SUFFIXES = (".lab", ".txt", ".textgrid", ".srt", ".vtt")


def transcripts_beside(files: Sequence[Path]) -> dict[Path, list[Path]]:
    """Each recording's transcripts, best first: a.txt, then A.txt, a.wav.txt and a.en.srt."""
    exact: dict[tuple[Path, str], list[Path]] = {}
    for file in filter(is_audio, files):
        exact.setdefault((file.parent, name_token(file.stem)), []).append(file)
    folded = {(folder, stem.casefold()): each for (folder, stem), each in exact.items()}
    ranked = []
    for file in (file for file in files if file.suffix.lower() in SUFFIXES):
        kind, inner = SUFFIXES.index(file.suffix.lower()), Path(file.stem)
        names = [(exact, stem := name_token(file.stem)), (folded, stem.casefold())]
        if is_audio(inner) or SUFFIXES[kind] in (".srt", ".vtt") and _language_of(file):
            names.append((folded, name_token(inner.stem).casefold()))
        matches = [index.get((file.parent, name), []) for index, name in names]
        ranked += [(rank, kind, file, each) for rank, each in enumerate(matches) if each][:1]
    found: dict[Path, list[Path]] = {}
    for _, _, file, recordings in sorted(ranked):
        for recording in recordings:
            found.setdefault(recording, []).append(file)
    return found


def _language_of(subtitles: Path) -> str:
    mark = Path(subtitles.stem).suffix[1:].lower()
    return base_language(mark) if CODE.fullmatch(mark) else ""


def read_sidecars(
    folder: Path, files: Sequence[Path], beside: dict[Path, list[Path]], request: Request
) -> list[Utterance]:
    findings = request.findings
    utterances: list[Utterance] = []
    sources: dict[str, Path] = {}
    passed_over = []
    for file in filter(beside.__contains__, files):
        with findings.guard():
            parts = [name_token(part) for part in (*file.relative_to(folder).parts[:-1], file.stem)]
            if sources.setdefault(key := "-".join(parts), file) != file:
                raise InputError(f"duplicate id {key!r}, also of {sources[key]}", file)
            transcript = _choose_transcript(file, beside[file], request.settings.language)
            passed_over += [other.name for other in beside[file] if other != transcript]
            cues = read_cues(transcript, request.settings.encoding, findings, file)
            utterances += utterances_of(key, parts[0], file, cues)
    paired = {transcript for each in beside.values() for transcript in each}
    unpaired = [file for file in files if file.suffix.lower() in SUFFIXES and file not in paired]
    ours = written_by_us(unpaired)
    names = [file.name for file in unpaired if file not in ours]
    findings.note_all(f"{folder}: text files left out, having no audio", names)
    findings.note_all(f"{folder}: text files left out for another of that name", passed_over)
    loose = [file.name for file in sources.values() if file.parent == folder]
    findings.note_all(f"{folder}: files in no speaker's folder, each its own speaker", loose)
    return utterances


def utterances_of(key: str, owner: str, recording: Path, cues: Sequence[Cue]) -> list[Utterance]:
    """`key` names the recording, and `owner` its folder's speaker."""
    utterances = []
    for number, cue in enumerate(cues, 1):
        speaker = "-".join([owner, *fields(cue.speaker)])
        name, end = (key, None) if cue.end == math.inf else (f"{key}-{number:05}", cue.end)
        stretch = recording, cue.start, end, cue.channel
        utterances.append(
            Utterance(name, speaker, cue.words, *stretch, voice=cue.speaker, tier=cue.tier)
        )
    return utterances


def _choose_transcript(recording: Path, transcripts: list[Path], language: str | None) -> Path:
    """Subtitles in another language than the speech are a translation."""
    if transcripts[0].stem.casefold() in (recording.stem.casefold(), recording.name.casefold()):
        return transcripts[0]
    languages = {_language_of(each): each for each in reversed(transcripts)}
    wanted = base_language(language)
    if wanted in languages:
        return languages[wanted]
    if len(languages) > 1:
        cause = f"subtitles in {', '.join(sorted(languages))}: choose with data.language"
        raise InputError(cause, recording)
    return transcripts[0]
