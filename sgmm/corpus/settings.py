"""The `data` keys."""

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass
class DataSettings:
    name: str = "demo"  # demo, an4, librispeech, kaldi, folder or table
    root: str | None = None
    # Folders, or for folder and table also tables; for librispeech, subset names joined by "+".
    train: str | None = None
    dev: str | None = None
    test: str | None = None
    lexicon: str | None = None
    lm: str | None = None
    encoding: str | None = None  # of text files that are not Unicode
    allow_pipes: bool = False  # run the commands in wav.scp
    use_features: bool = False  # read feats.scp even where there is a wav.scp
    dev_fraction: float = 0.1  # share of speakers held out for a set that the corpus lacks
    download: bool = True
    size: float = 1.0  # scales the demo
    transcripts: str | None = None  # a table of the recordings' words, if it is not found unaided
    text: str | None = None  # more sentences for the language model
    language: str | None = None  # a code such as es; with it, missing pronunciations are made
    pronunciations: str = "auto"  # their source: letters, espeak, none, or the best at hand
    keep_stress: bool = False  # read AH0 and AH1 as two phones
    max_unknown: float = 0.25  # share of the training words that the lexicon may lack


def default_cache_dir() -> Path:
    return Path(os.environ.get("SGMM_CACHE") or "~/.cache/sgmm").expanduser()
