"""What a decoder searches, and its file: a lexicon with n-grams, or a graph that holds both."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sgmm.base.errors import InputError
from sgmm.base.storage import link_or_copy, read_tensors, write_tensors
from sgmm.decoding.commands import OTHER, Commands
from sgmm.hmm.graph import StateGraph
from sgmm.hmm.lexicon_graph import lexicon_graph
from sgmm.hmm.packed_lexicon import PackedLexicon, PackedVocabulary, word_of
from sgmm.hmm.pauses import PauseModel
from sgmm.hmm.topology import NOISE
from sgmm.hmm.tree import Tree
from sgmm.hmm.trie import Trie
from sgmm.language.language_model import MARKS, NgramModel
from sgmm.language.lexicon import Lexicon, Pronunciation

EVEN_PAUSES = PauseModel()
GRAPH_FILE = "graph.safetensors"


@dataclass(frozen=True, eq=False)
class StaticGraph:
    """The graph of format 1, with the language model in its arcs."""

    states: StateGraph
    words: list[str]  # Label k stands for words[k - 1].
    identity: str = ""
    path: Path | None = None  # a file that holds it, which many recognizers may share
    pauses, commands = EVEN_PAUSES, None

    @property
    def summary(self) -> str:
        return f"{len(self.states.arcs):,} arcs"

    def expanded(self, tree: Tree) -> StateGraph:
        return self.states

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        return {"offsets": self.states.offsets, "arcs": self.states.arcs}, {"words": self.words}


@dataclass(frozen=True, eq=False)
class NgramGraph:
    """A lexicon and n-grams. The graph of states is derived from them when it is first searched."""

    lexicon: PackedLexicon  # It starts with the trie's words.
    trie: Trie
    commands: Commands | None = None  # With them, its words are their copies.
    identity: str = ""
    path: Path | None = None
    pauses: PauseModel = EVEN_PAUSES

    @classmethod
    def of(
        cls,
        lexicon: Lexicon,
        phones: list[str],
        model: NgramModel,
        commands: Commands | None = None,
        pauses: PauseModel = EVEN_PAUSES,
    ) -> "NgramGraph":
        """Words are numbered by their sounds, so that few ranges hold those beyond a branch."""
        entries = dict(lexicon.pronunciations)
        if commands:
            entries |= {copy: entries[word_of(copy)] for copy in commands.roles}
            entries[OTHER] = [Pronunciation((phones[NOISE],))]
        words = sorted(entries.keys() & model.words, key=lambda w: (entries[w][0].phones, w))
        if not words:
            raise InputError("the language model and the lexicon have no word in common")
        others = sorted(lexicon.pronunciations.keys() - {*words})
        packed = PackedLexicon.of(Lexicon(entries, lexicon.language), words + others, phones)
        return cls(
            packed, Trie.of(model.with_words(MARKS + words)), commands, pauses=pauses
        ).identified()

    def identified(self) -> "NgramGraph":
        """With a hash of its content, and no file yet."""
        arrays, header = self.stored()
        digest = hashlib.sha256(json.dumps(header).encode())
        for array in arrays.values():
            digest.update(array.data)
        return replace(self, identity=digest.hexdigest()[:20], path=None)

    @cached_property
    def words(self) -> list[str]:
        return self.lexicon.words[: self.trie.counts[0] - len(MARKS)]

    @cached_property
    def vocabulary(self) -> PackedVocabulary:
        return PackedVocabulary(self.lexicon)

    @property
    def summary(self) -> str:
        if self.commands:
            return self.commands.summary
        return ", ".join(f"{count:,} {n}-grams" for n, count in enumerate(self.trie.counts, 1))

    def language_model(self) -> NgramModel:
        return self.trie.unpacked(MARKS + self.words)

    def expanded(self, tree: Tree) -> StateGraph:
        kept = vars(self).get("_expanded")
        if kept is None or (kept[0] is not tree and kept[0] != tree):
            kept = vars(self)["_expanded"] = (
                tree,
                lexicon_graph(self.lexicon, self.trie, tree, self.pauses),
            )
        return kept[1]

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays = {f"lexicon.{name}": array for name, array in self.lexicon.stored.items()}
        arrays |= {f"trie.{each.name}": getattr(self.trie, each.name) for each in fields(Trie)}
        header = {"phones": self.lexicon.phone_names, "language": self.lexicon.language}
        commands = {"commands": vars(self.commands)} if self.commands else {}
        return arrays, {**header, **commands, **self.pauses.stored()}


Graph = StaticGraph | NgramGraph


def write_graph(path: Path, graph: Graph) -> None:
    """As a hard link, if the file that it was read from still holds it."""
    with suppress(InputError):
        if graph.path and read_tensors(graph.path)[1].get("identity") == graph.identity:
            link_or_copy(graph.path, path)
            return
    arrays, header = graph.stored()
    tensors = {name: torch.tensor(array, device="cpu") for name, array in arrays.items()}
    write_tensors(path, tensors, {**header, "identity": graph.identity})


def read_graph(path: Path) -> Graph:
    tensors, header = read_tensors(path)

    def part(prefix: str) -> dict[str, np.ndarray]:
        names = [name for name in tensors if name.startswith(prefix)]
        return {name.removeprefix(prefix): tensors[name].numpy() for name in names}

    try:
        source = header["identity"], path.absolute()
        if "arcs" in tensors:
            states = StateGraph(tensors["offsets"].numpy(), tensors["arcs"].numpy())
            return StaticGraph(states, header["words"], *source)
        lexicon = PackedLexicon.from_stored(part("lexicon."), header["phones"], header["language"])
        pauses = PauseModel.from_stored(header)
        commands = Commands.from_stored(header["commands"]) if "commands" in header else None
        return NgramGraph(lexicon, Trie(**part("trie.")), commands, *source, pauses)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"not a recognizer's graph: {error}", path) from error
