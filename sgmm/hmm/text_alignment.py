"""The times of a text's words in a recording."""

from collections.abc import Callable, Sequence
from os import PathLike

from torch import Tensor

from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.errors import InputError
from sgmm.hmm.alignment import HMM, StateScorer, align, word_spans
from sgmm.notes import note

WordTime = tuple[str, float, float]  # the word, its start and its end in seconds


def text_times(
    hmm: HMM,
    score: StateScorer,
    monophones: Callable[[Tensor], Tensor],
    frames: Tensor,
    text: str,
    source: str | PathLike[str] | None = None,
) -> list[WordTime]:
    """The words of a user's text. Notes name `source`."""
    lexicon = hmm.vocabulary.lexicon
    words = lexicon.spell_all(text.split())
    if unknown := set(words) - lexicon.pronunciations.keys():
        note(f"aligned as noise, not being in the lexicon: {', '.join(sorted(unknown))}")
    return word_times(hmm, score, frames, words, source)


def word_times(
    hmm: HMM,
    score: StateScorer,
    frames: Tensor,
    words: Sequence[str],
    source: str | PathLike[str] | None = None,
) -> list[WordTime]:
    """Words that are known to be all that was spoken, as those just recognised are."""
    if not words:
        return []
    path = align(hmm, score, frames, words)
    if not path.is_complete:
        raise InputError("cannot align: the audio is too short for these words", source)
    return [
        (word, round(start * SHIFT_SECONDS, 2), round(end * SHIFT_SECONDS, 2))
        for word, (start, end) in zip(words, word_spans(path, hmm.tree), strict=True)
    ]
