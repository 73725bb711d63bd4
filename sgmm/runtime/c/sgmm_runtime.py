"""The C runtime from Python, with no other package. `make` builds the library beside this file.

    python sgmm_runtime.py model.sgmm talk.wav

Samples are 16 bits each, in one channel, at the model's `sample_rate`.
"""

import ctypes as c
import json
import sys
import wave
from os import PathLike
from pathlib import Path
from typing import Any


class _Word(c.Structure):
    _fields_ = [("text", c.c_char_p), ("start", c.c_double), ("end", c.c_double)]


class _Slot(c.Structure):
    _fields_ = [("name", c.c_char_p), ("value", c.c_char_p), ("json", c.c_char_p)]


class _Command(c.Structure):
    _fields_ = [
        ("start", c.c_double),
        ("end", c.c_double),
        ("intent", c.c_char_p),
        ("slots", c.POINTER(_Slot)),
        ("slot_count", c.c_size_t),
        ("confidence", c.c_float),
    ]


_OnWords = c.CFUNCTYPE(None, c.c_void_p, c.POINTER(_Word), c.c_size_t)
_OnCommand = c.CFUNCTYPE(None, c.c_void_p, c.POINTER(_Command))
_library = c.CDLL(str(Path(__file__).resolve().with_name("libsgmm.so")))
_library.sgmm_explain.restype = c.c_char_p
_library.sgmm_model_size.restype = _library.sgmm_stream_size.restype = c.c_size_t
_library.sgmm_words.restype = c.POINTER(_Word)
_LIVE = c.c_size_t(0)


def _memory(size: int) -> Any:
    return (c.c_uint64 * -(-size // 8))()


def _check(status: int) -> None:
    if status:
        raise ValueError(_library.sgmm_explain(status).decode())


def _text(words: Any, count: int) -> str:
    return " ".join(word.text.decode() for word in words[:count])


class Model:
    """A `model.sgmm`. Any number of streams may share it."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self._bytes, self.memory = Path(path).read_bytes(), _memory(_library.sgmm_model_size())
        _check(_library.sgmm_model_open(self.memory, self._bytes, c.c_size_t(len(self._bytes))))
        self.sample_rate: int = _library.sgmm_sample_rate(self.memory)


class Stream:
    """What has been heard gathers in `utterances` and `commands`, which the caller may empty."""

    def __init__(self, model: Model) -> None:
        self.utterances: list[str] = []
        self.commands: list[dict[str, Any]] = []
        self._model, self._half = model, b""
        self._memory = _memory(_library.sgmm_stream_size(model.memory, _LIVE))
        on_words = _OnWords(lambda _, words, count: self.utterances.append(_text(words, count)))
        self._listeners = on_words, _OnCommand(self._on_command)
        _check(_library.sgmm_stream_start(self._memory, model.memory, _LIVE, on_words, None))
        _library.sgmm_set_command_listener(self._memory, self._listeners[1])

    def _on_command(self, _: Any, pointer: Any) -> None:
        own = pointer.contents
        slots = {x.name.decode(): json.loads(x.json) for x in own.slots[: own.slot_count]}
        rest = {name: round(getattr(own, name), 4) for name in ("start", "end", "confidence")}
        self.commands.append({"intent": own.intent.decode(), "slots": slots, **rest})

    def feed(self, samples: bytes) -> str:
        """Returns the words of the utterance in progress. A piece may end within a sample."""
        whole, count = self._half + bytes(samples), c.c_size_t()
        self._half = whole[len(whole) // 2 * 2 :]
        _check(_library.sgmm_feed(self._memory, whole, c.c_size_t(len(whole) // 2)))
        words = _library.sgmm_words(self._memory, c.byref(count))
        return _text(words, count.value)

    def finish(self) -> str:
        """Ends the audio, and returns all the words."""
        _library.sgmm_finish(self._memory)
        return " ".join(self.utterances)


if __name__ == "__main__":
    loaded = Model(sys.argv[1])
    for file in sys.argv[2:]:
        with wave.open(file) as audio:
            if audio.getparams()[:3] != (1, 2, loaded.sample_rate):
                sys.exit(f"{file}: expected 16 bits in one channel at {loaded.sample_rate} Hz")
            stream = Stream(loaded)
            stream.feed(audio.readframes(audio.getnframes()))
        print(f"{file}\t{stream.finish()}")
