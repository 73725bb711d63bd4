"""More than one answer for a recording: its best sentences, confidences and lattice."""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from sgmm.base.errors import InputError
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import Graph
from sgmm.decoding.word_lattice import WordLattice

PATHS_A_SENTENCE = 100  # Paths that differ only in tags, or in other sound, read the same.


class Alternative(NamedTuple):
    """Scores are natural logarithms, neither of them weighted."""

    text: str
    acoustic: float  # with the transitions between states
    language: float  # with the pronunciations and the pauses


@dataclass(frozen=True, eq=False)
class Answers:
    """A recording's lattice, with the words that its labels stand for."""

    _decoder: Decoder
    _lattice: WordLattice

    def nbest(self, count: int) -> list[Alternative]:
        """Up to `count` different sentences, best first."""
        if count < 1:
            raise InputError(f"an N-best list needs a count of 1 or more, not {count}")
        lattice, found = self._lattice, dict[str, Alternative]()
        for path in islice(lattice.paths(), PATHS_A_SENTENCE * count):
            text = " ".join(self._decoder.spelled(lattice.labels(path)))
            costs = lattice.acoustic_costs[path].sum(), lattice.graph_costs[path].sum()
            found.setdefault(text, Alternative(text, *(-float(cost) for cost in costs)))
            if len(found) == count:
                break
        return [*found.values()]

    def as_kaldi(self, name: str) -> str:
        """One entry of a text archive of lattices, whose words are numbered as in `symbols`."""
        return self._lattice.as_kaldi(name)

    def symbols(self) -> str:
        """Kaldi's `words.txt`, which is the same for all of a recognizer's lattices."""
        return symbol_table(self._decoder.graph)


def symbol_table(graph: Graph) -> str:
    """Kaldi's `words.txt` for the lattices of a graph."""
    words = [word.replace(" ", "_") for word in graph.words]
    # Kaldi's `arpa2fst` wants the last three: its back-off symbol, and the ends of a sentence.
    symbols = ["<eps>", *words, "#0", "<s>", "</s>"]
    return "".join(f"{word} {number}\n" for number, word in enumerate(symbols))
