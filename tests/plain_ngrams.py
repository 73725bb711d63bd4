"""Back-off models as dicts, scored by the definition."""

import itertools

import numpy as np


def random_ngrams(words, order, seed, share=0.3):
    """With gaps as pruning leaves them: an n-gram's history and its ending may both be missing.

    With a share of 1 every n-gram is there, and backing off is out of the question.
    """
    random, levels = np.random.default_rng(seed), []
    for size in range(1, order + 1):
        rows = [*itertools.product(["<s>", *words], *[words] * (size - 2), [*words, "</s>"])]
        if size == 1:
            rows = [(word,) for word in ("<s>", "</s>", *words)]
        elif share < 1:
            rows = [rows[place] for place in random.choice(len(rows), min(len(rows) // 3, 600))]
        # In fortieths, so that the trie's 256 codes hold them exactly.
        probabilities = random.integers(-80, -8, len(rows)) / 40
        backoffs = random.integers(-40, 10, len(rows)) / 40 * (random.random(len(rows)) < 0.7)
        if share == 1:
            backoffs[:] = -99
        levels.append(dict(zip(rows, zip(probabilities, backoffs, strict=True), strict=True)))
    return levels


def word_score(ngrams, history, word):
    history = tuple(history)[max(0, len(history) - len(ngrams) + 1) :]
    if (*history, word) in ngrams[len(history)]:
        return ngrams[len(history)][(*history, word)][0]
    return ngrams[len(history) - 1].get(history, (0, 0))[1] + word_score(ngrams, history[1:], word)


def best_score(ngrams, history, word):
    """What the search charges: no more than backing off would cost."""
    history = tuple(history)[max(0, len(history) - len(ngrams) + 1) :]
    own = word_score(ngrams, history, word)
    if not history:
        return own
    backoff = ngrams[len(history) - 1].get(history, (0, 0))[1]
    return max(own, backoff + best_score(ngrams, history[1:], word))


def sentence_score(ngrams, words):
    marked = ["<s>", *words, "</s>"]
    return sum(best_score(ngrams, marked[:end], marked[end]) for end in range(1, len(marked)))


def arpa_text(ngrams):
    lines = ["\\data\\", *(f"ngram {n}={len(level)}" for n, level in enumerate(ngrams, 1))]
    for n, level in enumerate(ngrams, 1):
        lines += ["", f"\\{n}-grams:"]
        for row, (probability, backoff) in level.items():
            lines.append(f"{probability}\t{' '.join(row)}" + f"\t{backoff}" * bool(backoff))
    return "\n".join([*lines, "", "\\end\\", ""])
