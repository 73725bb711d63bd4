"""HMMs, lexicons and alignments in files."""

from pathlib import Path

import torch

from sgmm.base.storage import read_tensors, write_tensors
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import Vocabulary
from sgmm.hmm.tree import Tree


def write_hmm(path: Path, hmm: HMM) -> None:
    arrays = {"nodes": hmm.tree.nodes, "questions": hmm.tree.questions}
    arrays["stay_probabilities"] = hmm.stay_probabilities
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    write_tensors(path, tensors, {"phones": hmm.vocabulary.phones})


def read_hmm(path: Path, vocabulary: Vocabulary) -> HMM:
    arrays = {name: tensor.numpy().copy() for name, tensor in read_tensors(path)[0].items()}
    return HMM(vocabulary, Tree(arrays["nodes"], arrays["questions"]), arrays["stay_probabilities"])


def lexicon_rows(vocabulary: Vocabulary) -> list[str]:
    """Lines of `WORD probability PHONE...`."""
    return [
        " ".join([word, repr(each.probability), *each.phones])
        for word, entries in vocabulary.lexicon.pronunciations.items()
        for each in entries
    ]
