"""Transcripts in which a number or a symbol may have been said in several ways.

Such a choice is one item of its transcript, as in "one fifty | a dollar fifty". No word holds a
space, so a transcript stays a sequence of strings that can be stored, hashed and compared.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sgmm.language.tags import without_tags

OR = " | "

Words = tuple[str, ...]


class WordArc(NamedTuple):
    source: int
    target: int
    word: str
    place: int  # of its item in the transcript


def choice_of(ways: Iterable[Words]) -> Words:
    """The items for these readings, of which the first is the usual one: a choice, or its words."""
    first, *others = dict.fromkeys(ways)
    return (OR.join(map(" ".join, [first, *others])),) if others else first


def is_choice(item: str) -> bool:
    return OR in item


def readings(item: str) -> list[Words]:
    """The ways to say an item, with the usual one first. A word has one."""
    return [tuple(way.split(" ")) for way in item.split(OR)] if is_choice(item) else [(item,)]


def usual_words(transcript: Iterable[str]) -> Words:
    return tuple(word for item in transcript for word in readings(item)[0])


def all_words(transcript: Iterable[str]) -> Words:
    """The words of every reading."""
    return tuple(word for item in transcript for way in readings(item) for word in way)


def word_arcs(transcript: Sequence[str]) -> tuple[list[WordArc], int]:
    """The transcript as a graph of words, and its number of nodes.

    Item k leads from node k to node k + 1. The nodes after those lie inside choices, whose
    readings share their first and last words. An arc comes before all that can follow it.
    """
    arcs: list[WordArc] = []
    count = len(transcript) + 1
    for place, item in enumerate(transcript):
        if not is_choice(item):
            arcs.append(WordArc(place, place + 1, item, place))
            continue
        # A node stands for the words that may still follow it.
        nodes = {frozenset(readings(item)): place}
        while nodes:
            rests = max(nodes, key=lambda rests: (max(map(len, rests)), -nodes[rests]))
            source = nodes.pop(rests)
            for word in sorted({rest[0] for rest in rests}):
                if (word,) in rests:
                    arcs.append(WordArc(source, place + 1, word, place))
                if after := frozenset(rest[1:] for rest in rests if rest[0] == word and rest[1:]):
                    if after not in nodes:
                        nodes[after], count = count, count + 1
                    arcs.append(WordArc(source, nodes[after], word, place))
    return arcs, count


def nearest_words(transcript: Sequence[str], hypothesis: Sequence[str]) -> Words:
    """The reading with the fewest errors against a hypothesis, as sclite scores alternatives.

    Of readings that tie, the more usual is taken.
    """
    if not any(map(is_choice, transcript)):
        return tuple(transcript)
    heard = without_tags(hypothesis)
    # For each start of the hypothesis: the errors so far, and the reading taken at each item.
    best: list[tuple[int, tuple[int, ...]]] = [(count, ()) for count in range(len(heard) + 1)]
    for item in transcript:
        rows = []
        for rank, way in enumerate(readings(item)):
            row = [(errors, (*taken, rank)) for errors, taken in best] if is_choice(item) else best
            for word in without_tags(way):
                row = _next_row(row, word, heard)
            rows.append(row)
        best = [min(column) for column in zip(*rows, strict=True)]
    ranks = iter(best[-1][1])
    return tuple(
        word
        for item in transcript
        for word in readings(item)[next(ranks) if is_choice(item) else 0]
    )


def _next_row(
    row: list[tuple[int, tuple[int, ...]]], word: str, heard: Sequence[str]
) -> list[tuple[int, tuple[int, ...]]]:
    """One step of the edit distance, which carries the choices along."""
    following = [(row[0][0] + 1, row[0][1])]
    for at, other in enumerate(heard):
        steps = (row[at], word != other), (row[at + 1], 1), (following[at], 1)
        following.append(min((errors + cost, taken) for (errors, taken), cost in steps))
    return following
