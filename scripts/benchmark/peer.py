"""Size, start-up, memory, speed and WER on LibriSpeech dev, one file at a time on one core.

python -m scripts.benchmark.peer SYSTEM... Each is a recognizer's folder, or `pocketsphinx`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import soundfile

from scripts.benchmark import one_system
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Utterance
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.reporting.tables import table, with_interval

FIRST_SECONDS = 1  # of speech, whose words end the start-up


def measure(system: str, utterances: Sequence[Utterance]) -> dict[str, Any]:
    """The audio is handed over as WAV, so that no system pays for a codec."""
    with tempfile.TemporaryDirectory() as folder:
        paths, seconds = [Path(folder, "first.wav")], 0.0
        for place, (samples, rate) in enumerate(map(read_utterance, utterances)):
            if not place:
                soundfile.write(paths[0], samples[: FIRST_SECONDS * rate], rate)
            paths.append(Path(folder, f"{place}.wav"))
            soundfile.write(paths[-1], samples, rate)
            seconds += len(samples) / rate
        command = [sys.executable, one_system.__file__, system, *map(str, paths)]
        found = json.loads(
            subprocess.check_output(command, env={**os.environ, "OMP_NUM_THREADS": "1"})
        )
    references = [" ".join(each.words).upper().split() for each in utterances]
    counts = ErrorCounts.of(references, [each.upper().split() for each in found["words"]])
    return found | {"counts": counts, "real_time": found["seconds"] / seconds}


def summary(systems: dict[str, dict[str, Any]]) -> str:
    first, rows = next(iter(systems.values()))["counts"], []
    for name, found in systems.items():
        counts = found["counts"]
        rows.append(
            [
                name,
                f"{found['bytes'] / 1e6:.2f}",
                f"{found['start_seconds']:.1f}",
                f"{found['peak_bytes'] / 1e6:.0f}",
                f"{found['real_time']:.4f}",
                with_interval({"wer": counts.wer, "interval": counts.interval()}),
                with_interval(counts.difference(first)) if rows else "",
            ]
        )
    sizes = ["MB on disk", "start-up (CPU s)", "peak MB", "CPU s a second"]
    return table(["system", *sizes, "WER", "less the first"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+")
    parser.add_argument("--every", type=int, default=1, help="use every Nth utterance (default 1)")
    options = parser.parse_args()
    dev = load_corpus(DataSettings(name="librispeech"), test_only=True).dev[:: options.every]
    print(summary({system: measure(system, dev) for system in options.systems}))


if __name__ == "__main__":
    main()
