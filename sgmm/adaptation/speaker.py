"""Adapting any model to one speaker, and keeping the result."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from sgmm.adaptation.methods import METHODS, AdaptationSettings, offering
from sgmm.base.errors import InputError
from sgmm.base.storage import read_tensors, write_tensors
from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.features.aligned import Batch
from sgmm.models.base import AcousticModel
from sgmm.models.derived import derived, scoring
from sgmm.models.wrappers import core_frames, core_of


class Change(NamedTuple):
    """What one method found. The names of the tensors are the file format."""

    method: str
    tensors: dict[str, Tensor]

    def apply(self, model: AcousticModel) -> AcousticModel:
        return METHODS[self.method].apply(model, self.tensors)


@dataclass(frozen=True)
class SpeakerTransform:
    """The changes that adapt one model to one speaker, in order."""

    changes: list[Change]
    model_fingerprint: str
    path: Path | None = None  # where it was read from, for messages

    @torch.no_grad()
    def apply(self, model: AcousticModel) -> AcousticModel:
        """The adapted model. It shares nothing with `model`, so either can be trained alone."""
        if fingerprint(model) != self.model_fingerprint:
            raise InputError("this speaker transform was estimated for another model", self.path)
        model = _own_copy(model)
        try:
            for change in self.changes:
                model = change.apply(model)
        except (KeyError, IndexError) as error:
            raise InputError(f"a corrupt speaker transform: {error}", self.path) from error
        return model

    def save(self, path: str | Path) -> None:
        tensors = {
            f"{place}.{name}": tensor
            for place, change in enumerate(self.changes)
            for name, tensor in change.tensors.items()
        }
        methods = [change.method for change in self.changes]
        write_tensors(Path(path), tensors, {"methods": methods, "model": self.model_fingerprint})

    @classmethod
    def load(cls, path: str | Path) -> "SpeakerTransform":
        tensors, header = read_tensors(Path(path))
        methods = header.get("methods")
        if not isinstance(methods, list) or any(method not in METHODS for method in methods):
            raise InputError("not a speaker transform that this sgmm knows", path)
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise InputError("a corrupt speaker transform: a value is not finite", path)
        changes = []
        for place, method in enumerate(methods):
            own = (key for key in tensors if key.startswith(f"{place}."))
            changes.append(Change(method, {key.split(".")[1]: tensors[key].clone() for key in own}))
        return cls(changes, str(header.get("model")), Path(path))


def _own_copy(model: AcousticModel) -> AcousticModel:
    plain = model.resolved()
    # A quantized model's floats are frozen, and `replace` makes parameters of them again.
    return copy.deepcopy(model if plain is model else plain.replace())


def without_silence(batch: Batch, silence_states: Tensor | None) -> Batch:
    """Nor with the frames that have no state, which is given as -1."""
    is_kept = batch.states >= 0
    if silence_states is not None:
        silence = silence_states.to(batch.states.device, non_blocking=True)
        is_kept &= (batch.states[:, None] != silence).all(1)
    speech = is_kept.nonzero()[:, 0]
    return Batch(batch.frames[speech], batch.states[speech])


@derived
def fingerprint(model: AcousticModel) -> str:
    """A hash of the model's tensors, which binds a speaker's transform to it."""
    digest = hashlib.sha256()
    for _, tensor in sorted(model.state_dict().items()):
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


def estimate(
    model: AcousticModel,
    batch: Batch,
    settings: AdaptationSettings,
    seed: int = 0,
    silence_states: Tensor | None = None,
    frame_shift: float = SHIFT_SECONDS,
) -> SpeakerTransform:
    """The transform for one speaker's aligned frames. With no frames it changes nothing.

    A frame whose state is -1 is left out.
    """
    return estimate_all(model, [batch], settings, seed, silence_states, frame_shift)[0]


@torch.no_grad()
def estimate_all(
    model: AcousticModel,
    batches: Sequence[Batch],
    settings: AdaptationSettings,
    seed: int,
    silence_states: Tensor | None,
    frame_shift: float = SHIFT_SECONDS,
) -> list[SpeakerTransform]:
    """`estimate` for several speakers at once, with a batch for each."""
    if settings.max_seconds:
        most = round(settings.max_seconds / frame_shift)
        batches = [Batch(frames[:most], states[:most]) for frames, states in batches]
    models, changes = [model.resolved()] * len(batches), [list[Change]() for _ in batches]
    with scoring(model.device):
        for done, name in enumerate(settings.methods):
            if done:
                models = [own[-1].apply(each) for own, each in zip(changes, models, strict=True)]
            method, cores, seen = METHODS[name], [], []
            for each, batch in zip(models, batches, strict=True):
                core, frames = core_of(each).resolved(), core_frames(each, batch.frames)
                ignored = silence_states if method.skips_silence else None
                cores.append(offering(core, name))
                seen.append(without_silence(Batch(frames, batch.states), ignored))
            for own, found in zip(changes, method.find(cores, seen, settings, seed), strict=True):
                own.append(Change(name, {key: tensor.cpu() for key, tensor in found.items()}))
        return [SpeakerTransform(own, fingerprint(model)) for own in changes]
