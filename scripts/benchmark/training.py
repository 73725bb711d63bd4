"""Time a training from cached features: python -m scripts.benchmark.training TIMES KEY...

As in `python -m scripts.benchmark.training 10 data=librispeech`, which trains on the speech
repeated ten times. Every stage but the features is computed afresh, and nothing is decoded. Train
something first, so that nothing has to be compiled.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from sgmm.cli import main  # before torch, as in the program

# isort: split
import torch

from sgmm.features.feature_set import read_feature_set, write_features
from sgmm.recipes import train
from sgmm.recipes.stages.features import Speech


class Timing(NamedTuple):
    hours: float  # of speech
    seconds: float
    stages: dict[str, float]


class Done(BaseException):
    """Training has ended."""


def repeated(speech: Speech, times: int, folder: Path) -> Speech:
    """Each copy has its own frames on disk, and its own speakers."""
    features = speech.features
    rows = [*zip(features.ids, features.speakers, features.stored, strict=True)]
    copies = (
        (f"{name}~{copy}", f"{speaker}~{copy}", torch.tensor(frames))
        for copy in range(times)
        for name, speaker, frames in rows
    )
    write_features(folder, copies)
    speech = speech.subset(times * [*range(len(rows))])
    return replace(speech, features=read_feature_set(folder, features.device))


def measure(
    keys: list[str],
    times: int = 1,
    watching: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Timing:
    """`watching` gives a context that lasts as long as the training."""
    plain, found = train.train_recognizer, []

    def timed(run: Any, config: Any, corpus: Any, inputs: Any, *rest: Any) -> None:
        if times > 1:
            inputs = replace(inputs, train=repeated(inputs.train, times, Path(folder, "repeated")))
        run.cache_dir, run.stages, started = Path(folder), {}, time.perf_counter()
        with watching():
            plain(run, config, corpus, inputs, *rest)
        hours = sum(inputs.train.features.lengths) * inputs.front_end.frame_shift / 3600
        found.append(Timing(hours, time.perf_counter() - started, run.seconds))
        raise Done

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(train, "train_recognizer", timed),
        suppress(Done),
    ):
        sys.exit(main(["train", "decode_test=false", f"hydra.run.dir={folder}/run", *keys]))
    return found[0]


if __name__ == "__main__":
    hours, seconds, stages = measure(sys.argv[2:], int(sys.argv[1]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(", ".join(f"{name} {value:.1f}" for name, value in stages.items()))
    print(f"{hours:.1f} hours of speech in {seconds:.1f} s; {peak:.1f} GB resident at the peak")
