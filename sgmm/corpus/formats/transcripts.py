"""The transcript of one recording: plain text, timed labels, subtitles or a TextGrid."""

import re
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import Line, fields, numbered_lines, parse_number
from sgmm.corpus.formats.cues import Cue
from sgmm.corpus.formats.praat_files import HEADER
from sgmm.corpus.formats.speakers import in_turns, with_channels
from sgmm.corpus.formats.subtitles import are_subtitles, parse_subtitles
from sgmm.corpus.formats.textgrid import (
    PAUSES,
    check_are_speakers,
    speech_in,
    text_or_binary,
    tiers_in,
)

# TIMIT's samples, HTK's units of 100 ns, or Audacity's seconds.
LABEL = re.compile(
    r"(\d{1,18}(?:[.,]\d+)?)(?:\s*;\s*|\s+)(\d{1,18}(?:[.,]\d+)?)(?:\s*;\s*|\s+|$)(.*)"
    r"|(\d{1,18}(?:\.\d+)?),\s*(\d{1,18}(?:\.\d+)?),(.*)"
)
SCORE = re.compile(r"(?<=\S)\s+-\d+\.\d+$")  # which HVite adds to a label


def read_cues(
    path: Path,
    encoding: str | None = None,
    findings: Findings | None = None,
    recording: Path | None = None,
) -> list[Cue]:
    """The timed parts of subtitles or a TextGrid. Any other text is one cue that never ends.

    Given the `recording`, speakers get their own channels, and voices in one cue their own times.
    """
    findings, suffix = findings or Findings(), path.suffix.lower()

    def on_channels(cues: list[Cue]) -> list[Cue]:
        return with_channels(cues, recording, findings) if recording else cues

    content = text_or_binary(path, encoding, findings)
    if isinstance(content, bytes) or suffix == ".textgrid" or HEADER.search(content):
        cues = on_channels(speech_in(tiers_in(content, path), path, findings))
        check_are_speakers(cues, path)
        return cues
    lines = list(numbered_lines(content))
    if suffix in (".srt", ".vtt") or are_subtitles(lines):
        cues = on_channels(parse_subtitles(lines, path, findings))
        return in_turns(cues, recording, findings) if recording else cues
    return [Cue(0.0, float("inf"), tuple(fields(" ".join(_without_times(lines, path, findings)))))]


def _without_times(lines: Sequence[Line], path: Path, findings: Findings) -> list[str]:
    """The labels of lines of `START END LABEL`; any other lines as they are."""
    labels = {
        number: [part for part in match.groups() if part is not None]
        for number, line in lines
        if (match := LABEL.fullmatch(line))
    }
    if 2 * len(labels) < len(lines) or not _are_times(list(labels.values())):
        return [line for _, line in lines]
    body = list(dropwhile(lambda line: line[0] not in labels, lines))
    if len(body) < len(lines):
        findings.note("the text above the first label is left out", path)
    for number, line in body:
        if number not in labels and line != ".":  # which ends the labels in HTK
            raise InputError("expected START END LABEL, as on the other lines", path, number)
    texts = [SCORE.sub("", text) for *_, text in labels.values()]
    return [text for text in texts if text.lower() not in PAUSES]


def _are_times(labels: list[list[str]]) -> bool:
    """A sentence may start with two numbers too, but they are small, and whole."""
    spans = [(parse_number(start) or 0.0, parse_number(end) or 0.0) for start, end, _ in labels]
    if not spans or any(end < start for start, end in spans):
        return False
    if all(not start.isdecimal() or not end.isdecimal() for start, end, _ in labels[1:] or labels):
        return len(labels) > 1 or len(labels[0][1].partition(".")[2]) > 2
    is_chain = len(spans) > 1 and all(a[1] == b[0] for a, b in pairwise(spans))
    return spans[-1][1] >= (1000 if spans[0][0] == 0 or is_chain else 5000)
