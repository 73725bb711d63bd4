"""Systems on transformed features: LDA+MLLT, and speaker adaptive training."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.adaptation.sat import grow_transforms, speaker_transforms
from sgmm.base.errors import InputError
from sgmm.base.settings import Settings
from sgmm.features.maps import SpeakerTransforms
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM, Schedule
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run
from sgmm.recipes.stages.baseline import BaselineSettings, grow_gmm, triphones
from sgmm.recipes.stages.systems import Alignment, System, trained_system
from sgmm.training.lda import train_lda_mllt

SETTLING_ITERATIONS = 4
WIDEST = 2048  # of spliced frames: LDA's work grows with the square of it


@dataclass
class LdaSettings(Settings):
    dim: int = 0  # 0: deltas, and no transform
    context: int = 3  # frames on each side


def with_lda(run: Run, source: Alignment, settings: LdaSettings) -> Alignment:
    """The same alignments, of spliced frames projected by LDA and MLLT."""
    splicing = source.front_end.with_context(settings.context)
    transform = run.cached("lda", find_lda, source.through(splicing), settings.dim, run.seed)
    return source.through(splicing.with_transform(transform))


def find_lda(_: Stage, spliced: Alignment, dim: int, seed: int) -> Tensor:
    return train_lda_mllt(spliced.data, spliced.hmm.tree.num_states, dim, seed=seed)


def with_wider_context(system: System, context: int) -> System:
    """The same frames, by a transform that reads more neighbours and gives them no weight yet."""
    front_end = system.alignment.front_end
    if front_end.transform is None or not 0 < front_end.context <= context:
        raise InputError("gradient.context needs lda.dim or model.dim, and at least lda.context")
    linear, bias = front_end.transform[:, :-1], front_end.transform[:, -1:]
    added = (context - front_end.context) * linear.shape[1] // (2 * front_end.context + 1)
    transform = torch.cat([pad(linear, (added, added)), bias], 1)
    speakers = front_end.find(SpeakerTransforms)
    wider = front_end.with_context(context).with_transform(transform).with_speakers(speakers)
    return replace(system, alignment=replace(system.alignment, front_end=wider))


def speaker_normalised(run: Run, model: AcousticModel, source: Alignment, rounds: int) -> Alignment:
    """The same alignments, with a CMLLR transform for each speaker in place of any that were."""
    plain = source.through(source.front_end.with_speakers(None))
    speakers = run.cached("speaker_transforms", fit_speakers, plain, model, rounds, run.seed)
    return plain.through(plain.front_end.with_speakers(speakers))


def fit_speakers(
    _: Stage, source: Alignment, model: AcousticModel, rounds: int, seed: int
) -> SpeakerTransforms:
    """They are estimated against the model, and then for `rounds` against a small one."""
    data, tree = source.data, source.hmm.tree
    found = speaker_transforms(model, data, torch.from_numpy(tree.silence_states))
    schedule = Schedule(model.num_gaussians, BaselineSettings.iterations, seed=seed)
    found = grow_transforms(data, tree, found, rounds, schedule)
    return SpeakerTransforms([*found], torch.stack([*found.values()]))


def speaker_adaptive(run: Run, plain: System, settings: BaselineSettings) -> System:
    """A new tree and GMM on normalised speakers; then transforms for that GMM, and more EM.

    Transforms that were grown with a small model are left as they are.
    """
    source = speaker_normalised(run, plain.model, plain.alignment, settings.sat_rounds)
    first = triphones(run, source, settings)
    if settings.sat_rounds:
        return first
    assert isinstance(first.model, GMM)
    source = speaker_normalised(run, first.model, first.alignment, 0)
    schedule = Schedule(0, min(SETTLING_ITERATIONS, settings.iterations))
    return trained_system(run, "sat", grow_gmm, source, schedule, first.model)
