"""The times of words and phones as CTM, Praat TextGrid, JSON and CSV."""

import csv
import io
import json
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from sgmm.corpus.formats.tiers import textgrid

Intervals = Sequence[Any]  # of a label, a start and an end; and for a phone perhaps its goodness

CSV_HEADER = ("recording", "speaker", "word", "phone", "start", "end", "goodness")


class Voice(NamedTuple):
    """What one speaker says in a recording."""

    words: Intervals
    phones: Intervals | None = None  # None for words that were recognised
    speaker: str = ""
    channel: int | None = None
    tier: int = 0  # the speaker's place in the transcript


class Timed(NamedTuple):
    path: str
    name: str  # for formats that have a field for it
    seconds: float
    voices: Sequence[Voice]


def merge_voices(voices: Iterable[Voice]) -> list[Voice]:
    """A voice for each speaker, from one for each utterance, in the transcript's order.

    Where a speaker's utterances overlap, as subtitles may, the later goes to `NAME (2)`.
    """
    lanes: dict[str, list[Any]] = {}
    for voice in sorted(voices, key=lambda x: (x.tier, x.words[0][1] if x.words else 0)):
        own, words = lanes.setdefault(voice.speaker, []), voice.words
        free = (x for x in own if not x.words or not words or x.words[-1][2] <= words[0][1])
        lane: Any = next(free, None)
        if lane is None:
            name = f"{voice.speaker} ({len(own) + 1})" if own else voice.speaker
            own.append(lane := voice._replace(words=[], phones=[], speaker=name))
        lane.words.extend(words)
        lane.phones.extend(voice.phones or ())
    return [lane for own in lanes.values() for lane in own]


def tiers_of(timed: Timed) -> dict[str, Intervals]:
    """By the names that the Montreal Forced Aligner gives them."""
    tiers = {}
    for voice in timed.voices:
        prefix = f"{voice.speaker} - " if len(timed.voices) > 1 else ""
        tiers[f"{prefix}words"] = voice.words
        if voice.phones is not None:
            tiers[f"{prefix}phones"] = [each[:3] for each in voice.phones]
    return tiers


def to_ctm(timed: Timed, kind: str = "words") -> str:
    """In the order of channels and then of time, as sclite wants it."""

    def number(seconds: float) -> str:
        return f"{seconds:.3f}".removesuffix("0")

    rows = sorted(_in_order(timed, kind), key=lambda pair: pair[0].channel or 0)
    return "".join(
        f"{as_field(timed.name)} {(voice.channel or 0) + 1} {number(start)} {number(end - start)} "
        f"{'_'.join(label.split())}\n"
        for voice, (label, start, end) in rows
    )


def as_field(name: str) -> str:
    """A recording's name as the first field of a line, which a semicolon would make a comment."""
    return "_" * name.lstrip().startswith(";") + ("_".join(name.split()) or "_")


def on_one_line(path: str) -> str:
    """With its tabs and line breaks escaped."""
    return re.sub(r"[\t-\r\x1c-\x1e\x85\u2028\u2029]", lambda x: ascii(x[0])[1:-1], path)


def to_json(timed: Timed) -> str:
    """One line a recording."""
    content: dict[str, Any] = {"path": timed.path, "seconds": timed.seconds}
    has_phones = any(voice.phones is not None for voice in timed.voices)
    for kind in ("words", "phones") if has_phones else ("words",):
        content[kind] = [
            {kind.removesuffix("s"): label, "start": start, "end": end}
            | ({"speaker": voice.speaker} if len(timed.voices) > 1 else {})
            for voice, (label, start, end) in _in_order(timed, kind)
        ]
    return json.dumps(content, ensure_ascii=False) + "\n"


def phone_rows(timed: Timed) -> Iterator[tuple[object, ...]]:
    """Under CSV_HEADER. A phone's name is never changed, even where it looks like a formula."""
    for voice in timed.voices:
        starts = [start for _, start, _ in voice.words]
        for phone, start, *rest in voice.phones or ():
            word = voice.words[bisect_right(starts, start) - 1][0]
            yield *map(as_cell, (timed.path, voice.speaker, word)), phone, start, *rest


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def as_cell(value: object) -> object:
    """A user's text is marked so that a spreadsheet will not run it as a formula."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def _in_order(timed: Timed, kind: str) -> list[tuple[Voice, tuple[str, float, float]]]:
    found = [(voice, each[:3]) for voice in timed.voices for each in getattr(voice, kind) or ()]
    return sorted(found, key=lambda pair: pair[1][1])


FORMATS: dict[str, tuple[str, Callable[[Timed], str]]] = {
    "ctm": (".ctm", to_ctm),
    "phone-ctm": (".phones.ctm", lambda timed: to_ctm(timed, "phones")),
    "json": (".json", to_json),
    "textgrid": (".TextGrid", lambda timed: textgrid(tiers_of(timed), timed.seconds)),
    "csv": (".csv", lambda timed: csv_text([CSV_HEADER, *phone_rows(timed)])),
}
