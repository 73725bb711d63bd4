"""Word times as CTM, Praat TextGrid and JSON."""

import json
from collections.abc import Sequence
from pathlib import Path

Words = Sequence[tuple[str, float, float]]  # word, start, end


def as_ctm(path: str, seconds: float, words: Words) -> str:
    name = "_".join(Path(path).stem.split())  # Fields are parted by spaces.
    return "".join(f"{name} 1 {start:.2f} {end - start:.2f} {word}\n" for word, start, end in words)


def as_json(path: str, seconds: float, words: Words) -> str:
    """One line a recording."""
    rows = [{"word": word, "start": start, "end": end} for word, start, end in words]
    return json.dumps({"path": path, "seconds": seconds, "words": rows}, ensure_ascii=False) + "\n"


def as_textgrid(path: str, seconds: float, words: Words) -> str:
    """One interval tier, in which pauses are empty intervals."""
    intervals, reached = [], 0.0
    for word, start, end in words:
        if start > reached:
            intervals.append(("", reached, start))
        intervals.append((word.replace('"', '""'), start, end))
        reached = end
    if seconds > reached or not intervals:
        intervals.append(("", reached, seconds))
    span = ["xmin = 0", f"xmax = {intervals[-1][2]}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span]
    lines += ["tiers? <exists>", "size = 1", "item []:", "    item [1]:"]
    tier = [
        'class = "IntervalTier"',
        'name = "words"',
        *span,
        f"intervals: size = {len(intervals)}",
    ]
    for number, (text, start, end) in enumerate(intervals, 1):
        tier += [
            f"intervals [{number}]:",
            f"    xmin = {start}",
            f"    xmax = {end}",
            f'    text = "{text}"',
        ]
    return "\n".join([*lines, *(" " * 8 + line for line in tier), ""])


FORMATS = {
    "ctm": (".ctm", as_ctm),
    "json": (".json", as_json),
    "textgrid": (".TextGrid", as_textgrid),
}
