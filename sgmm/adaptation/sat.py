"""Speaker adaptive training: a CMLLR transform for each training speaker."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from sgmm.adaptation.chunks import over_speakers
from sgmm.adaptation.cmllr import estimate_cmllr
from sgmm.adaptation.speaker import AdaptationSettings, offering, without_silence
from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.features.aligned import Aligned, Batch, thin_out
from sgmm.features.maps import SpeakerTransforms
from sgmm.hmm.tree import Tree
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import Schedule, grow, single_gaussians

ROUND_ITERATIONS = 2  # of EM, before each estimate of the transforms


def speaker_transforms(
    model: AcousticModel,
    data: Aligned,
    silence_states: Tensor | None,
    settings: AdaptationSettings | None = None,
    frame_shift: float = SHIFT_SECONDS,
    starts: Mapping[str, Tensor] | None = None,
) -> dict[str, Tensor]:
    """[D, D + 1] for every speaker of `data`, whose frames are not yet transformed.

    A speaker with no aligned speech gets the identity. `starts` are earlier ones to build on.
    """
    settings, core = settings or AdaptationSettings(), offering(model.resolved(), "cmllr")

    def speech_of(utterances: list[int]) -> Batch:
        own = data.subset(utterances)
        if settings.max_seconds and own.num_frames:
            own = thin_out(own, round(settings.max_seconds / frame_shift))
        return without_silence(own.whole(), silence_states)

    def estimate(names: Sequence[str]) -> list[Tensor]:
        batches, cores = [speech_of(speakers[name]) for name in names], [core] * len(names)
        first = torch.stack([starts[name] for name in names]) if starts else None
        return list(
            estimate_cmllr(cores, batches, settings.passes, settings.cmllr_prior, first).cpu()
        )

    speakers = data.features.by_speaker()
    found = over_speakers(estimate, list(speakers), model.device, "speaker transforms")
    return dict(zip(speakers, torch.stack(found).to(model.device), strict=True))


@torch.no_grad()
def grow_transforms(
    data: Aligned, tree: Tree, starts: dict[str, Tensor], rounds: int, schedule: Schedule
) -> dict[str, Tensor]:
    """The transforms after some `rounds` against a small GMM, which grows by `schedule`.

    A grown GMM has Gaussians of its own for each training speaker, and so asks little of their
    transforms. A small one leaves the differences to those.
    """
    transforms, model = starts, None
    silence, one_pass = torch.from_numpy(tree.silence_states), AdaptationSettings(passes=1)
    for done in range(rounds):
        speakers = SpeakerTransforms([*transforms], torch.stack([*transforms.values()]))
        adapted = Aligned(data.features.batch_mapped(speakers), data.states)
        model = model or single_gaussians(adapted, tree.num_states)
        for step in range(ROUND_ITERATIONS * done, ROUND_ITERATIONS * (done + 1)):
            model = grow(model, adapted, schedule, step)[0]
        transforms = speaker_transforms(model, data, silence, one_pass, starts=transforms)
    return transforms
