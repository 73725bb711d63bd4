"""What every timed transcript is read as."""

from typing import NamedTuple


class Cue(NamedTuple):
    """Words with their stretch of a recording, in seconds."""

    start: float
    end: float
    words: tuple[str, ...]
    speaker: str = ""
    channel: int | None = None  # the speaker's own, counted from 0
    tier: int = 0  # the place of the speaker's in a TextGrid
