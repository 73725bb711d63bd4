"""`robust=true`: the stages that learn a front end, first alone and then with the model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.compute.parallel import progress, thread_map
from sgmm.compute.precision import half_precision
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.layouts.base import audio_under, user_path
from sgmm.corpus.types import Utterance
from sgmm.features.aligned import Aligned
from sgmm.features.cepstral.energies import batch_energies
from sgmm.features.degrading import Degrader
from sgmm.features.feature_set import FeatureSet, read_feature_set, write_features
from sgmm.features.learned import Learned, rounded_tensors
from sgmm.features.maps import Deltas
from sgmm.features.network import STRIDE, LearnedFrontEnd
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.models.softmax import Softmax
from sgmm.recipes.cache import Stage, first_rank_only
from sgmm.recipes.run import Run
from sgmm.recipes.stages.features import Recordings, Speech
from sgmm.recipes.stages.gradient import descend
from sgmm.recipes.stages.systems import Alignment, System
from sgmm.training.gradient.network import NetworkSettings
from sgmm.training.gradient.shuffling import Examples
from sgmm.training.gradient.trainer import GradientSettings, Teaching

JOINT_RATE = 0.4  # of the network's learning rate, once it has been trained under the softmax
UTTERANCES_AT_ONCE = 4
MOST_NOISE_FRAMES = 1 << 21  # or some six hours


def learn_front_end(
    run: Run,
    source: Alignment,
    dev: Alignment | None,
    settings: NetworkSettings,
    gradient: GradientSettings,
) -> Alignment:
    """The same alignments, of the frames of a network that was trained to tell their states."""
    features = Learned.settings_at(source.front_end.settings.sample_rate)
    sizes = features.mel_bins, settings.dim, settings.width, settings.layers
    start = Learned(features).with_tensors(rounded_tensors(LearnedFrontEnd(*sizes, run.seed)))
    softmax = Softmax(torch.zeros(source.hmm.tree.num_states, settings.dim + 1, device=run.device))
    # None of the model's keys has a say, so a sweep over them shares this stage.
    training = GradientSettings(
        epochs=settings.epochs,
        learning_rate=settings.learning_rate,
        cross_entropy=1.0,
        mmi=0.0,
        frame_scale=1.0,
        stride=STRIDE,
        batch_frames=gradient.batch_frames,
        warp=gradient.warp,
    )
    examples = _examples(run, source, dev, features, settings, training)
    given = softmax, *examples, source.hmm.tree, training, run.seed
    found = run.cached("front_end", descend, *given, teaching=Teaching(start, 1.0))
    front_end = FrontEnd(start.with_tensors(found.tensors), (Deltas(0),))
    return _heard_by(run, source, front_end)


def tune_together(
    run: Run,
    system: System,
    dev: Alignment | None,
    settings: NetworkSettings,
    gradient: GradientSettings,
) -> System:
    """The model teaches the network that makes its frames, and learns from the same gradient."""
    source, front_end = system.alignment, system.alignment.front_end
    extractor = front_end.extractor
    assert isinstance(extractor, Learned) and front_end.transform is not None
    examples = _examples(run, source, dev, extractor.settings, settings, gradient, settings.louder)
    teaching = Teaching(extractor, JOINT_RATE * settings.learning_rate / gradient.learning_rate)
    given = system.model, *examples, source.hmm.tree, gradient, run.seed, front_end.transform
    model, transform, tensors = run.cached("gradient", descend, *given, teaching=teaching)
    front_end = replace(front_end, extractor=extractor.with_tensors(tensors))
    alignment = _heard_by(run, source, front_end.with_transform(transform))
    return replace(system, model=model, alignment=alignment)


def _examples(
    run: Run,
    source: Alignment,
    dev: Alignment | None,
    features: FrontEndSettings,
    settings: NetworkSettings,
    gradient: GradientSettings,
    louder: float = 0.0,
) -> tuple[Examples, Examples | None]:
    degrader = Degrader.of(features, gradient.warp, _noises(run, settings.noises, features))
    ignored, quiet = source.hmm.unknown_word_states, source.hmm.tree.silence_states.tolist()

    def examples(own: Alignment) -> Examples:
        data = Aligned(_energies(run, own.speech, features), own.states)
        return Examples(data, ignored, degrader=replace(degrader, louder=louder), quiet=quiet)

    return examples(source), examples(dev) if dev else None


def _noises(run: Run, folder: str | None, settings: FrontEndSettings) -> Tensor:
    """[N, F]. Each recording has the same mean energy."""
    if folder is None:
        return torch.zeros(0, settings.mel_bins, device=run.device)
    files = [Utterance(str(place), "", (), x) for place, x in enumerate(noise_files(folder))]
    found = run.cached("energies", measure_energies, Recordings(files), {}, settings)
    stored = read_feature_set(found, run.device).stored
    most = max(1, MOST_NOISE_FRAMES // len(stored))
    scaled = [x[:most] / x[:most].sum(1).mean() for x in stored if len(x)]
    if not scaled:
        raise InputError("every recording is shorter than a frame (network.noises)", folder)
    return torch.from_numpy(np.concatenate(scaled)).to(run.device)


def noise_files(folder: str) -> list[Path]:
    if not (files := audio_under(user_path(folder))):
        raise InputError("no recordings here (network.noises)", user_path(folder))
    return files


def _energies(run: Run, speech: Speech, settings: FrontEndSettings) -> FeatureSet:
    """A row for each of the speech's frames."""
    given = Recordings(speech.utterances), speech.kept_frames, settings
    return read_feature_set(run.cached("energies", measure_energies, *given), run.device)


@first_rank_only
def measure_energies(
    stage: Stage, recordings: Recordings, kept: dict[str, np.ndarray], settings: FrontEndSettings
) -> Path:
    utterances = recordings.utterances

    def measured(some: Sequence[Utterance]) -> list[tuple[str, str, Tensor]]:
        found = batch_energies([*map(read_utterance, some)], settings, stage.device)
        pairs = zip(some, found, strict=True)
        return [(x.id, x.speaker, own[kept.get(x.id, slice(None))]) for x, own in pairs]

    starts = range(0, len(utterances), UTTERANCES_AT_ONCE)
    batches = (utterances[start : start + UTTERANCES_AT_ONCE] for start in starts)
    rows = chain.from_iterable(thread_map(measured, batches, stage.device))
    write_features(stage.folder, progress(rows, "energies", len(utterances)))
    return stage.folder


def _heard_by(run: Run, source: Alignment, front_end: FrontEnd) -> Alignment:
    extractor = front_end.extractor
    assert isinstance(extractor, Learned)
    energies = _energies(run, source.speech, extractor.settings)
    features = read_feature_set(
        run.cached("frames", apply_network, energies, extractor), run.device
    )
    speech = replace(source.speech, features=features, bands={})
    return replace(source, speech=speech, sample=None).through(front_end)


@first_rank_only
def apply_network(stage: Stage, energies: FeatureSet, extractor: Learned) -> Path:
    network = extractor.network.to(stage.device)

    def frames(index: int) -> Tensor:
        with half_precision(stage.device):
            return network(energies[index]).cpu()

    found = progress(
        thread_map(frames, range(len(energies)), stage.device), "frames", len(energies)
    )
    write_features(stage.folder, zip(energies.ids, energies.speakers, found, strict=True))
    return stage.folder
