"""The methods of adaptation: what each finds for a speaker, and how that changes a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sgmm.adaptation.chunks import sum_over_chunks
from sgmm.adaptation.cmllr import estimate_cmllr
from sgmm.adaptation.map import map_update
from sgmm.adaptation.offsets import estimate_offsets, estimate_speaker_vector
from sgmm.adaptation.solvers import SOLVERS
from sgmm.adaptation.sva import SVA, fit_speakers
from sgmm.base.errors import InputError
from sgmm.base.settings import SettingError, Settings, choice, number
from sgmm.features.aligned import Batch
from sgmm.models.base import AcousticModel
from sgmm.models.full import FullSGMM
from sgmm.models.gaussian import GaussianModel, SubspaceModel
from sgmm.models.gmm import GMM
from sgmm.models.sharing import with_parts
from sgmm.models.transformed import Transformed
from sgmm.models.wrappers import behind_maps, with_core

Found = dict[str, Tensor]  # The names are the file format.


@dataclass
class AdaptationSettings(Settings):
    """How a speaker's transform is estimated from aligned frames."""

    methods: list[str] = field(default_factory=list)  # in order; each sees those before it
    supervised: bool = False  # Align to the transcript rather than to a first decoding pass.
    max_seconds: float = 0.0  # of each speaker; 0 is all
    passes: int = number(3, least=1)
    clusters: int = number(4, least=1)
    solver: str = choice("preconditioned", SOLVERS)
    cmllr_prior: float = 700.0  # The priors are in frames.
    sva_prior: float = 1000.0
    map_prior: float = 20.0
    cluster_prior: float = 3000.0  # toward the speaker's one map; 0: each toward the identity
    cmllr_passes: int = 0  # 0: `passes`. It takes more than the other methods to settle.

    def __post_init__(self) -> None:
        super().__post_init__()
        methods = self.methods or []
        if not isinstance(methods, list | tuple) or any(x not in [*METHODS] for x in methods):
            raise SettingError(f"methods must be from {', '.join(METHODS)}, not {self.methods}")
        # Speakers are given SVA's maps together, which takes one subspace for them all.
        if "offsets" in methods and "sva" in methods[methods.index("offsets") :]:
            raise SettingError("methods must have sva before offsets")


# Each speaker's model, without its wrappers, and frames; the settings; a seed.
Find = Callable[[Sequence[Any], Sequence[Batch], AdaptationSettings, int], list[Found]]


class Method(NamedTuple):
    """One kind of adaptation: finding a speaker's change, and applying it."""

    find: Find
    apply: Callable[[AcousticModel, Found], AcousticModel]  # given the whole model
    needs: str
    skips_silence: bool  # A change that all states share learns from speech alone.


def offering(model: AcousticModel, method: str) -> Any:
    """The model, if it has what the method needs."""
    if method not in model.adaptations:
        kind = getattr(model, "kind", type(model).__name__)
        raise InputError(f"{method} needs {METHODS[method].needs}, not {kind}")
    return model


def _each(find: Callable[[Any, Batch, AdaptationSettings], Found]) -> Find:
    """For a method whose work is all in its statistics."""
    return lambda models, batches, settings, _: list(map(find, models, batches, repeat(settings)))


def _find_cmllr(
    models: Sequence[GaussianModel], batches: Sequence[Batch], settings: AdaptationSettings, _: int
) -> list[Found]:
    passes = settings.cmllr_passes or settings.passes
    found = estimate_cmllr(models, batches, passes, settings.cmllr_prior)
    return [{"transform": transform} for transform in found.cpu()]


def _apply_cmllr(model: AcousticModel, found: Found) -> AcousticModel:
    """A network beside the model shares the new map."""
    return behind_maps(
        model, lambda inner: Transformed(inner, found["transform"].to(inner.device, copy=True))
    )


def _find_sva(
    models: Sequence[AcousticModel],
    batches: Sequence[Batch],
    settings: AdaptationSettings,
    seed: int,
) -> list[Found]:
    # Speakers who share a model share its clusters.
    starts = {model: SVA(model, settings.clusters, seed=seed) for model in dict.fromkeys(models)}
    modules = [
        with_parts(starts[model], maps=starts[model].maps.detach().clone()) for model in models
    ]
    priors = settings.sva_prior, settings.cluster_prior
    fit_speakers(modules, batches, settings.passes, settings.solver, *priors)
    maps = torch.stack([module.maps for module in modules]).cpu()
    clusters = torch.stack([module.clusters for module in modules]).int().cpu()
    return [{"maps": own, "clusters": labels} for own, labels in zip(maps, clusters, strict=True)]


def _apply_sva(model: AcousticModel, found: Found) -> AcousticModel:
    def moved(core: AcousticModel) -> AcousticModel:
        adapted = SVA(core, found["clusters"])
        adapted.maps = torch.nn.Parameter(found["maps"].to(core.device))
        return adapted.merged()

    return with_core(model, moved)


def _find_means(model: GMM, batch: Batch, settings: AdaptationSettings) -> Found:
    stats = sum_over_chunks(model.mixtures().statistics, batch)
    moved = (stats.counts > 1e-3 * settings.map_prior).nonzero()[:, 0]
    means = map_update(model, stats, settings.map_prior).means[moved]
    return {"gaussians": moved.int(), "means": means}


def _apply_means(model: AcousticModel, found: Found) -> AcousticModel:
    def moved(core: Any) -> AcousticModel:
        gmm = core.resolved()
        gaussians, means = (found[name].to(gmm.device) for name in ("gaussians", "means"))
        return gmm.replace(means=gmm.means.index_copy(0, gaussians.long(), means))

    return with_core(model, moved)


def _find_offsets(model: SubspaceModel, batch: Batch, settings: AdaptationSettings) -> Found:
    means, log_weights = estimate_offsets(model, batch, settings.passes, settings.map_prior)
    return {"means": means, "log_weights": log_weights}


def _apply_offsets(model: AcousticModel, found: Found) -> AcousticModel:
    def moved(core: Any) -> AcousticModel:
        means, log_weights = (found[name].to(core.device) for name in ("means", "log_weights"))
        return core.resolved().with_offsets(means, log_weights)

    return with_core(model, moved)


def _find_vector(model: FullSGMM, batch: Batch, settings: AdaptationSettings) -> Found:
    return {"vector": estimate_speaker_vector(model, batch, settings.passes)}


def _apply_vector(model: AcousticModel, found: Found) -> AcousticModel:
    vector = found["vector"].to(model.device)
    return with_core(model, lambda core: core.resolved().replace(speaker_vector=vector))


METHODS = {
    "cmllr": Method(_find_cmllr, _apply_cmllr, "a model of Gaussians", True),
    "sva": Method(_find_sva, _apply_sva, "a full or compact model with state vectors", False),
    "offsets": Method(_each(_find_offsets), _apply_offsets, "a model of shared Gaussians", False),
    "map": Method(_each(_find_means), _apply_means, "a gmm model", False),
    "speaker_vector": Method(
        _each(_find_vector), _apply_vector, "a full model with a speaker subspace", True
    ),
}
