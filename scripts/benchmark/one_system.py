"""One recognizer in a process of its own: one_system.py SYSTEM FILE... prints a line of JSON.

SYSTEM is a recognizer's folder, or `pocketsphinx`. Nothing is imported that it does not need.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

PEER = "pocketsphinx"


def peer() -> tuple[Callable[[str], str], list[Path]]:
    """With its own settings and its own English models."""
    import pocketsphinx
    import soundfile

    decoder = pocketsphinx.Decoder(loglevel="FATAL")

    def transcribe(path: str) -> str:
        decoder.start_utt()
        decoder.process_raw(soundfile.read(path, dtype="int16")[0].tobytes(), full_utt=True)
        decoder.end_utt()
        return decoder.hyp().hypstr if decoder.hyp() else ""

    model, *others = (Path(decoder.config[key]) for key in ("hmm", "lm", "dict"))
    return transcribe, [*model.iterdir(), *others]


def ours(folder: str) -> tuple[Callable[[str], str], list[Path]]:
    from sgmm.recognizer import Recognizer, recognizer_folder

    return Recognizer.load(folder, "cpu").transcribe, [*recognizer_folder(folder).iterdir()]


def peak_bytes() -> int:
    """Linux's own count, since getrusage starts from the peak of the parent process."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


def main(system: str, first: str, *paths: str) -> None:
    transcribe, files = peer() if system == PEER else ours(system)
    transcribe(first)
    started = time.process_time()
    found = {"bytes": sum(path.stat().st_size for path in files), "start_seconds": started}
    words = [transcribe(path) for path in paths]
    seconds = time.process_time() - started
    print(json.dumps({**found, "seconds": seconds, "peak_bytes": peak_bytes(), "words": words}))


if __name__ == "__main__":
    main(*sys.argv[1:])
