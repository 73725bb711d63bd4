"""Aligning a speaker's recordings to the phone: find the words, adapt, and find them again.

The recognizer's model chooses the words' places, pronunciations and pauses. Its monophones then
place the boundaries, which models that know a phone's neighbours let drift.
"""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.adaptation.narrowband import for_narrow_band
from sgmm.adaptation.speaker import AdaptationSettings, estimate
from sgmm.alignment.phone_times import Alignment, with_times
from sgmm.alignment.text_alignment import Found, Source, find_text, rough_states
from sgmm.alignment.texts import Pronounced, Text
from sgmm.base.errors import InputError
from sgmm.base.notes import note
from sgmm.compute.parallel import alone, thread_map
from sgmm.corpus.formats.audio import audio_seconds, read_features, read_utterance
from sgmm.corpus.types import Utterance
from sgmm.features.cepstral.extractor import Cepstra
from sgmm.features.extraction import normalize_together
from sgmm.features.extractor import Audio, Band, Static
from sgmm.features.recordings import Recording, read_recording
from sgmm.features.samples import mono
from sgmm.features.settings import FrontEndSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import POSITIONS
from sgmm.language.choices import usual_words
from sgmm.language.tags import without_tags
from sgmm.models.base import AcousticModel
from sgmm.models.borrowed import Borrowed
from sgmm.recognition.passes import Parts
from sgmm.training.data import Batch

CMLLR = AdaptationSettings(["cmllr"], passes=2)
BY_PHONE = AdaptationSettings(["cmllr", "map"], passes=2)  # for phones that were borrowed
LEAST_SECONDS = 5.0  # of a speaker, that are worth adapting to
BY_PHONE_SECONDS = 300.0  # With a minute, a phone learns its first alignment's errors.
LONG_SECONDS = 600.0  # A whole file of this length is read a block at a time.
SPECTRUM = Cepstra(FrontEndSettings(mel_bins=40))  # for the last pass, whatever the model reads

# An utterance's features before normalisation, its seconds, and its mel energies in decibels.
_Read = tuple[Static, float, np.ndarray | None]


class Take(NamedTuple):
    """What one speaker says in a recording, or in a stretch of one."""

    recording: Recording
    text: Text
    limits: tuple[float, float]  # the stretch's start and end, in seconds
    source: Source  # for messages
    decibels: np.ndarray | None  # [T, bands]: its mel energies, if it is audio


class Models(NamedTuple):
    """As they are for one speaker and bandwidth."""

    model: AcousticModel
    monophones: AcousticModel


def align_recording(
    parts: Parts,
    audio: Audio,
    text: str,
    sample_rate: int | None = None,
    adapt: bool = True,
    is_exact: bool = False,
) -> Alignment:
    """One recording, with a note on all that was guessed or did not match."""
    path = Path(audio) if isinstance(audio, str | PathLike) else None
    recording = read_recording(parts.front_end, audio, sample_rate, parts.monophones.device)
    said = Pronounced.of(parts.decoder.hmm, [text.split()])
    for line in (*parts.decoder.hmm.vocabulary.lexicon.doubts(text.split()), *said.notes()):
        note(line)
    seconds = audio_seconds(path) if path else _covered_seconds(recording)
    decibels = _decibels(audio, sample_rate or parts.front_end.extractor.sample_rate, parts)
    take = Take(recording, said.texts[0], (0.0, seconds), path, decibels)
    (result,) = align_takes(parts, said.hmm, [take], adapt, None, is_exact)
    if isinstance(result, InputError):
        raise result
    for line in result.notes():
        note(line, path)
    return result


def align_takes(
    parts: Parts,
    hmm: HMM,
    takes: Sequence[Take],
    adapt: bool = True,
    wanted: Container[int] | None = None,
    is_exact: bool = False,
) -> list[Alignment | InputError]:
    """One speaker's. All are adapted to, and there is a result for those at the places `wanted`."""
    results: dict[int, Alignment | InputError] = {}
    for band in {take.recording.band for take in takes}:
        places = [at for at, take in enumerate(takes) if take.recording.band == band]
        chosen = [own for own, at in enumerate(places) if wanted is None or at in wanted]
        found = _align_in_band(
            parts, hmm, [takes[at] for at in places], band, adapt, chosen, is_exact
        )
        results |= zip((places[own] for own in chosen), found, strict=True)
    return [results[at] for at in sorted(results)]


def read_takes(
    parts: Parts, utterances: Sequence[Utterance], texts: Sequence[Text]
) -> list[Take | InputError]:
    """One speaker's utterances, normalised together as they were in training."""
    front_end, device = parts.front_end, parts.monophones.device

    def read(utterance: Utterance) -> _Read | InputError:
        try:
            return _static(parts, utterance)
        except InputError as error:
            return error

    found = list(thread_map(read, utterances))
    normalized = normalize_together(
        front_end, [each[0] for each in found if isinstance(each, tuple)]
    )

    def take(
        utterance: Utterance,
        text: Text,
        static: Static,
        seconds: float,
        decibels: np.ndarray | None,
    ) -> Take:
        recording = Recording.of(front_end, static, next(normalized).to(device))
        limits = utterance.start, min(utterance.start + seconds, utterance.end or np.inf)
        return Take(recording, text, limits, source_name(utterance), decibels)

    return [
        each if isinstance(each, InputError) else take(utterance, text, *each)
        for utterance, text, each in zip(utterances, texts, found, strict=True)
    ]


