"""A language model from English books and transcripts."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from sgmm.language.language_model import NgramModel, estimate_ngrams
from sgmm.language.pruning import importance, keep_ngrams

Sentence = list[str]

TITLES = {"mr": "mister", "mrs": "missus", "dr": "doctor", "st": "saint"}
TITLE = re.compile(rf"\b({'|'.join(TITLES)})\b\.?")
WORD, SENTENCE_END = re.compile(r"[^\W\d_]+(?:'[a-z]+)?"), re.compile(r"[.!?]|\n\s*\n")
FEWEST_WORDS = 8  # Shorter sentences are joined, since a recording seldom ends with each.
LONG_RUN = 12  # words, which two texts share only if one quotes the other
# What a word needs to be kept: uses, if the dictionary has it, and otherwise books.
FEWEST_USES, FEWEST_BOOKS = 2, 4


def sentences_of(text: str) -> Iterator[Sentence]:
    """In lower case, with titles as they are spoken, and without numerals."""
    text = TITLE.sub(lambda found: TITLES[found[1]], text.lower().replace("’", "'"))
    sentence: Sentence = []
    for part in SENTENCE_END.split(text):
        sentence += WORD.findall(part)
        if len(sentence) >= FEWEST_WORDS:
            yield sentence
            sentence = []
    if sentence:
        yield sentence


def long_runs(sentences: Iterable[Sequence[str]]) -> Iterator[tuple[str, ...]]:
    words = [*chain.from_iterable(sentences)]
    return zip(*(words[start:] for start in range(LONG_RUN)), strict=False)


def model_of(
    books: Mapping[str, list[Sentence]],
    transcripts: list[Sentence],
    dictionary: Container[str],
    most_ngrams: int,
) -> NgramModel:
    """A trigram without the books' own names, and with the n-grams that matter most."""
    spoken = {*chain.from_iterable(transcripts)}
    counts = [Counter(chain.from_iterable(book)) for book in books.values()]
    spread, uses = Counter(chain.from_iterable(counts)), sum(counts, Counter[str]())
    spellings = {word: word for word in spoken if word in dictionary}
    for word in uses:
        # Colour and honour as the transcripts have them, so that one word has one spelling.
        american = re.sub(r"(?<=\w{3})our", "or", word)
        if american != word and american in spoken:
            spellings[word] = spellings[american] = american
        elif uses[word] >= FEWEST_USES if word in dictionary else spread[word] >= FEWEST_BOOKS:
            spellings[word] = word
    sentences = chain(*books.values(), transcripts)
    model = estimate_ngrams([*filter(None, map(spellings.get, each))] for each in sentences)
    worth = importance(model)
    least = np.sort(np.concatenate(worth))[::-1][:most_ngrams][-1]
    return keep_ngrams(model, [(each >= least) & (each > 0) for each in worth])
