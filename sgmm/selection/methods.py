"""The `selection` group: wrapping a model in a method, and measuring what that saves."""

import copy
import time
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from sgmm.compression.integration import IntegrationSettings, integrate
from sgmm.errors import InputError, check_choice
from sgmm.hmm.beam_search import SCORED_FRAMES
from sgmm.hmm.topology import POSITIONS
from sgmm.models.base import AcousticModel, DiagonalModel
from sgmm.models.compact import CompactSGMM, SemiContinuous
from sgmm.models.full import FullSGMM
from sgmm.models.gmm import GMM
from sgmm.models.hybrid import Hybrid
from sgmm.models.quantized.packed import Quantized
from sgmm.models.tied import TiedGMM
from sgmm.models.transformed import Transformed
from sgmm.ops.ragged import offsets_of
from sgmm.selection.base import Selected, work_of
from sgmm.selection.blocks import (
    Blocks,
    CodebookBlocks,
    MixtureBlocks,
    SharedBlocks,
    SubstateBlocks,
    even_groups,
)
from sgmm.selection.gms import MixtureSelection
from sgmm.selection.ubm import UBMSelection
from sgmm.selection.vq import CodebookSelection

METHODS = ("none", "gms", "vq", "ubm", "gms_ubm", "pruning")


@dataclass
class SelectionSettings:
    """The penalty and the floor are in natural-log likelihood."""

    method: str = "none"
    states: int = 11  # gms: the monophone states that a frame selects
    context: bool = True  # gms: rank them in a phone loop; the paper ranks each frame alone
    penalty: float = 0.0  # gms: taken from a back-off score
    mixtures: int = 4  # gms: merge each monophone state down to this many Gaussians; 0: do not
    monophone_keep: int = 0  # gms: Gaussian pruning in the monophones; 0: sum them all
    keep: int = 0  # gms, pruning: the best Gaussians that a state sums; 0: all, or 1 for pruning
    codewords: int = 256  # vq
    threshold: float | None = None  # vq: the distance within which a codeword lists a Gaussian
    fraction: float = 0.1  # vq with no threshold: the `gaussian_fraction` to aim for
    top: int = 8  # ubm: shared Gaussians for each frame
    floor: float = 20.0  # vq, ubm: a state left empty scores this far below the best Gaussian


def select(
    model: AcousticModel,
    settings: SelectionSettings,
    monophones: AcousticModel,
    monophone_states: Tensor,  # [S], in rising order
    seed: int = 0,
) -> AcousticModel:
    """A model of the same states and the same parameters, which computes only what it selects."""
    _check(settings)
    method = settings.method
    if method == "none":
        return model
    if isinstance(model, Quantized):
        model = model.dequantized().requires_grad_(False)
    if isinstance(model, Hybrid):
        inner = select(model.model, settings, monophones, monophone_states, seed)
        return model.replace(model=inner)
    if isinstance(model, Transformed):
        inner = select(model.model, settings, monophones, monophone_states, seed)
        outer = Transformed(inner, model.transform)
        outer.transform = model.transform  # The same parameter, so that gradients reach it.
        return outer
    _check_model(model, settings)
    if isinstance(model, FullSGMM) and method != "gms":
        model = copy.copy(model)
        model.top = settings.top
        if method == "ubm":
            return model
    if method == "pruning":
        return _pruned(model, settings.keep or 1)
    if isinstance(model, DiagonalModel) and method == "vq":
        sizes = settings.codewords, settings.threshold, settings.fraction
        return CodebookSelection(model, *sizes, settings.floor, seed)
    if isinstance(model, CompactSGMM) and method == "ubm":
        return UBMSelection(model, even_groups(model), settings.top, settings.floor)
    groups = _groups(model, monophones, monophone_states)
    assert isinstance(monophones, GMM)
    if settings.context and monophones.num_states % POSITIONS:
        raise InputError(f"selection.context needs {POSITIONS} monophone states for each phone")
    if 0 < settings.mixtures < monophones.mixtures().largest:
        monophones = integrate([monophones], IntegrationSettings(settings.mixtures, iterations=0))
    if settings.monophone_keep:
        monophones = _pruned(monophones, settings.monophone_keep)
    blocks = _blocks(model, groups, settings)
    return MixtureSelection(blocks, monophones, settings.states, settings.context, settings.penalty)