def source_name(utterance: Utterance) -> str:
    """For messages."""
    name = utterance.id if utterance.has_features else str(utterance.source)
    is_whole = not utterance.start and utterance.end is None
    return name if is_whole else f"{name} at {utterance.start:g} s"


def _static(parts: Parts, utterance: Utterance) -> _Read:
    extractor, device, source = parts.front_end.extractor, parts.monophones.device, utterance.source
    if utterance.has_features and not extractor.reads_audio:
        static = extractor.read(read_features(utterance), None, device)
        return static, len(static.values) * extractor.frame_shift, None
    is_whole = (utterance.start, utterance.end, utterance.channel) == (0, None, None)
    if is_whole and isinstance(source, Path) and (seconds := audio_seconds(source)) > LONG_SECONDS:
        return extractor.read(source, None, device), seconds, _decibels(source, 0, parts)
    samples, rate = read_utterance(utterance)
    return (
        extractor.read(samples, rate, device),
        len(samples) / rate,
        _decibels(samples, rate, parts),
    )


def _decibels(audio: Audio, rate: int, parts: Parts) -> np.ndarray | None:
    if not parts.front_end.extractor.reads_audio:
        return None
    device = parts.monophones.device
    if isinstance(audio, str | PathLike):
        energies = SPECTRUM.measure_file(Path(audio), device)[0]
    else:
        energies = SPECTRUM.measure(mono(audio).to(device), rate)
    return 10 * energies.detach().float().log10().numpy()


def _covered_seconds(recording: Recording) -> float:
    return round(recording.frame_offset + len(recording.frames) * recording.frame_shift, 6)


def _align_in_band(
    parts: Parts,
    hmm: HMM,
    takes: Sequence[Take],
    band: Band | None,
    adapt: bool,
    chosen: Sequence[int],
    is_exact: bool,
) -> Iterator[Alignment | InputError]:
    models = Models(
        *(for_narrow_band(x, parts.front_end, band) for x in (parts.model, parts.monophones))
    )

    def find(take: Take) -> Found:
        return find_text(hmm, models.model.score_states, take.recording, take.text.items, is_exact)

    def first_states(take: Take) -> np.ndarray:
        states = rough_states(hmm, models.monophones.score_states, take.recording, take.text.items)
        return find(take).match.states[take.recording.kept] if states is None else states

    seconds = sum(take.recording.kept.sum() for take in takes) * parts.front_end.frame_shift
    if chosen and adapt and seconds >= LEAST_SECONDS:
        states = np.concatenate([*thread_map(first_states, takes)])
        frames = torch.cat([take.recording.spoken for take in takes])
        models = _adapted(models, hmm, frames, states, seconds)
    return thread_map(lambda at: _result(hmm, models, takes[at], find(takes[at])), chosen)


def _adapted(
    models: Models, hmm: HMM, frames: Tensor, states: np.ndarray, seconds: float
) -> Models:
    """By CMLLR, for frames [T, D] whose `states` [T] are -1 where they are not known."""
    is_speech = (states >= 0) & ~np.isin(
        states, [*hmm.tree.silence_states, *hmm.unknown_word_states]
    )

    def adapted(
        model: AcousticModel, labels: np.ndarray, settings: AdaptationSettings = CMLLR
    ) -> AcousticModel:
        if isinstance(model, Borrowed):
            lent = model.lenders.cpu().numpy()[labels]
            return Borrowed(adapted(model.model, lent), model.lenders)
        batch = Batch(
            frames, torch.from_numpy(np.where(is_speech, labels, -1)).long().to(frames.device)
        )
        with suppress(InputError), alone():  # A user's own model may have no Gaussians to adapt.
            return estimate(model, batch, settings).apply(model)
        return model

    roots = hmm.tree.monophone_states[states]
    is_by_phone = isinstance(models.model, Borrowed) and seconds >= BY_PHONE_SECONDS
    settings = BY_PHONE if is_by_phone else CMLLR
    return Models(adapted(models.model, states), adapted(models.monophones, roots, settings))


def _result(hmm: HMM, models: Models, take: Take, found: Found) -> Alignment | InputError:
    roots = torch.from_numpy(hmm.tree.monophone_states).to(take.recording.frames.device)

    def score(frames: Tensor, states: Tensor) -> Tensor:
        used, columns = roots[states].unique(return_inverse=True)
        return models.monophones.score_states(frames, used)[:, columns]

    alignment = with_times(
        hmm,
        score,
        models.model.score_states,
        take.recording,
        take.text,
        found,
        take.limits,
        take.decibels,
    )
    words = usual_words(take.text.items)
    if alignment.entries or not without_tags(words):
        return alignment
    phones = sum(len(hmm.vocabulary.spellings(word)[0][0]) for word in words)
    is_short = len(take.recording.frames) < POSITIONS * phones
    cause = "is too short for these words" if is_short else "holds none of these words"
    return InputError(f"cannot align: the audio {cause}", take.source)
