"""A language model as plain words and numbers, for tests to check against."""

import numpy as np

from sgmm.language.language_model import NEVER


def ngrams_of(model):
    """For each order, each n-gram's log10 probability and back-off weight."""
    return [
        {
            tuple(model.words[number] for number in row): (probability, backoff)
            for row, probability, backoff in zip(*(part.tolist() for part in table), strict=True)
        }
        for table in model.tables()
    ]


def log_probability(model, word, history):
    """log10 P(word | history)."""
    row = []
    for each in (*history, word):
        row = [*row, model.words.index(each)] if each in model.words else []
    return float(model.score(np.array([row]))[0]) if row else NEVER
