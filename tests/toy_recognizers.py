"""A language of three words, spoken by speakers who each shift the frames."""

from dataclasses import replace

import numpy as np
from builders import vocabulary

from sgmm.alignment.forced import align_evenly
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import NgramGraph
from sgmm.features.feature_set import FeatureSet
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.hmm.beam_search import SearchSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.tree import Tree
from sgmm.language.language_model import estimate_ngrams
from sgmm.models.gmm import single_gaussians
from sgmm.recipes.stages.features import Speech
from sgmm.recipes.stages.systems import Alignment
from sgmm.recognition.recognizer import Recognizer

WORDS, DIM = vocabulary(a="a", b="b", c="c"), 6
MONOPHONES = HMM.untrained(WORDS, Tree.monophones(len(WORDS.phones)))
MEANS = 2 * np.random.default_rng(0).normal(size=(MONOPHONES.tree.num_states, DIM))
FRONT_END = FrontEnd.of(FrontEndSettings())


def spoken(shifts, utterances=8, seed=0):
    """The alignment of a few utterances by each speaker, given how far each shifts the frames."""
    random, speakers = np.random.default_rng(seed), [*shifts] * utterances
    words = [tuple(random.choice(["a", "b", "c"], 4).tolist()) for _ in speakers]
    states = [align_evenly(WORDS, 90, each) for each in words]
    frames = [
        (MEANS[each] + shifts[speaker] + random.normal(size=(90, DIM))).astype("f4")
        for speaker, each in zip(speakers, states, strict=True)
    ]
    features = FeatureSet([str(number) for number in range(len(frames))], speakers, frames)
    speech = Speech("train", features, words)
    return Alignment(FRONT_END, speech, MONOPHONES, states)


def recognizer(shift=0.0, stay=0.75):
    model = single_gaussians(spoken({"one": shift}).data, len(MEANS))
    graph = NgramGraph.of(WORDS.lexicon, WORDS.phones, estimate_ngrams([["a", "b", "c"]], 1))
    hmm = replace(MONOPHONES, stay_probabilities=np.full(len(MEANS), stay, "f4"))
    decoder = Decoder(hmm, graph, SearchSettings())
    return Recognizer(model, FRONT_END, decoder, model)
