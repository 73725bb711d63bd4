"""A closed list of phrases as an n-gram model, with a way out for any other speech."""

import math
import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence

from sgmm.base.errors import InputError
from sgmm.hmm.packed_lexicon import filler
from sgmm.hmm.topology import SILENCE
from sgmm.language.language_model import END, MARKS, NEVER, START, Ngram, NgramModel

# Negative natural logarithms, chosen on dev speech of AN4 and LibriSpeech.
LEAVING_COST = 6.0  # of leaving a phrase that was begun
NEXT_COST = 4.5  # of anything more after a whole phrase
PHONE_COST = 3.0
WORD_COST = 2.0  # besides that of choosing among the words

COMMENT = re.compile(r"^\s*(#(?!\d)|;|//).*|\s(#|//)(\s.*|$)")
# What the grammars of other tools write for slots, choices and optional words.
GRAMMAR = re.compile(r"\{.*?\}|\[.*?\]|<.*?>|\(.*?\)|\$[^\W\d]\w*|[][{}()|*]")


def plain_phrase(line: str, sounds: Container[str]) -> str:
    """A line of a list without its comment. `sounds` are tags, such as [noise], that may stay."""
    text = COMMENT.sub("", line)
    for mark in GRAMMAR.findall(text):
        if mark not in sounds and mark.lower() not in (*MARKS, "<unk>", "[noise]"):
            raise InputError(
                f"{mark} is not a word: a list has no slots or choices, so give each phrase in full"
            )
    return text


def phrase_model(phrases: Iterable[Sequence[str]], phones: Sequence[str]) -> NgramModel:
    """Each start of a phrase is an n-gram, and every phrase is as likely as saying nothing.

    A path may back off at any word, to single phones and to the words in any order. Such a path
    wins where the speech is something else, and the decoder then gives no words, unless it spells
    further phrases.
    """
    sentences = {(START, *phrase, END) for phrase in phrases} | {(START, END)}
    counts = Counter(each[:end] for each in sentences for end in range(1, len(each) + 1))
    words = {word for each in sentences for word in each[1:]}
    costs = dict.fromkeys(words, WORD_COST + math.log(len(words))) | {END: 0.0}
    costs |= {filler(phone): PHONE_COST for phone in phones if phone != phones[SILENCE]}
    ngrams: list[dict[Ngram, tuple[float, float]]] = [{} for _ in max(sentences, key=len)]
    ngrams[0] = {(word,): (-cost / math.log(10), 0.0) for word, cost in costs.items()}
    # Other speech is as likely as any one phrase, however long the list.
    ngrams[0][START,] = NEVER, -math.log10(len(sentences))
    leaving = {
        start[1:]: NEXT_COST if (*start, END) in sentences else LEAVING_COST
        for start in counts
        if start[1:] and start[-1] != END
    }
    for start in (each for each in counts if each[1:]):
        probability, later = math.log10(counts[start] / counts[start[:-1]]), start[1:]
        ngrams[len(later)][start] = probability, 0.0
        # The same without its start mark, for a phrase that follows another. Every path that
        # leaves backs off through this, and then through any ending that begins a phrase too.
        endings = (leaving[later[at:]] for at in range(1, len(later)) if later[at:] in leaving)
        cost = leaving[later] - next(endings, 0.0) if later in leaving else 0.0
        if later != (END,):
            ngrams[len(later) - 1][later] = probability, -cost / math.log(10)
    return NgramModel.from_ngrams(ngrams)
