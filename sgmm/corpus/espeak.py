"""As much of eSpeak NG's C interface as the demo corpus needs."""

import ctypes
from typing import Any

import numpy as np

SYNCHRONOUS, DO_NOT_EXIT, UTF8 = 2, 0x8000, 1
RATE, PITCH = 1, 3
LANGUAGE = "en-us"
Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)


class Synthesizer:
    """Make one in a process: the library's state is global."""

    def __init__(self) -> None:
        import espeakng_loader

        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        self._library.espeak_TextToPhonemes.restype = ctypes.c_char_p
        data = espeakng_loader.get_data_path().encode()
        self.rate: int = self._library.espeak_Initialize(SYNCHRONOUS, 0, data, DO_NOT_EXIT)
        if self.rate <= 0 or self._library.espeak_SetVoiceByName(LANGUAGE.encode()):
            raise RuntimeError(f"eSpeak NG cannot load its data from {data.decode()}")
        self._library.espeak_ng_SetRandSeed(ctypes.c_long(1))
        self._blocks: list[bytes] = []
        self._callback = Callback(self._receive)
        self._library.espeak_SetSynthCallback(self._callback)

    def phones(self, word: str) -> list[str]:
        """The word's phones in eSpeak's ASCII names, without stress."""
        text = ctypes.c_char_p(word.encode())
        spaced = self._library.espeak_TextToPhonemes(ctypes.byref(text), UTF8, ord(" ") << 8)
        names = (name.strip("',%") for name in spaced.decode().split())
        return [name for name in names if name and name[0] not in "_;"]

    def use_voice(self, variant: str) -> None:
        if self._library.espeak_SetVoiceByName(f"{LANGUAGE}+{variant}".encode()):
            raise RuntimeError(f"eSpeak NG has no voice {variant}")

    def speak(self, text: str, words_a_minute: int, pitch: int) -> np.ndarray:
        """Samples in [-1, 1] at `self.rate`. A pitch of 50 is the voice's own."""
        self._library.espeak_SetParameter(RATE, words_a_minute, 0)
        self._library.espeak_SetParameter(PITCH, pitch, 0)
        self._blocks.clear()
        encoded = text.encode()
        size = ctypes.c_size_t(len(encoded) + 1)
        if status := self._library.espeak_Synth(encoded, size, 0, 1, 0, UTF8, None, None):
            raise RuntimeError(f"eSpeak NG failed with status {status}")
        return np.frombuffer(b"".join(self._blocks), np.int16) / 32768

    def _receive(self, samples: Any, count: int, _events: Any) -> int:
        if samples and count > 0:
            self._blocks.append(ctypes.string_at(samples, 2 * count))
        return 0
