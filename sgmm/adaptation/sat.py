"""Speaker adaptive training: a CMLLR transform for each training speaker."""

import torch
from torch import Tensor

from sgmm.adaptation.cmllr import estimate_cmllr
from sgmm.adaptation.speaker import FRAMES_A_SECOND, AdaptationSettings, offering, without_silence
from sgmm.models.base import AcousticModel
from sgmm.parallel import map_over
from sgmm.training.data import Aligned, thinned


def speaker_transforms(
    model: AcousticModel,
    data: Aligned,
    silence_states: Tensor | None,
    settings: AdaptationSettings | None = None,
) -> dict[str, Tensor]:
    """[D, D + 1] for every speaker of `data`, whose frames are not yet transformed.

    A speaker with no aligned speech gets the identity.
    """
    settings, core = settings or AdaptationSettings(), offering(model.resolved(), "cmllr")

    def estimate(utterances: list[int]) -> Tensor:
        own = data.subset(utterances)
        if not any(map(len, own.states)):
            return torch.eye(model.dim, model.dim + 1, device="cpu")
        if settings.max_seconds:
            own = thinned(own, round(settings.max_seconds * FRAMES_A_SECOND))
        batch = own.batch([index for group in own.groups() for index in group])
        speech = without_silence(batch, silence_states)
        return estimate_cmllr(core, speech, settings.passes, settings.cmllr_prior).cpu()

    speakers = data.features.by_speaker()
    transforms = map_over(estimate, list(speakers.values()), "speaker transforms")
    return {name: value.to(model.device) for name, value in zip(speakers, transforms, strict=True)}
