"""SRT and WebVTT subtitles."""

import html
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import Line
from sgmm.corpus.formats.captions import spoken_turns
from sgmm.corpus.formats.cues import Cue

TIME = r"(?:(\d{1,3}):)?(\d{1,2}):(\d{1,2})(?:[.,](\d{1,6})|(?<=:\d\d:\d\d):(\d{3}))?"
TIMING = re.compile(rf"{TIME}\s*(?:[-–—]{{1,3}}\s?>|→|,(?=\d+:))\s*{TIME}(?:\s.*)?")
BROKEN_TIMING = re.compile(r".*-->|\d+:\d+[:.,][\d.,]+\W+\d+:\d")
INNER_TIME = re.compile(r"<\d+:\d[\d:.]*>")
MARKUP = re.compile(
    # Ruby text is a reading of the words beside it, and its end tag may be left out.
    r"<r[tp](?:[\s.][^>]*)?>.*?(?:</r[tp]>|(?=</ruby>|<r[btp]\b)|$)"
    r"|</?(?:[biucs]|font|lang|ruby|rb|span|em|strong)(?:[\s.][^>]*)?>|</v>|<v(?:\.[^\s>]*)?>"
    rf"|\{{\\[^}}]*\}}|\{{/?[biu]\}}|{INNER_TIME.pattern}",
    re.IGNORECASE,
)
LINE_BREAK = re.compile(r"(?i:<br\s*/?>)|\\N")
HEIGHT = re.compile(r"\bline:(-?\d+(?:\.\d+)?)")
VTT_BLOCK = re.compile(r"(?:NOTE|STYLE|REGION)(?:\s|$)")

SAME_TIME = 0.05  # seconds between the starts of cues that are shown together
SCROLLING = 0.5  # seconds by which a cue outlasts the start of the next


class _Block(NamedTuple):
    """A cue as it is shown."""

    start: float
    end: float
    height: float  # from the top
    lines: list[str]


def are_subtitles(lines: Sequence[Line]) -> bool:
    return any(TIMING.fullmatch(line) for _, line in lines)


def parse_subtitles(lines: Sequence[Line], path: Path, findings: Findings) -> list[Cue]:
    """The cues that have words, without markup. Each voice in a cue gives one, with its times."""
    starts = [place for place, (_, line) in enumerate(lines) if TIMING.fullmatch(line)]
    for number, line in lines:
        if BROKEN_TIMING.match(line) and not TIMING.fullmatch(line):
            cause = "expected times such as 00:00:01,000 --> 00:00:02,500"
            raise InputError(f"{cause}, not {line!r}", path, number)
    is_vtt = any(line.upper().startswith("WEBVTT") for _, line in lines[: min(starts, default=1)])
    if not starts:
        if lines and not is_vtt:
            raise InputError("not subtitles: no line gives a cue's times", path)
        return []
    is_numbered = starts[0] > 0 and lines[starts[0] - 1][1].isdecimal()
    if not is_vtt and starts[0] > is_numbered:
        findings.note("the text above the first cue is left out", path)
    # Some editors put a blank line after every line.
    spacing = min((b[0] - a[0] for a, b in pairwise(lines)), default=1)
    is_rolling = any(INNER_TIME.search(line) for _, line in lines)
    blocks, shown = [], list[str]()
    for start, stop in pairwise([*starts, len(lines)]):
        texts = _cue_lines(lines[start : stop + 1], stop < len(lines), is_numbered, is_vtt, spacing)
        texts = [" ".join(MARKUP.sub("", text).split()) for text in texts]
        plain = [html.unescape(text).split() for text in texts]
        # Automatic captions show each line again above the next.
        fresh = texts[1:] if is_rolling and plain[:1] == [shown] else texts
        shown = plain[-1] if texts else shown
        height = HEIGHT.search(lines[start][1])
        fresh = [part.strip() for text in fresh for part in LINE_BREAK.split(text)]
        blocks.append(_Block(*_times(lines[start], path), float(height[1]) if height else 0, fresh))
    blocks = _shown_together(blocks)
    spoken = spoken_turns([block.lines for block in blocks], path, findings)
    # Scrolling captions stay on show while the next is spoken.
    overlaps = sum(a.end > b.start + SCROLLING for a, b in pairwise(blocks))
    if 2 * overlaps > max(len(blocks), 4) and not any(name for each in spoken for name, _ in each):
        ends = [*(min(a.end, b.start) for a, b in pairwise(blocks)), blocks[-1].end]
        blocks = [block._replace(end=end) for block, end in zip(blocks, ends, strict=True)]
        findings.note("most cues overlap, so each is ended where the next starts", path)
    return [
        Cue(block.start, block.end, words, speaker)
        for block, turns in zip(blocks, spoken, strict=True)
        for speaker, words in turns
    ]


def _shown_together(blocks: list[_Block]) -> list[_Block]:
    """Cues that start together are the lines of one, from the top down."""
    groups: list[list[_Block]] = []
    for block in sorted((each for each in blocks if any(each.lines)), key=lambda each: each.start):
        if not groups or block.start - groups[-1][0].start > SAME_TIME:
            groups.append([])
        if all(block.lines != other.lines for other in groups[-1]):  # or else it is a shadow
            groups[-1].append(block)
    return [
        group[0]._replace(
            end=max(each.end for each in group),
            lines=[line for each in sorted(group, key=lambda x: x.height) for line in each.lines],
        )
        for group in groups
    ]


def _cue_lines(
    lines: Sequence[Line], has_next: bool, is_numbered: bool, is_vtt: bool, spacing: int
) -> list[str]:
    """The text of a cue, from its times up to and including those of the next cue."""
    opens = [b[0] - a[0] > spacing for a, b in pairwise(lines)]  # whether a blank line precedes
    texts = [line for _, line in lines[1 : len(lines) - has_next]]
    if has_next and texts:
        is_name = opens[-2] and not opens[-1] and (is_vtt or texts[-1].isdecimal())
        # Digits that end a block of text are spoken. Others are the next cue's number.
        ends_text = opens[-1] and (not opens[-2] or len(texts) == 1)
        if is_name or is_numbered and texts[-1].isdecimal() and not ends_text:
            texts.pop()
    for place, text in enumerate(texts):
        if is_vtt and VTT_BLOCK.match(text) and (opens[place] or place and not any(opens)):
            return texts[:place]
    return texts


def _times(timing: Line, path: Path) -> tuple[float, float]:
    def seconds(hours: str, minutes: str, whole: str, *fraction: str) -> float:
        return 3600 * int(hours or 0) + 60 * int(minutes) + float(f"{whole}.{''.join(fraction)}")

    (parts,) = TIMING.findall(timing[1])
    start, end = seconds(*parts[:5]), seconds(*parts[5:])
    if end < start:
        raise InputError(f"a cue cannot run from {start:g} to {end:g} seconds", path, timing[0])
    return start, end
