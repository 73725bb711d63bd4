"""The `data` keys."""

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass
class DataSettings:
    name: str = "demo"  # demo, an4, librispeech, kaldi or folder
    root: str | None = None
    # Folders for kaldi and folder; for librispeech, subset names joined by "+".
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


def default_cache_dir() -> Path:
    return Path(os.environ.get("SGMM_CACHE") or "~/.cache/sgmm").expanduser()
