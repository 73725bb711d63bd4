"""Stages that make the decoding graph."""

import shutil
from dataclasses import replace

import torch

from sgmm.corpus.fingerprint import source_identity
from sgmm.corpus.formats.arpa import read_arpa
from sgmm.corpus.language_model import estimate_ngrams
from sgmm.corpus.types import Corpus
from sgmm.decoding.word_graph import word_graph
from sgmm.hmm.alignment import HMM
from sgmm.hmm.graph import PhoneGraph, expand
from sgmm.hmm.serialization import StoredGraph, lexicon_rows, read_graph, write_graph
from sgmm.hmm.topology import Vocabulary
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run
from sgmm.storage import atomic, read_tensors, write_tensors

_ARRAYS = ("offsets", "arcs", "final_costs")


def word_graph_stage(
    run: Run, corpus: Corpus, vocabulary: Vocabulary, encoding: str | None
) -> Stage:
    """L∘G does not depend on the tree, so every model of a corpus shares it."""
    lexicon, path = vocabulary.lexicon, corpus.language_model
    text = [
        [word for word in each.words if word in lexicon.pronunciations] for each in corpus.train
    ]

    def build(stage: Stage) -> None:
        model = read_arpa(path, lexicon, encoding) if path else estimate_ngrams(text)
        if model.dropped_words:
            what = f"words left out, not being in the lexicon ({model.dropped_words})"
            stage.record.notes.append(f"{path}: {what}")
        graph, words = word_graph(vocabulary, model)
        tensors = {name: torch.from_numpy(getattr(graph, name)) for name in _ARRAYS}
        header = {"start": graph.start, "words": words}
        write_tensors(stage.folder / "graph.safetensors", tensors, header)

    source = (source_identity(path), encoding) if path else text
    return run.stage("word_graph", [lexicon_rows(vocabulary), source], build, alone=True)


def decoding_graph(run: Run, words: Stage, hmm: HMM) -> StoredGraph:
    def build(stage: Stage) -> None:
        tensors, header = read_tensors(words.folder / "graph.safetensors")
        offsets, arcs, final_costs = (tensors[name].numpy() for name in _ARRAYS)
        graph = expand(PhoneGraph(offsets, arcs, final_costs, header["start"]), hmm.tree)
        write_graph(stage.folder / "graph.safetensors", graph, header["words"], stage.key)

    stage = run.stage("graph", [words.key, hmm.tree], build, alone=True)
    return read_graph(stage.folder / "graph.safetensors")


def linkable(run: Run, graph: StoredGraph) -> StoredGraph:
    """The graph at a path that the run can hard-link to.

    Links cannot cross file systems. There, the runs of a sweep share one copy beside them.
    """
    beside = run.folder.absolute().parent
    if beside.stat().st_dev == graph.path.stat().st_dev or not (beside / "multirun.yaml").exists():
        return graph
    shared = beside / ".graphs" / f"{graph.identity}.safetensors"
    if not shared.exists():
        with atomic(shared) as scratch:
            shutil.copyfile(graph.path, scratch)
    return replace(graph, path=shared)
