"""Aligning a whole training set."""

from collections.abc import Sequence

import numpy as np

from sgmm.errors import InputError
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.alignment import HMM, align, align_evenly
from sgmm.hmm.topology import Vocabulary
from sgmm.models.base import AcousticModel
from sgmm.parallel import map_over
from sgmm.training.data import Aligned

Transcripts = Sequence[Sequence[str]]


def align_all(
    hmm: HMM, model: AcousticModel, features: FeatureSet, transcripts: Transcripts
) -> Aligned:
    def states_of(index: int) -> np.ndarray:
        path = align(hmm, model.score_states, features[index], transcripts[index])
        return path.states if path.is_complete else path.states[:0]

    return _checked(Aligned(features, map_over(states_of, range(len(features)), "aligning")))


def flat_start(vocabulary: Vocabulary, features: FeatureSet, transcripts: Transcripts) -> Aligned:
    pairs = zip(features.lengths, transcripts, strict=True)
    return _checked(Aligned(features, [align_evenly(vocabulary, *pair) for pair in pairs]))


def _checked(data: Aligned) -> Aligned:
    if not data.groups():
        raise InputError("no training utterance could be aligned to its transcript")
    return data
