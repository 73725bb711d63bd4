"""As much of eSpeak NG's C interface as pronunciations and the demo corpus need."""

import ctypes
import re
from functools import cache
from importlib.util import find_spec
from itertools import takewhile
from threading import Lock
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from sgmm.language.formats.phones import ipa_segments
from sgmm.language.languages import base_language

SYNCHRONOUS, DO_NOT_EXIT, PHONE_EVENTS, UTF8 = 2, 0x8000, 1, 1
LAST_EVENT, PHONE_EVENT = 0, 7
RATE, PITCH = 1, 3
IPA = 2
STRESS_MARKS = "',%"
LANGUAGE = "en-us"
VOICES = {"en": LANGUAGE, "no": "nb", "zh": "cmn", "es-mx": "es-419"}
# Han and kana, with the languages that read them. In others eSpeak says "Chinese letter".
SCRIPTS = {"[\u3400-\u9fff\U00020000-\U0003ffff]": {"zh", "cmn", "yue", "hak"}, "[ぁ-ヿ]": {"ja"}}
# Letters and marks of the IPA that eSpeak would name, or read as their plain likenesses.
PHONETIC = re.compile(r"[\u0250-\u02b8\u02c0-\u02ffŋ]|[a-zæð][βθχ]|[βθχ][a-zæð]{2}")
OWN_LETTERS = {"az": "ə", "smj": "ŋ"}  # which are in the language's spelling
# Stress, liaison, and the names of the languages that a loan word switches between.
NOT_PHONES = re.compile(r"\([a-z-]+\)|[ˈˌ-]")
_SPEAKING = Lock()


class Event(ctypes.Structure):
    """The library's espeak_EVENT."""

    _fields_ = (
        ("kind", ctypes.c_int),
        ("message", ctypes.c_uint),
        ("text_position", ctypes.c_int),
        ("length", ctypes.c_int),
        ("milliseconds", ctypes.c_int),
        ("sample", ctypes.c_int),
        ("user_data", ctypes.c_void_p),
        ("phone", ctypes.c_char * 8),
    )


class Onset(NamedTuple):
    """Where a phone starts in synthetic speech."""

    phone: str  # as `Synthesizer.phones` names it, but a pause begins with _
    sample: int


Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.POINTER(Event))


def is_installed() -> bool:
    return find_spec("espeakng_loader") is not None


def knows(language: str) -> bool:
    with _SPEAKING:
        return is_installed() and _shared().use_language(language)


def is_phonetic(word: str, language: str | None) -> bool:
    """Whether a word is written in the IPA, and not as the language spells."""
    return any(
        x not in OWN_LETTERS.get(base_language(language), "")
        for x in PHONETIC.findall(word.lower())
    )


def pronunciations(word: str, language: str) -> list[tuple[str, ...]]:
    """A word's phones in the IPA, without stress, in a language that eSpeak `knows`."""
    if is_phonetic(word, language):
        return [tuple(ipa_segments(re.sub("[-'ˈˌ]", " ", word.lower().replace("g", "ɡ"))))]
    base, word = base_language(language), word.replace("ʼ", "'")  # Or it says "ejective".
    if any(re.search(script, word) and base not in own for script, own in SCRIPTS.items()):
        return []
    with _SPEAKING:
        synthesizer = _shared()
        synthesizer.use_language(language)
        ways = [synthesizer.ipa(word)]
        if " " in ways[0] and word.isalpha():  # It spells a word with a letter that it lacks.
            plain = re.sub("[\u0300-\u036f\u02b9-\u02bf]", "", normalize("NFD", word))
            ways = [synthesizer.ipa(normalize("NFC", plain))]
        if len(word) == 1:  # Alone a letter is named, and before another word it is read.
            ways.append(synthesizer.ipa(f"{word} 2").split(" ")[0])
    return [tuple(NOT_PHONES.sub("", way).replace("_", " ").split()) for way in ways]


@cache
def _shared() -> "Synthesizer":
    return Synthesizer()


class Synthesizer:
    """Make one in a process: the library's state is global."""

    def __init__(self) -> None:
        import espeakng_loader

        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        self._library.espeak_TextToPhonemes.restype = ctypes.c_char_p
        data = espeakng_loader.get_data_path().encode()
        options = DO_NOT_EXIT | PHONE_EVENTS
        self.rate: int = self._library.espeak_Initialize(SYNCHRONOUS, 0, data, options)
        if self.rate <= 0 or self._library.espeak_SetVoiceByName(LANGUAGE.encode()):
            raise RuntimeError(f"eSpeak NG cannot load its data from {data.decode()}")
        self._library.espeak_ng_SetRandSeed(ctypes.c_long(1))
        self._language = LANGUAGE
        self._blocks: list[bytes] = []
        self.onsets: list[Onset] = []  # of what was spoken last
        self._callback = Callback(self._receive)
        self._library.espeak_SetSynthCallback(self._callback)

    def phones(self, word: str) -> list[str]:
        """The word's phones in eSpeak's ASCII names, without stress."""
        text = ctypes.c_char_p(word.encode())
        spaced = self._library.espeak_TextToPhonemes(ctypes.byref(text), UTF8, ord(" ") << 8)
        names = (name.strip(STRESS_MARKS) for name in spaced.decode().split())
        return [name for name in names if name and name[0] not in "_;"]

    def ipa(self, text: str) -> str:
        """Phones parted by underscores, and words by spaces."""
        rest = ctypes.c_char_p(encoded := text.encode())
        clauses: list[bytes] = []
        while rest.value and len(clauses) < len(encoded):
            mode = ord("_") << 8 | IPA
            clauses.append(self._library.espeak_TextToPhonemes(ctypes.byref(rest), UTF8, mode))
        return b" ".join(filter(None, clauses)).decode(errors="ignore").strip()

    def use_language(self, language: str) -> bool:
        """Whether there is a voice for it, or for it without its region."""
        if language != self._language:
            codes = (VOICES.get(code, code) for code in (language, language.partition("-")[0]))
            if all(self._library.espeak_SetVoiceByName(code.encode()) for code in codes):
                return False
            self._language = language
        return True

    def use_voice(self, variant: str) -> None:
        if self._library.espeak_SetVoiceByName(f"{LANGUAGE}+{variant}".encode()):
            raise RuntimeError(f"eSpeak NG has no voice {variant}")

    def speak(self, text: str, words_a_minute: int, pitch: int) -> np.ndarray:
        """Samples in [-1, 1] at `self.rate`. A pitch of 50 is the voice's own."""
        self._library.espeak_SetParameter(RATE, words_a_minute, 0)
        self._library.espeak_SetParameter(PITCH, pitch, 0)
        self._blocks, self.onsets = [], []
        encoded = text.encode()
        size = ctypes.c_size_t(len(encoded) + 1)
        if status := self._library.espeak_Synth(encoded, size, 0, 1, 0, UTF8, None, None):
            raise RuntimeError(f"eSpeak NG failed with status {status}")
        return np.frombuffer(b"".join(self._blocks), np.int16) / 32768

    def _receive(self, samples: Any, count: int, events: Any) -> int:
        if samples and count > 0:
            self._blocks.append(ctypes.string_at(samples, 2 * count))
        for event in takewhile(lambda each: each.kind != LAST_EVENT, events or ()):
            if event.kind == PHONE_EVENT:
                self.onsets.append(Onset(event.phone.decode().strip(STRESS_MARKS), event.sample))
        return 0
