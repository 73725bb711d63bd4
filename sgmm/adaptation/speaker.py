"""Adapting any model to one speaker, and keeping the result."""

import hashlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from sgmm.adaptation.chunks import summed
from sgmm.adaptation.cmllr import estimate_cmllr
from sgmm.adaptation.map import map_update
from sgmm.adaptation.spaces import space_of
from sgmm.adaptation.sva import SOLVERS, cosine_clusters, estimate_sva, map_vectors
from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.errors import InputError
from sgmm.features.front_end import affine
from sgmm.models.base import AcousticModel
from sgmm.models.full import FullSGMM
from sgmm.models.gmm import GMM
from sgmm.models.hybrid import Hybrid
from sgmm.models.quantized.packed import in_floats
from sgmm.models.transformed import Transformed
from sgmm.storage import read_tensors, write_tensors
from sgmm.training.data import Batch
from sgmm.training.full.statistics import FullStatistics, accumulate_full
from sgmm.training.full.update import best_speaker_vector
from sgmm.training.statistics import accumulate

METHODS = ("cmllr", "sva", "map", "speaker_vector")
FRAMES_A_SECOND = 1 / SHIFT_SECONDS


@dataclass
class AdaptationSettings:
    methods: list[str] = field(default_factory=list)  # in order; each sees those before it
    supervised: bool = False  # Align to the transcript rather than to a first decoding pass.
    max_seconds: float = 0.0  # of each speaker; 0 is all
    passes: int = 3
    clusters: int = 4
    solver: str = "preconditioned"
    cmllr_prior: float = 700.0  # The priors are in frames.
    sva_prior: float = 1000.0
    map_prior: float = 20.0

    def __post_init__(self) -> None:
        named = [("method", method, METHODS) for method in self.methods]
        for key, name, known in (*named, ("solver", self.solver, SOLVERS)):
            if name not in known:
                raise InputError(f"the adaptation {key} must be {' or '.join(known)}, not {name}")
        for key in ("passes", "clusters", "max_seconds", "cmllr_prior", "sva_prior", "map_prior"):
            value, least = getattr(self, key), int(key in ("passes", "clusters"))
            if not least <= value < float("inf"):
                raise InputError(f"the adaptation's {key} must be at least {least}, not {value}")


class Change(NamedTuple):
    """What one method found. The names of the tensors are the file format."""

    method: str
    tensors: dict[str, Tensor]

    def apply(self, model: AcousticModel) -> AcousticModel:
        """Change the model behind any maps of its frames. A network shares only such a map."""
        if isinstance(model, Transformed) or (isinstance(model, Hybrid) and self.method != "cmllr"):
            return model.replace(model=self.apply(model.model))
        found = {name: tensor.to(model.device) for name, tensor in self.tensors.items()}
        if self.method == "cmllr":
            return Transformed(model, found["transform"])
        if self.method == "speaker_vector":
            return model.replace(speaker_vector=found["vector"])
        if self.method == "map":
            assert isinstance(model, GMM)
            means = model.means.index_copy(0, found["gaussians"].long(), found["means"])
            return model.replace(means=means)
        space = space_of(model)
        return space.moved(map_vectors(space.vectors, found["maps"], found["clusters"].long()))


@dataclass(frozen=True)
class SpeakerTransform:
    changes: list[Change]
    model_fingerprint: str
    path: Path | None = None  # where it was read from, for messages

    @torch.no_grad()
    def apply(self, model: AcousticModel) -> AcousticModel:
        """The adapted model; `model` is left as it is."""
        if fingerprint(model) != self.model_fingerprint:
            raise InputError("this speaker transform was estimated for another model", self.path)
        model = in_floats(model)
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


def fingerprint(model: AcousticModel) -> str:
    digest = hashlib.sha256()
    for _, tensor in sorted(model.state_dict().items()):
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


def without_silence(batch: Batch, silence_states: Tensor | None) -> Batch:
    if silence_states is None:
        return batch
    speech = ~torch.isin(batch.states, silence_states.to(batch.states.device))
    return Batch(batch.frames[speech], batch.states[speech])


def estimate_speaker_vector(model: FullSGMM, batch: Batch, passes: int) -> Tensor:
    def accumulate_at(vector: Tensor, part: Batch) -> FullStatistics:
        speakers = vector.expand(len(part.frames), -1)
        return accumulate_full(model, part, model.select(part.frames), speakers)

    vector = model.vectors.new_zeros(model.speaker_dim)
    for _ in range(passes if len(batch.frames) else 0):
        vector = best_speaker_vector(model, summed(partial(accumulate_at, vector), batch))
    return vector


def _find(
    method: str,
    model: AcousticModel,
    batch: Batch,
    settings: AdaptationSettings,
    seed: int,
    silence_states: Tensor | None,
) -> dict[str, Tensor]:
    """A change that all states share learns from speech alone; the others adapt silence too."""
    while isinstance(model, Transformed):
        batch = Batch(affine(batch.frames, model.transform), batch.states)
        model = model.model
    if isinstance(model, Hybrid):  # Its network gives no likelihood to raise.
        model = model.model
    passes, speech = settings.passes, without_silence(batch, silence_states)
    if method == "cmllr":
        return {"transform": estimate_cmllr(model, speech, passes, settings.cmllr_prior)}
    if method == "speaker_vector":
        if not isinstance(model, FullSGMM) or not model.speaker_dim:
            raise InputError("speaker_vector needs a full model trained with speaker_dim above 0")
        return {"vector": estimate_speaker_vector(model, speech, passes)}
    if method == "map":
        if not isinstance(model, GMM):
            raise InputError(f"map needs a gmm model, not {model.kind}")
        stats = summed(partial(accumulate, model.mixtures()), batch)
        moved = (stats.counts > 1e-3 * settings.map_prior).nonzero()[:, 0]
        means = map_update(model, stats, settings.map_prior).means[moved]
        return {"gaussians": moved.int(), "means": means}
    space = space_of(model)
    clusters = cosine_clusters(
        space.vectors, settings.clusters, torch.Generator().manual_seed(seed)
    )
    maps = estimate_sva(space, batch, clusters, settings.solver, passes, settings.sva_prior)
    return {"maps": maps, "clusters": clusters.int()}


@torch.no_grad()
def estimate(
    model: AcousticModel,
    batch: Batch,
    settings: AdaptationSettings,
    seed: int = 0,
    silence_states: Tensor | None = None,
) -> SpeakerTransform:
    """The transform for one speaker's aligned frames. With no frames it changes nothing."""
    if settings.max_seconds:
        frames = round(settings.max_seconds * FRAMES_A_SECOND)
        batch = Batch(batch.frames[:frames], batch.states[:frames])
    adapted, changes = in_floats(model), []
    for method in settings.methods:
        found = _find(method, adapted, batch, settings, seed, silence_states)
        changes.append(Change(method, {name: tensor.cpu() for name, tensor in found.items()}))
        adapted = changes[-1].apply(adapted)
    return SpeakerTransform(changes, fingerprint(model))
