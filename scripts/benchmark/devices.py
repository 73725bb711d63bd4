"""A recognizer in a browser and on a Cortex-M4: python -m scripts.benchmark.devices DIR

SGMM_DATA must hold librispeech/, and Picovoice's coffee orders in commands/. It needs the tools
that docs/devices.md names, and Chromium. For one core, start it with taskset.
"""

import argparse
import json
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from scripts.benchmark.browser import opened
from scripts.benchmark.mixing import RATE, as_pcm, corpora, samples_of
from sgmm import Recognizer
from sgmm.corpus.layouts.base import audio_under
from sgmm.reporting.tables import table
from sgmm.runtime.exporting import MODEL_FILE, export, model_file

# QEMU then takes a nanosecond for each instruction, and its board's timer ticks at 25 MHz.
QEMU = "qemu-system-arm -M mps2-an386 -nographic -icount shift=0 -semihosting -kernel"
INSTRUCTIONS_A_TICK, FILES_AT_ONCE, DICTATED = 40, 10, 20
IN_PAGE = """(async () => {
  const bytes = async (name) => (await fetch(name)).arrayBuffer();
  const { Recognizer } = await import("./sgmm.mjs");
  const recognizer = await Recognizer.load(await bytes("sgmm.wasm"), await bytes("model.sgmm"));
  const found = [];
  for (const name of NAMES) {
    const { samples } = recognizer.decodeWav(await bytes(name));
    const started = performance.now();
    recognizer.recognize(samples, { onCommand: (x) => found.push([name, x]) });
    found.push([name, (performance.now() - started) / 1000]);
  }
  return found;
})()"""


def on_board(folder: Path, names: Sequence[str], *flags: str) -> tuple[str, float, float]:
    """What it prints of files in `folder`, its instructions, and their seconds of audio."""
    command = [*QEMU.split(), "board/listen.elf", "-append", " ".join([*flags, *names])]
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True
    )
    ticks, seconds = re.findall(r"(\d+) ticks for ([\d.]+)", done.stderr)[0]
    return done.stdout, INSTRUCTIONS_A_TICK * float(ticks), float(seconds)


def in_browser(web: Path, names: Sequence[str]) -> tuple[list, float, float]:
    """Each file's commands, and the seconds that recognising and getting ready took."""
    with opened(web) as page:
        ready = page.value("performance.getEntriesByName('ready')[0].duration") / 1000
        found = page.value(IN_PAGE.replace("NAMES", json.dumps(names)))
    commands = [each for each in found if isinstance(each[1], dict)]
    return commands, sum(x for _, x in found if not isinstance(x, dict)), ready


def built(recognizer: Recognizer, folder: Path, audio: Sequence[Path], *targets: str) -> list[str]:
    export(recognizer, folder)
    subprocess.run(["make", "-s", "-C", folder, *targets], check=True)
    for number, path in enumerate(audio):
        soundfile.write(folder / f"{number}.wav", as_pcm(samples_of(path)), RATE)
        shutil.copy(folder / f"{number}.wav", folder / "web")
    return [f"{number}.wav" for number in range(len(audio))]


def by_file(commands: list, names: Sequence[str]) -> list[list]:
    kept = [(name, [x["intent"], x["slots"], round(x["end"], 2)]) for name, x in commands]
    return [[x for own, x in kept if own == name] for name in names]


def parsed(lines: str) -> list:
    return [(name, json.loads(x)) for name, x in (line.split("\t") for line in lines.splitlines())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--recognizer", default="english")
    parser.add_argument("--orders", type=int, default=50)
    options = parser.parse_args()
    recognizer, folder = Recognizer.load(options.recognizer, "cpu"), options.work / "coffee"
    coffee = recognizer.customize(grammar=corpora() / "commands/coffee.yaml")
    orders = audio_under(corpora() / "commands/speech")[: options.orders]
    names = built(coffee, folder, orders, "transcribe", "web", "board")
    command = ["./transcribe", "--commands", MODEL_FILE, *names]
    native = by_file(parsed(subprocess.check_output(command, cwd=folder, text=True)), names)
    parts = (names[at : at + FILES_AT_ONCE] for at in range(0, len(names), FILES_AT_ONCE))
    lines, counts, seconds = zip(*(on_board(folder, x, "--commands") for x in parts), strict=True)
    others = {
        "the Cortex-M": parsed("".join(lines)),
        "the browser": in_browser(folder / "web", names)[0],
        "Python": [(x, own._asdict()) for x in names for own in coffee.commands(folder / x)],
    }
    size, wake = model_file(coffee)[1], model_file(recognizer.customize(keywords=["computer"]))[1]
    rows = [
        ["coffee: bytes of the model file", f"{size.model_bytes:,}"],
        ["coffee: bytes of a stream", f"{size.stream_bytes:,}"],
        ["coffee: million instructions a second", f"{sum(counts) / sum(seconds) / 1e6:.0f}"],
        ["one wake word: bytes of a stream", f"{wake.stream_bytes:,}"],
    ]
    for name, found in others.items():
        same = sum(a == b for a, b in zip(native, by_file(found, names), strict=True))
        rows.append(
            [f"orders on which {name} and the native build agree", f"{same} of {len(names)}"]
        )

    speech, folder = audio_under(corpora() / "librispeech/dev"), options.work / "dictation"
    names = built(recognizer, folder, speech[:: len(speech) // DICTATED], "web")
    _, spent, ready = in_browser(folder / "web", names)
    lasting = np.sum([soundfile.info(folder / name).duration for name in names])
    rows.append(["dictation in Chromium: times real time", f"{lasting / spent:.0f}"])
    rows.append(["seconds until it is ready", f"{ready:.2f}"])
    print(table(["", ""], rows))


if __name__ == "__main__":
    main()
