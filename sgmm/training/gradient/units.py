"""The units in which each kind of parameter is stepped, so that one learning rate fits all.

A unit is a linear map from a step to a change in the parameter. A step of 1 in each element of a
parameter moves a mean by about one standard deviation on each axis.
"""

from collections.abc import Callable

import torch
from einops import einsum
from torch import Tensor, nn

from sgmm.models.compact import CompactSGMM
from sgmm.models.custom import Custom
from sgmm.models.full import FullSGMM
from sgmm.models.gmm import GMM
from sgmm.models.softmax import Softmax
from sgmm.models.tied import TiedGMM
from sgmm.ops.triangles import pack, unpack_lower

Unit = Callable[[Tensor], Tensor]

WEIGHT_UNIT = 2.0
VARIANCE_UNIT = 0.5
MEAN_UNIT = 0.5
SUBSPACE_UNIT = 1.0
FACTOR_UNIT = 1.0
TRANSFORM_UNIT = 0.5
CUSTOM_UNIT = 0.05


def whitening(rows: Tensor) -> Tensor:
    """W [C, C] such that s W, for s of unit elements, has products near 1 with rows [N, C]."""
    rows = rows.double()
    moments = rows.T @ rows / len(rows)
    sizes = moments.diagonal().sqrt()
    sizes = torch.where(sizes > 1e-6, sizes, 1.0)
    values, axes = torch.linalg.eigh(moments / sizes / sizes[:, None])
    # A direction in which the rows hardly vary would take huge steps.
    roots = (values.clamp(min=1e-2) * len(values)).rsqrt()
    return (axes * roots @ axes.T / sizes).float()


def transform_unit(transform: Tensor, inputs: Tensor) -> Unit:
    """For a transform [D, C + 1] of frames like `inputs` [T, C]."""
    extended = nn.functional.pad(inputs, (0, 1), value=1.0)
    spread, white = (extended @ transform.T).std(0, correction=0)[:, None], whitening(extended)
    return lambda step: TRANSFORM_UNIT * spread * step @ white


@torch.no_grad()
def model_units(model: nn.Module) -> dict[str, Unit]:
    """A unit for each parameter that trains, by name."""
    if isinstance(model, Custom):  # Nothing is known of it, so its steps are plain Adam's.
        return {
            name: _times(CUSTOM_UNIT) for name, x in model.named_parameters() if x.requires_grad
        }
    units = {}
    for prefix, module in model.named_modules():
        known = _known_units(module)
        for name, value in module.named_parameters(prefix, recurse=False):
            if value.requires_grad and value.numel():
                guess = _times(0.1 * value.square().mean().sqrt().clamp(min=0.1))
                units[name] = known.get(name.rpartition(".")[2], guess)
    return units


def _times(size: Tensor | float) -> Unit:
    return lambda step: size * step


def _known_units(model: nn.Module) -> dict[str, Unit]:
    if isinstance(model, Softmax):
        return {"weights": _times(1.0)}
    units = {"log_weights": _times(WEIGHT_UNIT), "log_variances": _times(VARIANCE_UNIT)}
    if isinstance(model, GMM | CompactSGMM | TiedGMM):
        deviations = (0.5 * model.log_variances).exp()
        units["means"] = _times(MEAN_UNIT * deviations)
    if isinstance(model, CompactSGMM) and model.rank:
        of_factors = SUBSPACE_UNIT * whitening(model.factors)
        of_subspace = FACTOR_UNIT * whitening(
            (model.subspace / deviations[..., None]).flatten(0, 1)
        )
        units["subspace"] = lambda step: deviations[..., None] * step @ of_factors
        units["factors"] = lambda step: step @ of_subspace
    if isinstance(model, FullSGMM):
        units |= _full_units(model)
    return units


def _full_units(model: FullSGMM) -> dict[str, Unit]:
    whiten, subspace = model.whitened()
    colour, factors = torch.linalg.inv(whiten).float(), whiten.mT.float()
    of_vectors = SUBSPACE_UNIT * whitening(model.vectors)
    of_subspace = FACTOR_UNIT * whitening(subspace.flatten(0, 1))
    size = 0.5 * VARIANCE_UNIT / model.dim**0.5
    return {
        "subspace": lambda step: einsum(colour, step @ of_vectors, "i d e, i e r -> i d r"),
        "weight_subspace": lambda step: step @ of_vectors,
        "vectors": lambda step: step @ of_subspace,
        "precision_factors": lambda step: size * pack(factors @ unpack_lower(step)),
    }
