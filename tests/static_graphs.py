"""L∘G by OpenFst, as format 1 stored it: an independent reference for the search."""

import math
import struct
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import kaldifst
import numpy as np
from ngram_views import ngrams_of

from sgmm.decoding.graphs import StaticGraph
from sgmm.hmm.graph import COST, LABEL, NO_PHONE, TARGET, WORD, PhoneGraph, expand
from sgmm.hmm.topology import SILENCE, SILENCE_COST, Vocabulary
from sgmm.language.language_model import END, NEVER, START, NgramModel

_TO_COST = -math.log(10)


def static_graph(vocabulary, model, tree):
    words = sorted(
        word for (word,) in ngrams_of(model)[0] if word in vocabulary.lexicon.pronunciations
    )
    labels = {word: label for label, word in enumerate(words, 1)}
    lexicon = kaldifst.compile("\n".join(_lexicon_lines(vocabulary, labels)) + "\n")
    grammar = kaldifst.compile("\n".join(_grammar_lines(model, labels)) + "\n")
    kaldifst.arcsort(lexicon, "olabel")
    kaldifst.arcsort(grammar, "ilabel")
    graph = kaldifst.compose(lexicon, grammar)
    kaldifst.determinize_star(graph, use_log=True)
    kaldifst.minimize_encoded(graph)
    return StaticGraph(expand(_as_arrays(graph, len(vocabulary.phones)), tree), words)


def _lexicon_lines(vocabulary: Vocabulary, labels: dict[str, int]) -> Iterator[str]:
    """L in OpenFst's text form. Phone p is the label p + 1, and higher labels disambiguate."""
    back_off = len(vocabulary.phones) + 1
    after_word, before_word, after_pause, count = 0, 1, 2, 3
    entries = [
        (label, *each) for word, label in labels.items() for each in vocabulary.spellings(word)
    ]
    uses = Counter(phones for _, phones, _ in entries)
    prefixes = {phones[:end] for phones in uses for end in range(1, len(phones))}
    yield f"{after_word} {before_word} 0 0 {SILENCE_COST}"
    yield f"{after_word} {after_pause} {SILENCE + 1} 0 {SILENCE_COST}"
    yield f"{after_pause} {before_word} {back_off + 1} 0"  # A word may be spelled as a pause.
    yield f"{before_word} {before_word} {back_off} {len(labels) + 1}"
    yield f"{before_word}"
    seen: Counter[tuple[int, ...]] = Counter()
    for label, phones, cost in entries:
        symbols = [phone + 1 for phone in phones]
        if uses[phones] > 1 or phones in prefixes:
            seen[phones] += 1
            symbols.append(back_off + 1 + seen[phones])
        path = [before_word, *range(count, count + len(symbols) - 1), after_word]
        count += len(symbols) - 1
        for step, symbol in enumerate(symbols):
            yield f"{path[step]} {path[step + 1]} {symbol} " + ("0" if step else f"{label} {cost}")


def _grammar_lines(model: NgramModel, labels: dict[str, int]) -> Iterator[str]:
    """G in OpenFst's text form: a node for each history, with arcs to back off."""
    nodes: dict[tuple[str, ...], int] = {(): 1}
    ngrams = ngrams_of(model)
    for level in ngrams[1:]:
        for ngram in level:
            nodes.setdefault(ngram[:-1], len(nodes) + 1)

    def back_off_cost(history: tuple[str, ...]) -> float:
        if len(history) >= model.order:
            return 0.0
        return _TO_COST * ngrams[len(history) - 1].get(history, (0.0, 0.0))[1]

    def reach(history: tuple[str, ...], cost: float) -> tuple[int, float]:
        while history not in nodes:
            history, cost = history[1:], cost + back_off_cost(history)
        return nodes[history], cost

    node, cost = reach((START,), 0.0)
    yield f"0 {node} 0 0 {cost}"
    for level in ngrams:
        for ngram, (log_probability, _) in level.items():
            source, label = nodes[ngram[:-1]], labels.get(ngram[-1])
            if log_probability <= NEVER:
                continue
            if ngram[-1] == END:
                yield f"{source} {_TO_COST * log_probability}"
            elif label:
                node, cost = reach(ngram, _TO_COST * log_probability)
                yield f"{source} {node} {label} {label} {cost}"
    for history, source in nodes.items():
        if history:
            node, cost = reach(history[1:], back_off_cost(history))
            yield f"{source} {node} {len(labels) + 1} 0 {cost}"


def _as_arrays(graph: kaldifst.StdVectorFst, num_phones: int) -> PhoneGraph:
    """Through OpenFst's const file, which holds flat arrays; its iterators are far slower."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.fst")
        assert kaldifst.StdConstFst(graph).write(str(path))
        content = path.read_bytes()
    header = struct.Struct("<i i5s i8s i i Q qqq")
    start, num_nodes, num_arcs = header.unpack_from(content)[-3:]
    numbers = np.frombuffer(content[-4 * (5 * num_nodes + 4 * num_arcs) :], np.int32)
    nodes, rows = numbers[: 5 * num_nodes].reshape(-1, 5), numbers[5 * num_nodes :].reshape(-1, 4)
    arcs = np.empty_like(rows)
    arcs[:, [LABEL, WORD, COST, TARGET]] = rows
    arcs[:, LABEL] = np.where(rows[:, 0] > num_phones, NO_PHONE, rows[:, 0] - 1)
    offsets = np.append(nodes[:, 1], np.int32(num_arcs))
    return PhoneGraph(offsets, arcs, nodes[:, 0].copy().view(np.float32), start)
