"""A lexicon as flat arrays, which load without a Python object for each pronunciation."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from sgmm.hmm.topology import Vocabulary
from sgmm.language.lexicon import Lexicon, Pronunciation

_TYPES = {"counts": "<i4", "lengths": "<i4", "phones": "<u2", "probabilities": "<f8"}


def copy_of(word: str, number: int) -> str:
    """A name for a word at one place in a grammar. No word itself holds a space."""
    return f"{word} {number}"


def word_of(copy: str) -> str:
    """Of a copy, or of a word itself."""
    return copy.partition(" ")[0]


@dataclass(frozen=True, eq=False)
class PackedLexicon:
    """The words' pronunciations end to end, with the counts and lengths that part them."""

    phone_names: list[str]  # the model's
    language: str | None
    words: list[str]
    counts: np.ndarray  # [W]: each word's pronunciations
    lengths: np.ndarray  # [P]: each pronunciation's phones
    phones: np.ndarray
    probabilities: np.ndarray  # [P]

    @classmethod
    def of(cls, lexicon: Lexicon, words: list[str], phones: list[str]) -> "PackedLexicon":
        """The entries of `words`, in that order."""
        entries = lexicon.pronunciations
        numbers = {phone: number for number, phone in enumerate(phones)}
        spoken = [each for word in words for each in entries[word]]
        columns = (
            [len(entries[word]) for word in words],
            [len(each.phones) for each in spoken],
            [numbers[phone] for each in spoken for phone in each.phones],
            [each.probability for each in spoken],
        )
        return cls(phones, lexicon.language, words, *map(np.array, columns, _TYPES.values()))

    def unpacked(self) -> Lexicon:
        """Without any copies."""
        phones = tuple(np.array(self.phone_names, object)[self.phones])
        spans = pairwise(accumulate(self.lengths.tolist(), initial=0))
        spellings = (phones[first:stop] for first, stop in spans)
        spoken = [*map(Pronunciation, spellings, self.probabilities.tolist())]
        spans = pairwise(accumulate(self.counts.tolist(), initial=0))
        pairs = zip(self.words, spans, strict=True)
        entries = {word: spoken[slice(*span)] for word, span in pairs if word == word_of(word)}
        return Lexicon(entries, self.language)

    @cached_property
    def stored(self) -> dict[str, np.ndarray]:
        """Deflated bytes. A number's low bytes are kept apart from its high ones, mostly zero."""
        parts = {"words": "\n".join(self.words).encode()}
        for name, kind in _TYPES.items():
            column = getattr(self, name)
            parts[name] = column.view(np.uint8).reshape(-1, np.dtype(kind).itemsize).T.tobytes()
        return {name: np.frombuffer(zlib.compress(part), np.uint8) for name, part in parts.items()}

    @classmethod
    def from_stored(
        cls, arrays: Mapping[str, np.ndarray], phones: list[str], language: str | None
    ) -> "PackedLexicon":
        def column(name: str, kind: str) -> np.ndarray:
            planes = np.frombuffer(zlib.decompress(arrays[name].data), np.uint8)
            return planes.reshape(np.dtype(kind).itemsize, -1).T.copy().view(kind)[:, 0]

        words = zlib.decompress(arrays["words"].data).decode().split("\n")
        return cls(phones, language, words, *(column(*each) for each in _TYPES.items()))


class PackedVocabulary(Vocabulary):
    """It keeps the model's phones whatever its words use, and unpacks these on first use."""

    def __init__(self, packed: PackedLexicon) -> None:
        vars(self).update(packed=packed, phones=packed.phone_names)

    @cached_property
    def lexicon(self) -> Lexicon:
        return vars(self)["packed"].unpacked()
