"""The `data` keys."""

import os
from dataclasses import dataclass
from pathlib import Path

from sgmm.base.settings import Settings, choice, number
from sgmm.language.pronouncing import SOURCES


@dataclass
class DataSettings(Settings):
    """Where a corpus is, and how to read it. These are the `data` keys of the commands.

    Args:
        name: The layout: demo, an4, librispeech, english, kaldi, folder or table.
        root: The folder or table that holds all sets.
        train: A folder or a table; for librispeech, names of subsets joined by "+".
        dev: The same. With none, it is held out of `train`.
        test: The same.
        lexicon: A file of words and their phones.
        lm: A language model in ARPA form.
        encoding: The code page of text files that are not Unicode.
        allow_pipes: Run the commands in a `wav.scp`.
        use_features: Read `feats.scp` even where there is a `wav.scp`.
        dev_fraction: The share of speakers held out for a set that the corpus lacks.
        download: Fetch AN4 or LibriSpeech if it is not found.
        size: Scales the demo.
        transcripts: A table of the recordings' words, if it is not found unaided.
        untranscribed: A folder of recordings for a teacher to label.
        text: A file of more sentences for the language model.
        language: A code such as es. With it, numbers are read and missing pronunciations made.
        pronunciations: Their source: letters, espeak, none, or auto for the best at hand.
        keep_stress: Read AH0 and AH1 as two phones.
        max_unknown: The share of the training words that the lexicon may lack.

    Example:
        >>> DataSettings("folder", root="recordings", language="es").dev_fraction
        0.1
    """

    name: str = "demo"
    root: str | None = None
    train: str | None = None
    dev: str | None = None
    test: str | None = None
    lexicon: str | None = None
    lm: str | None = None
    encoding: str | None = None
    allow_pipes: bool = False
    use_features: bool = False
    dev_fraction: float = number(0.1, under=1)
    download: bool = True
    size: float = number(1.0, above=0)
    transcripts: str | None = None
    untranscribed: str | None = None
    text: str | None = None
    language: str | None = None
    pronunciations: str = choice("auto", SOURCES)
    keep_stress: bool = False
    max_unknown: float = number(0.25, most=1)

    def __post_init__(self) -> None:
        """Values are checked when the corpus is read, so that `sgmm check` lists a wrong one."""


def default_cache_dir() -> Path:
    return Path(os.environ.get("SGMM_CACHE") or "~/.cache/sgmm").expanduser()
