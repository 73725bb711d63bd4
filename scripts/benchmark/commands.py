"""Commands and wake words beside the peers: python -m scripts.benchmark.commands SPEECH DIR

SPEECH is a folder of read speech with no commands, such as LibriSpeech's test-clean. SGMM_DATA must
hold Picovoice's coffee orders in commands/ and its wake words in wake/. Ours runs in C. DIR gets
the plot, and keeps what each system heard, so that a second run measures only what is missing.
"""

import argparse
import json
import re
import runpy
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

from scripts.benchmark.mixing import RATE, as_pcm, corpora, mixed, samples_of
from sgmm import Recognizer
from sgmm.corpus.layouts.base import audio_under
from sgmm.reporting.tables import table
from sgmm.runtime.exporting import MODEL_FILE, export

WORDS = ("alexa", "computer", "smart mirror")
PEER_PIECE, ORDER_RATIO, WAKE_RATIO = 512, 6, 10  # samples; dB
BEFORE, AFTER = 2 * RATE, RATE  # samples of quiet around a wake word
ORDER_HOURS = 1.0  # of the read speech, that is searched for orders
USUAL = 0.5  # the least confidence, at the default sensitivity

Heard = list[dict[str, Any]]  # each with an intent, and perhaps slots and a confidence
Listener = Callable[[np.ndarray], Heard]


def in_c(recognizer: Recognizer, folder: Path) -> Listener:
    export(recognizer, folder)
    subprocess.run(["make", "-s", "-C", folder, "libsgmm.so"], check=True)
    runtime = runpy.run_path(str(folder / "sgmm_runtime.py"))
    model = runtime["Model"](folder / MODEL_FILE)

    def listen(samples: np.ndarray) -> Heard:
        stream = runtime["Stream"](model)
        stream.feed(samples.tobytes())
        stream.finish()
        return stream.commands

    return listen


