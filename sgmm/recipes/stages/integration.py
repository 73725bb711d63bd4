"""Integrating recognizers, and the experiments that set integration beside training from audio."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch

from sgmm.base.errors import InputError
from sgmm.base.settings import choice, number, part_of
from sgmm.compression.integration import (
    IntegrationSettings,
    closest_models,
    integrate,
    integrate_transitions,
    model_of,
    prepare,
    update,
)
from sgmm.features.extractor import Audio
from sgmm.hmm.model import HMM
from sgmm.models import gmm
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import DiagonalModel, statistics_of
from sgmm.recipes.cache import Stage, content_key
from sgmm.recipes.run import Run
from sgmm.recipes.stages.models import ModelConfig
from sgmm.recipes.stages.systems import Alignment, System, Trained, trained_system
from sgmm.recipes.stages.viterbi import viterbi_training
from sgmm.recognition.recognizer import Recognizer
from sgmm.training.data import Aligned, Batch, Step

Result = TypeVar("Result")

SOURCES = ("all", "gender", "speaker", "audio")
TREES = ("monophone", "baseline")
TIMING_SECONDS = 0.2  # Anything quicker is repeated for this long, and its median is taken.


def _check_alike(recognizers: Sequence[Recognizer], names: Sequence[str]) -> None:
    def traits(each: Recognizer) -> dict[str, object]:
        front_end, hmm = each.front_end, each.decoder.hmm
        return {
            **{f"front ends differ in {key}": v for key, v in vars(front_end.settings).items()},
            "front ends differ in their context": front_end.context,
            "front ends differ in their transform": content_key(front_end.transform),
            "front ends differ in whether they read audio": front_end.extractor.reads_audio,
            "front ends differ in their dimensions": each.model.dim,
            "phones differ": hmm.vocabulary.phones,
            "trees differ": hmm.tree,
        }

    for each, name in zip(recognizers, names, strict=True):
        if not isinstance(each.model, DiagonalModel):
            raise InputError("cannot be integrated: its Gaussians are not diagonal", name)
        for (reason, own), first in zip(
            traits(each).items(), traits(recognizers[0]).values(), strict=True
        ):
            if own != first:
                raise InputError(f"cannot be integrated with {names[0]}: their {reason}", name)


def _integrated_hmm(hmms: Sequence[HMM], settings: IntegrationSettings) -> HMM:
    stays = integrate_transitions([hmm.stay_probabilities for hmm in hmms], settings)
    return replace(hmms[0], stay_probabilities=stays)


def integrate_recognizers(
    recognizers: Sequence[Recognizer],
    names: Sequence[str],
    settings: IntegrationSettings,
    seed: int = 0,
) -> Recognizer:
    """The graph, the search weights and the monophones for selection are those of the first."""
    _check_alike(recognizers, names)
    model = integrate([each.model for each in recognizers], settings, seed)
    hmm = _integrated_hmm([each.decoder.hmm for each in recognizers], settings)
    return replace(recognizers[0], model=model, decoder=replace(recognizers[0].decoder, hmm=hmm))


@torch.no_grad()
def integrate_for_speaker(
    recognizers: Sequence[Recognizer],
    names: Sequence[str],
    audio: Sequence[Audio],
    count: int,
    settings: IntegrationSettings,
    seed: int = 0,
) -> Recognizer:
    """Integrate the `count` sources that best fit the speech, as all of them together hear it."""
    everyone = integrate_recognizers(recognizers, names, settings, seed)
    decoder, spoken = everyone.decoder, []
    for frames in map(everyone.frames, audio):
        states = decoder.decode(everyone.model, frames).states
        places = np.flatnonzero(~np.isin(states, decoder.hmm.tree.silence_states))
        chosen = torch.from_numpy(np.stack([places, states[places]])).to(frames.device)
        spoken.append(Batch(frames[chosen[0]], chosen[1]))
    if not any(len(batch.states) for batch in spoken):
        raise InputError("there is no speech to adapt to")
    batch = Batch(*map(torch.cat, zip(*spoken, strict=True)))
    closest = closest_models([each.model for each in recognizers], batch, count)
    shares = settings.shares(len(recognizers))
    weights = [share * (index in closest) for index, share in enumerate(shares)]
    nearby = replace(settings, weights=weights, start_from=closest[0])
    return integrate_recognizers(recognizers, names, nearby, seed)


@dataclass
class IntegratedConfig(IntegrationSettings, ModelConfig):
    name: str = "integrated"
    sources: str = choice("gender", SOURCES)  # whose models are integrated; audio: none are
    source_mixtures: int = number(16, least=1)
    tree: str = choice("monophone", TREES)
    speakers: list[str] = field(default_factory=list)  # train on these alone
    audio_iterations: int = 20  # of each training from audio
    realign_at: list[int] = field(default_factory=lambda: [10, 16])

    def train(self, run: Run, baseline: System) -> System:
        source = baseline.alignment
        if self.tree == "monophone":
            source = source.in_monophones()
        if self.speakers:
            source = _spoken_by(source, self.speakers)
        if self.sources == "audio":
            return self._from_audio(run, source, self.mixtures)
        groups = self._groups(source)
        self.shares(len(groups))  # Bad weights are refused before any training.
        systems = [
            self._from_audio(run, _spoken_by(source, group), self.source_mixtures)
            for group in groups
        ]
        return self._integrated(run, source, systems)

    def _groups(self, source: Alignment) -> list[list[str]]:
        """The speakers of each source: men before women, and single speakers by name."""
        features, genders = source.speech.features, source.speech.genders
        pairs = zip(features.speakers, source.states, strict=True)
        speakers = sorted({speaker for speaker, states in pairs if len(states)})
        if self.sources == "speaker":
            return [[speaker] for speaker in speakers]
        if self.sources == "all":
            return [features.speakers]
        if unknown := [speaker for speaker in speakers if speaker not in genders]:
            raise InputError(f"sources=gender needs every speaker's, and {unknown[0]} has none")
        groups = [[name for name in speakers if genders[name] == gender] for gender in "mf"]
        if not all(groups):
            raise InputError("sources=gender needs both men and women")
        return groups

    def _from_audio(self, run: Run, source: Alignment, mixtures: int) -> System:
        given = source, mixtures, self.audio_iterations, self.realign_at, run.seed
        system = trained_system(run, "from_audio", train_from_audio, *given)
        return replace(system, measures={"training_seconds": run.last.record.seconds})

    def _integrated(self, run: Run, source: Alignment, systems: Sequence[System]) -> System:
        settings, models = part_of(self, IntegrationSettings), [each.model for each in systems]
        model, measures = run.cached("integration", timed_integration, models, settings, run.seed)
        hmm = _integrated_hmm([system.alignment.hmm for system in systems], settings)
        return System(model, replace(source, hmm=hmm), measures)


def train_from_audio(
    stage: Stage, source: Alignment, mixtures: int, iterations: int, due: list[int], seed: int
) -> Trained:
    """Viterbi training, which grows every state to `mixtures` where its frames allow."""
    num_states, growing = source.hmm.tree.num_states, max(1, iterations * 3 // 4)

    def advance(model: GMM, data: Aligned, done: int) -> tuple[GMM, float]:
        stats = statistics_of(model.mixtures().table(), data)
        model = gmm.update(model, stats)
        if done < growing:
            most = 1 + (mixtures - 1) * (done + 1) // growing
            sizes = np.minimum(data.state_counts(num_states) // gmm.FRAMES_TO_SPLIT, most)
            generator = torch.Generator().manual_seed(1000 * seed + done)
            model = gmm.split(model, torch.from_numpy(sizes).to(model.offsets), generator)
        return model, stats.mean_log_likelihood

    start = Step(gmm.single_gaussians(source.data, num_states), source.data)
    return viterbi_training(stage, source, start, iterations, advance, due)


def timed_integration(
    stage: Stage, models: list[AcousticModel], settings: IntegrationSettings, seed: int
) -> tuple[AcousticModel, dict[str, float]]:
    integrate(models, replace(settings, iterations=1, samples=1))  # loads the kernels
    pools, start_seconds = _timed(stage.device, lambda: prepare(models, settings, seed))
    found, update_seconds = _timed(stage.device, lambda: update(*pools, settings, seed))
    return model_of(found), {"start_seconds": start_seconds, "update_seconds": update_seconds}


def _timed(device: torch.device, work: Callable[[], Result]) -> tuple[Result, float]:
    times: list[float] = []
    while sum(times) < TIMING_SECONDS:
        started, result = time.perf_counter(), work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return result, statistics.median(times)


def _spoken_by(source: Alignment, speakers: Sequence[str]) -> Alignment:
    known = source.speech.features.by_speaker()
    if unknown := [speaker for speaker in speakers if speaker not in known]:
        raise InputError(f"there is no training speaker {unknown[0]!r}")
    indices = sorted(index for speaker in {*speakers} for index in known[speaker])
    if len(indices) == len(source.states):
        return source
    if not (own := source.subset(indices)).data.num_frames:
        raise InputError("no utterance of these speakers could be aligned to its transcript")
    return own
