"""The stage that estimates a transform for each speaker of a set."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from sgmm.adaptation.speaker import AdaptationSettings, estimate
from sgmm.hmm.alignment import align
from sgmm.parallel import map_over
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run, listed
from sgmm.recipes.stages.decoding import Outcome
from sgmm.recipes.stages.features import Speech
from sgmm.recognizer import Recognizer
from sgmm.training.data import Aligned, Batch


@dataclass
class AdaptationConfig(AdaptationSettings):
    rounds: int = 1  # of adapting to the last pass's words and decoding again
    incremental: bool = False  # MAP after each utterance, in one pass, in place of `methods`


@dataclass(frozen=True)
class Adapted:
    key: str
    by_speaker: dict[str, Path]  # from all of the speaker's speech
    by_utterance: list[Path]  # the transform to decode each utterance with


def adapted(
    run: Run,
    recognizer: Recognizer,
    speech: Speech,
    settings: AdaptationSettings,
    first_pass: Outcome | None,
) -> Adapted:
    """From a first pass, or else from the transcripts.

    An utterance's own transcript would give its words away. So with transcripts each half of a
    speaker's utterances is decoded with a transform from the other half.
    """
    model, hmm, features = recognizer.model, recognizer.decoder.hmm, speech.features
    speakers = features.by_speaker()
    groups = list(speakers.values())
    used = {index: place for place, group in enumerate(groups) for index in group}
    if first_pass is None:
        for group in speakers.values():
            for half in (0, 1):
                used |= dict.fromkeys(group[half::2], len(groups))
                groups.append(group[1 - half :: 2])

    def states_of(index: int) -> np.ndarray:
        if first_pass:
            return first_pass.hypotheses[index].states
        path = align(hmm, model.score_states, features[index], speech.transcripts[index])
        return path.states if path.is_complete else path.states[:0]

    def build(stage: Stage) -> None:
        data = Aligned(features, map_over(states_of, range(len(features))))
        failed = [
            name for name, states in zip(features.ids, data.states, strict=True) if not len(states)
        ]
        stage.record.notes += listed(f"{speech.name}: not aligned, so not adapted to", failed)
        silence = torch.from_numpy(hmm.tree.silence_states)

        def save_transform(place: int) -> None:
            aligned = [index for index in groups[place] if len(data.states[index])]
            nothing = Batch(features[0][:0], silence[:0].to(run.device))
            batch = data.batch(aligned) if aligned else nothing
            transform = estimate(model, batch, settings, run.seed, silence)
            transform.save(stage.folder / f"{place}.safetensors")

        map_over(save_transform, range(len(groups)), "adapting")

    source = first_pass.key if first_pass else [hmm.tree, hmm.stay_probabilities]
    stage = run.stage("adaptation", [model, speech.key, source, settings, run.seed], build)
    paths = [stage.folder / f"{place}.safetensors" for place in range(len(groups))]
    by_utterance = [paths[used[index]] for index in range(len(features))]
    return Adapted(stage.key, dict(zip(speakers, paths, strict=False)), by_utterance)