def pieces(samples: np.ndarray) -> Iterator[list[int]]:
    return iter(samples[: len(samples) // PEER_PIECE * PEER_PIECE].reshape(-1, PEER_PIECE).tolist())


def rhino() -> Listener:
    import pvrhino

    engine = pvrhino.create(context_path=str(corpora() / "commands/coffee.rhn"))

    def listen(samples: np.ndarray) -> Heard:
        """Silence follows, as in its own benchmark, so that it ends every order."""
        ended = (piece for piece in pieces(np.pad(samples, (0, BEFORE))) if engine.process(piece))
        found = (engine.get_inference() for _ in ended)
        return [{"intent": x.intent, "slots": x.slots} for x in found if x.is_understood]

    return listen


def porcupine() -> Listener:
    import pvporcupine

    folder = Path(pvporcupine.KEYWORD_PATHS["alexa"]).parent
    engine = pvporcupine.create(keyword_paths=[str(folder / f"{x}_linux.ppn") for x in WORDS])
    return lambda x: [{"intent": WORDS[at]} for at in map(engine.process, pieces(x)) if at >= 0]


def pocketsphinx(folder: Path) -> Listener:
    import pocketsphinx

    (folder / "keywords.txt").write_text("".join(f"{word} /1e-20/\n" for word in WORDS))
    decoder = pocketsphinx.Decoder(kws=str(folder / "keywords.txt"), loglevel="FATAL")

    def listen(samples: np.ndarray) -> Heard:
        decoder.start_utt()
        decoder.process_raw(samples.tobytes(), full_utt=True)
        decoder.end_utt()
        return [{"intent": each.word.strip()} for each in decoder.seg() or []]

    return listen


def heard_by(make: Callable[[], Listener], clips: Iterable[np.ndarray], path: Path) -> Any:
    if not path.exists():
        listen, found = make(), {"heard": [], "seconds": 0.0, "cpu": 0.0}
        for samples in map(as_pcm, clips):
            started = time.process_time()
            found["heard"].append(listen(samples))
            found["cpu"] += time.process_time() - started
            found["seconds"] += len(samples) / RATE
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def sure(heard: Heard, least: float = USUAL) -> Heard:
    return [each for each in heard if each.get("confidence", 1) >= least]


def share(outcomes: list[bool]) -> str:
    low, high = binomtest(sum(outcomes), len(outcomes)).proportion_ci(method="wilson")
    return f"{100 * np.mean(outcomes):.1f} ({100 * low:.1f} to {100 * high:.1f})"


def read_speech(folder: Path, hours: float) -> Iterator[np.ndarray]:
    """In an order that mixes the speakers."""
    left = hours * 3600 * RATE
    for path in np.random.default_rng(0).permutation(np.array(audio_under(folder))):
        if left > 0:
            yield (samples := samples_of(path))
            left -= len(samples)


def orders(systems: dict[str, Callable[[], Listener]], speech: Path, work: Path, every: int) -> str:
    folder, rows = corpora() / "commands", []
    labels = dict([*json.loads((folder / "slots.json").read_text()).items()][::every])
    clean = [samples_of(folder / "speech" / name) for name in labels]
    noisy = [*mixed(clean, samples_of(folder / "kitchen.flac"), ORDER_RATIO)]
    for name, make in systems.items():
        sets = {"clean": clean, "kitchen": noisy, "read": read_speech(speech, ORDER_HOURS / every)}
        *spoken, read = (
            heard_by(make, x, work / f"{name}-orders-{k}.json") for k, x in sets.items()
        )
        rights = (zip(map(sure, each["heard"]), labels.values(), strict=True) for each in spoken)
        shares = [share([[x["slots"] for x in own] == [y] for own, y in each]) for each in rights]
        false = f"{sum(len(sure(x)) for x in read['heard'])} in {read['seconds'] / 3600:.1f} h"
        rows.append([name, *shares, false, f"{spoken[1]['cpu'] / spoken[1]['seconds']:.4f}"])
    header = ["orders", "% right, clean", f"kitchen at {ORDER_RATIO} dB", "false", "CPU s a second"]
    return table(header, rows)


def waking(systems: dict[str, Callable[[], Listener]], speech: Path, work: Path, every: int) -> str:
    paths = audio_under(corpora() / "wake")[::every]
    said = [re.sub("-", " ", path.parent.name) for path in paths]
    clips = [np.pad(samples_of(path), (BEFORE, AFTER)) for path in paths]
    noisy = [*mixed(clips, samples_of(corpora() / "commands/kitchen.flac"), WAKE_RATIO)]
    axes, rows = Figure((6, 4), layout="constrained").subplots(), []
    for name, make in systems.items():
        spoken = heard_by(make, noisy, work / f"{name}-wake.json")
        read = heard_by(make, read_speech(speech, 1000 / every), work / f"{name}-wake-read.json")
        pairs = zip(spoken["heard"], said, strict=True)
        hits = [[x for x in own if x["intent"] == word] for own, word in pairs]
        alarms, hours = [x for own in read["heard"] for x in own], read["seconds"] / 3600
        leasts = 1 / (1 + np.exp(np.linspace(-8, 8, 161))) if name == "sgmm" else []
        misses = [[not sure(own, least) for own in hits] for least in (USUAL, *leasts)]
        counts = [len(sure(alarms, least)) for least in (USUAL, *leasts)]
        points = np.array([counts, 100 * np.mean(misses, 1)]) / [[hours], [1]]
        (dot,) = axes.plot(*points[:, :1], "o", label=name, clip_on=False)
        axes.plot(*points[:, 1:], color=dot.get_color())
        cost = f"{read['cpu'] / read['seconds']:.4f}"
        rows.append([name, share(misses[0]), f"{counts[0]} in {hours:.1f} h", cost])
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="false alarms in an hour of read speech, for three words", xlim=(0, 100))
    axes.set(ylabel=f"% missed, in a kitchen at {WAKE_RATIO} dB", ylim=(0, 50))
    axes.legend(title="a dot is the default")
    axes.grid(alpha=0.3)
    axes.figure.savefig(work / "wake_words.png", dpi=110)
    header = ["wake words", f"% missed at {WAKE_RATIO} dB", "false alarms", "CPU s a second"]
    return table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--recognizer", default="english")
    parser.add_argument("--every", type=int, default=1, help="use every Nth recording (default 1)")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    options = parser.parse_args()
    work, recognizer = options.work, Recognizer.load(options.recognizer, "cpu")
    work.mkdir(parents=True, exist_ok=True)

    def ours(name: str, **words: Any) -> dict[str, Callable[[], Listener]]:
        """It gives all that it may have heard, so that any sensitivity can be read off."""
        return {
            "sgmm": cache(lambda: in_c(recognizer.customize(sensitivity=1, **words), work / name))
        }

    ordering = ours("coffee", grammar=corpora() / "commands/coffee.yaml")
    spotting = ours("wake", keywords=WORDS)
    if not options.alone:
        ordering["Rhino"] = rhino
        spotting |= {"Porcupine": porcupine, "pocketsphinx": lambda: pocketsphinx(work)}
    print(orders(ordering, options.speech, work, options.every), end="\n\n", flush=True)
    print(waking(spotting, options.speech, work, options.every))


if __name__ == "__main__":
    main()
