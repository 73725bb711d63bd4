"""The command `listen`."""

import json
import sys
from argparse import Namespace
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import numpy as np

from sgmm.base.errors import InputError
from sgmm.cli.transcribing import command_fields, load_recognizer
from sgmm.recognition.streaming import Stream

PIECE_SECONDS = 0.05


def listen(options: Namespace) -> int:
    """Until Ctrl-C, which still prints what had begun."""
    try:
        import sounddevice
    except ImportError:
        raise InputError("listen needs sounddevice: install sgmm with its extra listen") from None
    except OSError as error:
        raise InputError(f"{error}: on Debian or Ubuntu, install libportaudio2") from None
    recognizer, pieces = load_recognizer(options), SimpleQueue[np.ndarray]()
    device = int(options.input) if (options.input or "").isdigit() else options.input

    def keep(samples: np.ndarray, *_: Any) -> None:
        pieces.put(samples[:, 0].copy())

    try:
        rate = int(sounddevice.query_devices(device, "input")["default_samplerate"])
        recognizer.stream(rate).feed(np.zeros(rate, np.float32))  # so that nothing compiles later
        stream, size = recognizer.stream(rate), round(PIECE_SECONDS * rate)
        microphone = sounddevice.InputStream(rate, size, device, 1, "float32", callback=keep)
    except (sounddevice.PortAudioError, ValueError) as error:
        raise InputError(f"cannot open a microphone: {' '.join(str(error).split())}") from None
    print("Listening. Ctrl-C ends it.", file=sys.stderr)
    with suppress(KeyboardInterrupt), microphone:
        while True:
            stream.feed(pieces.get())
            _print_heard(stream)
    stream.finish()
    _print_heard(stream)
    return 0


def _print_heard(stream: Stream) -> None:
    commands = [json.dumps(command_fields(each), ensure_ascii=False) for each in stream.commands]
    for line in commands or stream.utterances:
        print(line, flush=True)
    stream.commands.clear()
    stream.utterances.clear()
