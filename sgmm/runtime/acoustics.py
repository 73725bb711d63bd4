"""The acoustic model's part of a model file."""

import math

from torch import Tensor

from sgmm.models.base import AcousticModel
from sgmm.models.compact import CompactSGMM
from sgmm.models.gmm import GMM
from sgmm.models.quantized.gmm import FEATURE_RANGE, QuantizedGMM
from sgmm.models.quantized.packed import PackedModel
from sgmm.ops.ragged import row_log_softmax
from sgmm.runtime.coverage import transforms_and_core
from sgmm.runtime.tensors import Coded, write_tensor
from sgmm.runtime.writer import Writer

BLOCK = 16  # frames that are scored together


def write_acoustics(file: Writer, model: AcousticModel, source: AcousticModel) -> None:
    """As `c/scorer.c` reads it, without the maps in front of it.

    `source` is the model as it was stored. Adapting to a speaker unpacks it, and whatever that
    did not move is packed again.
    """
    maps, core = transforms_and_core(model)
    assert isinstance(core, GMM | CompactSGMM)
    shared, rank = (core.num_shared, core.rank) if isinstance(core, CompactSGMM) else (0, 0)
    constants, tensors = _terms(core)
    file.numbers(core.num_states, len(constants), shared, rank)
    file.table(core.offsets)
    file.floats(constants + sum(each.log_determinant() for each in maps))
    if isinstance(core, CompactSGMM):
        file.table(core.gaussians)
    for name, values in tensors.items():
        write_tensor(file, values, _coded(source, name, values))
    _write_rounding(file, model)

    lanes = core.dim, core.dim, shared * (rank + 1), int(core.offsets.diff().max()), core.num_states
    unpacked = 4 * (core.dim * (rank + 2) + rank)
    file.reserve(*(4 * BLOCK * rows for rows in lanes), core.num_states, unpacked)
    matrices, corrections = [4 * core.dim**2] * 4, 4 * len(constants) * bool(rank)
    file.reserve(*matrices, *[4 * core.dim] * 4, 4 * BLOCK * core.dim, corrections)  # to widen it


def _terms(model: GMM | CompactSGMM) -> tuple[Tensor, dict[str, Tensor]]:
    """Each weight's terms that no frame changes [K], and the tensors that give the others."""
    normalisers = -0.5 * (model.log_variances + math.log(2 * math.pi)).sum(1)
    if isinstance(model, CompactSGMM):
        names = "means", "log_variances", "subspace", "factors"
        constants = model.factored_table().constants + normalisers[model.gaussians]
        return constants, {name: getattr(model, name).detach() for name in names}
    constants = row_log_softmax(model.log_weights, model.offsets) + normalisers
    inverse_deviations = (-0.5 * model.log_variances).exp()
    return constants, {"means": model.means.detach(), "inverse_deviations": inverse_deviations}


def _coded(source: AcousticModel, name: str, values: Tensor) -> Coded | None:
    for part in source.modules():
        if isinstance(part, QuantizedGMM):
            if name == "means":
                book = part.mean_levels, part.bits[0], part.gains[0] * part.scale, part.shift
            else:
                book = (
                    part.deviation_levels,
                    part.bits[1],
                    part.gains[1] / part.scale,
                    0 * part.shift,
                )
            return Coded.of_levels(*book, values)
        if isinstance(part, PackedModel) and values.numel():
            grids = {key.rpartition(".")[2]: grid for key, grid in part._parts()[0].items()}
            return Coded.of_grid(grids[name], values) if name in grids else None
    return None


def _write_rounding(file: Writer, model: AcousticModel) -> None:
    """Of the features, where a quantized GMM has `feature_bits`."""
    for part in model.modules():
        if isinstance(part, QuantizedGMM) and part.feature_bits:
            cells = 2 ** (part.feature_bits - 1)
            file.numbers(cells)
            file.floats(part.shift, part.scale * (FEATURE_RANGE / cells))
            return
    file.numbers(0)
