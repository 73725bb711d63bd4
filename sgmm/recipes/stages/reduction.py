"""The stage that finds which directions of an encoder's frames to keep."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from sgmm.compute.parallel import progress, thread_map
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.types import Utterance
from sgmm.features.encoder import Encoder
from sgmm.features.learned import Learned
from sgmm.features.pipeline import FrontEnd
from sgmm.recipes.cache import Stage, first_rank_only
from sgmm.recipes.run import Run
from sgmm.recipes.stages.features import Recordings

UTTERANCES = 100  # evenly spaced, that it is estimated from
MOST_SECONDS = 30.0  # of each
LEADING = 40  # components, that the models before LDA read


def with_reduction(
    run: Run, front_end: FrontEnd, utterances: Sequence[Utterance], donor: FrontEnd | None = None
) -> FrontEnd:
    """An encoder is given its principal axes, before any features are cached. Others need none.

    `donor` is that of a stored model which will read these features, and so needs its own axes,
    or its own learned front end.
    """
    encoder = front_end.extractor
    if donor and isinstance(donor.extractor, Learned):
        return replace(front_end, extractor=donor.extractor)
    if not isinstance(encoder, Encoder):
        return front_end
    if donor and isinstance(stored := donor.extractor, Encoder):
        encoder.compare(stored.identity())
        return replace(front_end, extractor=encoder.with_tensors(stored.tensors()))
    sample = Recordings(utterances[:: -(-len(utterances) // UTTERANCES)])
    axes = run.cached("reduction", find_axes, sample, front_end)
    return replace(front_end, extractor=encoder.with_tensors({k: x.cpu() for k, x in axes.items()}))


@first_rank_only
def find_axes(stage: Stage, sample: Recordings, front_end: FrontEnd) -> dict[str, Tensor]:
    encoder = front_end.extractor
    assert isinstance(encoder, Encoder)

    def measures_of(utterance: Utterance) -> list[Tensor]:
        samples, rate = read_utterance(utterance)
        return encoder.measure_all([(samples[: int(MOST_SECONDS * rate)], rate)], stage.device)

    measures = chain.from_iterable(thread_map(measures_of, sample.utterances))
    return encoder.learn(progress(measures, "reduction", len(sample.utterances)))


def for_flat_start(front_end: FrontEnd) -> FrontEnd:
    """An encoder's leading components, and any deltas of them, are enough to align by."""
    dim = front_end.extractor.dim
    if not isinstance(front_end.extractor, Encoder) or dim <= LEADING:
        return front_end
    rows = torch.eye(front_end.dim, front_end.dim + 1, device="cpu")
    return front_end.with_transform(rows[torch.arange(front_end.dim, device="cpu") % dim < LEADING])
