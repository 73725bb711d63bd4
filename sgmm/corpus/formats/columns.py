"""What the columns of a table of recordings mean, and the units of its times."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from sgmm.base.cells import column_name
from sgmm.base.errors import InputError
from sgmm.base.text import parse_number
from sgmm.corpus.formats.audio import audio_format

# The names of each column, as `column_name` gives them. Of several, the first is read.
COLUMNS = {
    "audio": "audiofilepath filename audiopath audiofile audiofilename wavfilename wavpath wavfile"
    " path filepath audio wav file recording clip id name",
    "text": "text sentence transcription transcript normalizedtext normalizedtranscription words"
    " wrd",
    "speaker": "speaker speakerid clientid spkid spk speakername speakerlabel talker participant",
    "gender": "gender sex",
    "split": "split set subset",
    "channel": "channel channelid chan",
}
# The same for times. A name may also say what it is the time of, and in which unit.
TIMES = {
    "start": "offset start begin beginning beg onset from tmin xmin t0 stime",
    "end": "end ending stop finish until to tmax xmax etime",
    "duration": "duration dur length",
}
SECONDS_IN = {
    "s": (1.0, "s sec secs second seconds ss ssms ssmsec"),
    "ms": (1e-3, "ms msec msecs milli millis millisec millisecs millisecond milliseconds"),
    "us": (1e-6, "us μs usec microsecond microseconds"),
    "cs": (1e-2, "cs centisecond centiseconds"),
    "min": (60.0, "m min mins minute minutes"),
    "h": (3600.0, "h hr hrs hour hours"),
}
UNITS = {name: unit for unit, (_, names) in SECONDS_IN.items() for name in names.split()}
UNITS |= dict.fromkeys(["sample", "samples", "samp", "sampleindex"], "samples")
UNITS |= dict.fromkeys(["frame", "frames"], "frames")
TIME_NAME = re.compile(
    r"(?:segment|seg|utterance|utt|clip|audio|speech|turn|cue)?(?:time(?:stamp)?|ts?)??"
    rf"(?P<first>sample|frame)?(?P<name>{'|'.join(' '.join(TIMES.values()).split())})(?:offset)?"
    rf"(?:time(?:stamp|code)?|ts|t|at|pos|position)?(?:(?:in)?(?P<unit>{'|'.join(UNITS)}))??"
    r"(?:h*m+ss(?:ms|s+|m+|f+)?|minsec)?"  # as in hh:mm:ss.ms
)
AMOUNT = re.compile(r"\s*([\d.,]+(?:e[-+]?\d+)?)\s*([^\W\d_]+)")
SMALL_UNIT = re.compile(r"^[\d.,\s]+(?:ms|us|samples)$")
CHANNELS = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}


@lru_cache
def column_places(names: tuple[str, ...]) -> dict[str, int]:
    """Where each column is that a header has, by the keys of COLUMNS and TIMES."""
    plain = [column_name(name) for name in names]
    times = [found["name"] if (found := TIME_NAME.fullmatch(name)) else "" for name in plain]
    if "onset" in times:  # whose offset is its end
        times = ["end" if name == "offset" else name for name in times]
    if not {"from", "to"} <= {*times}:  # Alone, either is more likely a place or a person.
        times = ["" if name in ("from", "to") else name for name in times]
    # Of two columns of one time, one in frames says less.
    order = sorted(range(len(names)), key=lambda place: _time_unit(names[place]) == "frames")
    return {
        column: place
        for known, own in ((COLUMNS, plain), (TIMES, times))
        for column, usual in known.items()
        for name in reversed(usual.split())
        for place in reversed(order)
        if own[place] == name
    }


@lru_cache
def _time_unit(name: str) -> str:
    """The unit that a column's name gives, if any."""
    found = TIME_NAME.fullmatch(column_name(name))
    return UNITS.get(found["unit"] or found["first"], "") if found else ""


def named_cells(names: tuple[str, ...], cells: list[str] | dict[int, str]) -> dict[str, str]:
    """A row by the keys of COLUMNS and TIMES. A bare number takes the unit of its column."""
    row = {}
    for key, place in column_places(names).items():
        unit = _time_unit(names[place])
        is_bare = unit and re.fullmatch(r"\d[\d.,\s]*(?:[eE][-+]?\d+)?|\.\d+", cells[place])
        row[key] = f"{cells[place]} {unit}" if is_bare else cells[place]
    return row


def drop_thousands_marks(rows: Sequence[dict[str, str]]) -> None:
    """3.300 ms is 3300, unless another time of the table shows that mark to be a decimal one."""
    cells = [(row, key) for row in rows for key in TIMES if SMALL_UNIT.search(row.get(key, ""))]
    for mark in (r"\.", ",", r"\s"):
        marked = [(row, key) for row, key in cells if re.search(rf"\d{mark}\d", row[key])]
        if all(re.match(rf"[1-9]\d{{0,2}}({mark}\d{{3}})+(?!\d)", row[key]) for row, key in marked):
            for row, key in marked:
                row[key] = re.sub(rf"{mark}(?=\d)", "", row[key])


def span_in(row: dict[str, str], recording: Path) -> tuple[float, float | None]:
    """A duration with no start is the whole recording's, which is known better from itself."""
    start, end = _seconds(row, "start", recording), _seconds(row, "end", recording)
    if end is None and start is not None and row.get("duration"):
        end = start + (_seconds(row, "duration", recording) or 0.0)
    if end is not None and end < (start or 0):
        raise InputError(f"a segment cannot run from {start:g} to {end:g} seconds")
    return start or 0.0, end


def _seconds(row: dict[str, str], column: str, recording: Path) -> float | None:
    """Those in `90.5`, `1:30.5`, `90500 ms`, `1m30.5s` or `1448000 samples`."""
    if not (cell := row.get(column)):
        return None
    text = unicodedata.normalize("NFKC", cell).casefold().removeprefix("pt").removeprefix("0 days ")
    if (amounts := AMOUNT.findall(text)) and not AMOUNT.sub("", text):
        parts = [(parse_number(number), UNITS.get(unit, "")) for number, unit in amounts]
    else:
        numbers = [parse_number(part) for part in reversed(text.split(":"))]
        parts = list(zip(numbers, ["s", "min", "h", *[""] * len(numbers)], strict=False))
    seconds = 0.0
    for number, unit in parts:
        if number is None or not 0 <= number < math.inf or unit in ("", "frames"):
            forms = "seconds, or as 0:01:30.5, 90500 ms or 8000 samples"
            raise InputError(f"the {column} must be in {forms}, not {cell!r}")
        is_samples = unit == "samples"
        seconds += (
            number / audio_format(recording)[0] if is_samples else number * SECONDS_IN[unit][0]
        )
    return round(seconds, 9)


def channel_numbers(cells: Sequence[str]) -> dict[str, int] | None:
    """What each cell of a column of channels means, counted from 0; None if it is no such column.

    Numbers count from 1, unless there is a 0 among them.
    """
    names = {cell for cell in cells if cell}
    if all(name.lower() in CHANNELS for name in names):
        return {name: CHANNELS[name.lower()] for name in names}
    if not all(re.fullmatch(r"\d\d?(\.0)?", name) for name in names):
        return None
    first = min(1, *(int(float(name)) for name in names))
    return {name: int(float(name)) - first for name in names}
