"""Aligning any number of utterances, a speaker at a time and in bounded memory."""

import math
from collections.abc import Container, Iterator, Sequence
from os import PathLike
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.alignment.phone_times import Alignment
from sgmm.alignment.texts import Pronounced
from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.notes import note
from sgmm.compute.parallel import progress, thread_count, thread_map
from sgmm.corpus.discovery import folder_contents
from sgmm.corpus.formats.audio import audio_seconds
from sgmm.corpus.formats.matrices import matrix_shape
from sgmm.corpus.types import SHIFT_SECONDS, FeatureEntry, Utterance
from sgmm.recognition.aligning import Take, align_takes, read_takes
from sgmm.recognition.passes import Parts

BATCH_SECONDS = 1800.0  # of a speaker, that are held and adapted to at once


class Outcome(NamedTuple):
    place: int  # of the utterance
    result: Alignment | InputError
    take: Take | None  # None where the audio could not be read


class LabelledFrames(NamedTuple):
    """A corpus's frames end to end, as the `fit` of any module in `sgmm.nn` takes them.

    Args:
        frames: `[N, D]`, as the recognizer's model reads them, with no speaker's transform.
        states: `[N]`, each frame's tied state.
        phones: `[N]`, each frame's phone, as a place in `phone_names`.
        phone_names: The recognizer's phones. The first two are silence and noise.
        ids: The utterances that were aligned.
        lengths: The frames of each. Those of sound that is not in its text are left out.

    Example:
        >>> import sgmm
        >>> data = sgmm.Recognizer.load("run").label_frames("talks")
        >>> len(data.frames) == len(data.states) == sum(data.lengths)
        True
    """

    frames: Tensor
    states: Tensor
    phones: Tensor
    phone_names: list[str]
    ids: list[str]
    lengths: list[int]


def align_utterances(
    parts: Parts,
    utterances: Sequence[Utterance],
    said: Pronounced,
    wanted: Container[int] | None = None,
    is_exact: bool = False,
) -> Iterator[Outcome]:
    """An outcome for each utterance at the places `wanted`, in no set order. `said` has the texts.

    A speaker's other utterances serve for adaptation.
    """
    wanted = range(len(utterances)) if wanted is None else wanted
    speakers: dict[str, list[int]] = {}
    for index, utterance in enumerate(utterances):
        speakers.setdefault(utterance.speaker, []).append(index)
    batches = []
    for group in (group for group in speakers.values() if any(at in wanted for at in group)):
        seconds = {}
        for index in group:
            try:
                seconds[index] = seconds_of(utterances[index])
            except InputError as error:
                if index in wanted:
                    yield Outcome(index, error, None)
        batches += [batch for batch in _batches(seconds) if any(at in wanted for at in batch)]

    def align_batch(batch: list[int]) -> list[Outcome]:
        read = read_takes(parts, [utterances[at] for at in batch], [said.texts[at] for at in batch])
        found = dict(zip(batch, read, strict=True))
        takes = {at: each for at, each in found.items() if isinstance(each, Take)}
        chosen = {place: at for place, at in enumerate(takes) if at in wanted}
        results = align_takes(parts, said.hmm, [*takes.values()], True, chosen, is_exact)
        outcomes = [
            Outcome(at, x, takes[at]) for at, x in zip(chosen.values(), results, strict=True)
        ]
        unread = ((at, x) for at, x in found.items() if isinstance(x, InputError) and at in wanted)
        return outcomes + [Outcome(at, error, None) for at, error in unread]

    # Each thread takes a batch, or where batches are few, the threads share each one's utterances.
    are_many = len(batches) >= 4 * thread_count()
    for outcomes in (thread_map if are_many else map)(align_batch, batches):
        yield from outcomes


def label_frames(parts: Parts, corpus: str | PathLike[str] | Sequence[Utterance]) -> LabelledFrames:
    """Of a folder, or of utterances. What cannot be read or aligned is left out, with a note."""
    findings = Findings(collect=True)
    if isinstance(corpus, str | PathLike):
        corpus = folder_contents(corpus, findings).utterances
    utterances = corpus
    said = Pronounced.of(parts.decoder.hmm, [each.transcript for each in utterances])
    for line in (*findings.notes, *map(str, findings.problems), *said.notes()):
        note(line)
    kept: dict[int, tuple[Tensor, np.ndarray]] = {}
    outcomes = align_utterances(parts, utterances, said)
    for index, result, take in progress(outcomes, "aligning", len(utterances)):
        if isinstance(result, InputError) or take is None:
            note(f"left out: {result}")
        else:
            has_state = result.labels >= 0
            frames = take.recording.frames.cpu()[torch.from_numpy(has_state)]
            kept[index] = frames, result.labels[has_state]
    if not kept:
        raise InputError("no utterance could be aligned")
    order = sorted(kept)
    states = np.concatenate([kept[index][1] for index in order])
    return LabelledFrames(
        torch.cat([kept[index][0] for index in order]),
        torch.from_numpy(states),
        torch.from_numpy(said.hmm.tree.phones[states]),
        list(said.hmm.vocabulary.phones),
        [utterances[index].id for index in order],
        [len(kept[index][1]) for index in order],
    )


def seconds_of(utterance: Utterance) -> float:
    """Its length as the header of its source, or its own times, give it."""
    if isinstance(utterance.source, FeatureEntry):
        return matrix_shape(utterance.source)[0] * SHIFT_SECONDS
    end = audio_seconds(utterance.source) if utterance.end is None else utterance.end
    return max(end - utterance.start, 0.0)


def _batches(seconds: dict[int, float]) -> list[list[int]]:
    """Equal shares of a speaker's utterances, of which there is one unless they are very long."""
    lengths = np.array([*seconds.values()])
    count = max(1, math.ceil(lengths.sum() / BATCH_SECONDS))
    shares = (lengths.cumsum() - lengths / 2) * count // (lengths.sum() + 1e-6)
    return [np.array([*seconds])[shares == share].tolist() for share in np.unique(shares)]