def _check(settings: SelectionSettings) -> None:
    check_choice("selection", settings.method, METHODS)
    for name in ("states", "codewords", "fraction", "top"):
        if not getattr(settings, name) > 0:
            raise InputError(f"selection.{name} must be above 0, not {getattr(settings, name)}")
    for name in ("mixtures", "monophone_keep", "keep", "threshold", "floor"):
        if not (getattr(settings, name) or 0) >= 0:
            raise InputError(f"selection.{name} must be 0 or more, not {getattr(settings, name)}")
    for name in ("penalty", "floor"):
        if not abs(getattr(settings, name)) < 1e6:
            raise InputError(f"selection.{name} is out of range: {getattr(settings, name)}")


def _check_model(model: AcousticModel, settings: SelectionSettings) -> None:
    if isinstance(model, Selected):
        raise InputError("this model selects its Gaussians already")
    is_diagonal = isinstance(model, DiagonalModel)
    is_subspace = isinstance(model, CompactSGMM | FullSGMM)
    suits = {
        "gms": is_diagonal or is_subspace,
        "vq": is_diagonal and not isinstance(model, SemiContinuous | TiedGMM),
        "ubm": is_subspace,
        "gms_ubm": is_subspace,
        "pruning": is_diagonal and not isinstance(model, SemiContinuous),
    }
    method, kind = settings.method, getattr(model, "kind", type(model).__name__)
    if not suits[method]:
        others = ", ".join(["none", *(name for name in suits if suits[name])])
        raise InputError(f"selection={method} does not suit a {kind} model; these do: {others}")
    if settings.keep and not (suits["pruning"] and method in ("gms", "pruning")):
        raise InputError(f"selection.keep does not apply to selection={method} on a {kind} model")


def _groups(model: AcousticModel, monophones: AcousticModel, owners: Tensor) -> Tensor:
    """The first state [M + 1] of each monophone state."""
    if not isinstance(monophones, GMM) or monophones.dim != model.dim:
        raise InputError(f"selection=gms needs a monophone GMM of {model.dim} dimensions")
    owners = owners.to(model.device, torch.int64)
    used, sizes = owners.unique_consecutive(return_counts=True)
    if len(owners) != model.num_states or used.tolist() != list(range(monophones.num_states)):
        raise InputError("the model, its tree and the monophones do not have matching states")
    if isinstance(model, TiedGMM) and not torch.equal(model.codebooks, owners):
        raise InputError("selection=gms needs a codebook for each monophone state")
    return offsets_of(sizes)


def _pruned(model: AcousticModel, keep: int) -> Blocks:
    return _blocks(model, even_groups(model), SelectionSettings(keep=keep))


def _blocks(model: AcousticModel, groups: Tensor, settings: SelectionSettings) -> Blocks:
    if isinstance(model, FullSGMM):
        return SubstateBlocks(model, groups)
    if isinstance(model, CompactSGMM) and settings.method == "gms_ubm":
        return UBMSelection(model, groups, settings.top, settings.floor)
    if isinstance(model, SemiContinuous):
        return SharedBlocks(model, groups)
    if isinstance(model, TiedGMM):
        return CodebookBlocks(model, settings.keep)
    assert isinstance(model, DiagonalModel)
    return MixtureBlocks(model, groups, settings.keep)


@torch.no_grad()
def measure(model: AcousticModel, frames: Iterable[Tensor]) -> dict[str, float]:
    """What scoring these utterances [T, D] costs, in the pieces that the decoder asks for.

    `gaussians_per_frame` leaves the pre-selection out, and `gaussian_fraction` takes it in.
    """
    count = evaluated = preselection = 0
    seconds, threads = 0.0, torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for part in (part for each in frames if len(each) for part in each.split(SCORED_FRAMES)):
            if not count:
                model(part)  # Loads the kernels, and derives what they read.
            started = _clock(part.device)
            model(part)
            seconds += _clock(part.device) - started
            work = work_of(model, part)
            count, evaluated = count + len(part), evaluated + work.model
            preselection += work.preselection
    finally:
        torch.set_num_threads(threads)
    if not count:
        raise InputError("there are no frames to measure scoring on")
    return {
        "gaussian_fraction": (evaluated + preselection) / (count * model.num_gaussians),
        "gaussians_per_frame": evaluated / count,
        "preselection_per_frame": preselection / count,
        "scoring_seconds": seconds,
    }


def _clock(device: torch.device) -> float:
    """This thread's CPU time, which other processes do not add to; on a GPU, the wall clock."""
    if device.type != "cuda":
        return time.thread_time()
    torch.cuda.synchronize(device)
    return time.perf_counter()
