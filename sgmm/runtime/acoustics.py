"""The acoustic model's part of a model file: floats, or a quantized model's own codes."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from sgmm.models.base import AcousticModel
from sgmm.models.compact import CompactSGMM
from sgmm.models.gmm import GMM
from sgmm.models.quantized.gmm import FEATURE_RANGE, Codebook, QuantizedGMM
from sgmm.models.quantized.grid import Grid
from sgmm.models.quantized.packed import PackedModel
from sgmm.ops.ragged import row_log_softmax
from sgmm.runtime.coverage import transforms_and_core
from sgmm.runtime.writer import SPARE_BYTES, Writer, packed_fields

BLOCK, SHORT_BLOCK = 16, 8  # frames that are scored together; and for commands
TABLED_BITS = 8  # The levels of wider codes, which only a `Grid` has, are worked out.

Axes = tuple[np.ndarray, np.ndarray, np.ndarray]  # a term for each slice, row and column


@dataclass(frozen=True)
class Coded:
    """Code k of b bits stands for centre + scale × levels[2 ** b - 1 + k]."""

    codes: np.ndarray  # [slices, rows, columns]
    widths: np.ndarray  # the same shape: half the sum of the rates, rounded down
    levels: np.ndarray
    centres: np.ndarray  # [columns]
    scales: Axes  # which multiply
    rates: Axes  # which add, in half bits
    richer_from: int  # From this value on, each has half a bit more.

    @classmethod
    def of_grid(cls, grid: Grid, values: Tensor) -> "Coded":
        """For a tensor of two or three axes."""
        shape = (grid.shape[0], math.prod(grid.shape[1:-1]), grid.shape[-1])
        axes = (0, 1, 2) if len(grid.shape) == 3 else (0, None, 1)

        def terms(known: dict[int, Tensor]) -> list[np.ndarray]:
            pairs = zip(axes, shape, strict=True)
            return [known[x].numpy() if x in known else np.zeros(n, int) for x, n in pairs]

        widths, (base, richer) = grid.widths.view(shape).numpy(), divmod(grid.level, values.numel())
        shares = np.concatenate([(np.arange(2**b) + 0.5) / 2**b for b in range(widths.max() + 1)])
        (slices, rows, columns), rates = (
            (2 ** (x / 2) for x in terms(grid.gains)),
            terms(grid.rates),
        )
        least = rates[0].min()  # The slices' rates are stored without a sign.
        return cls(
            grid.encode(values).view(shape).numpy(),
            widths,
            np.log(shares / (1 - shares)),
            grid.centres.float().numpy(),
            (slices, rows, grid.unit * columns),
            (rates[0] - least, rates[1], rates[2] + least + base),
            values.numel() - richer,
        )

    @classmethod
    def of_levels(
        cls, levels: Tensor, bits: Tensor, scale: Tensor, shift: Tensor, values: Tensor
    ) -> "Coded":
        """For a quantized GMM's values [G, D], given the arguments of their `Codebook`."""
        codes = Codebook.of(levels, bits, scale, shift).encode(values)[:, None].numpy()
        return cls(
            codes,
            np.broadcast_to(bits.numpy(), codes.shape),
            levels.numpy()[: 2 ** (int(bits.max()) + 1) - 1],
            shift.numpy(),
            (np.ones(len(codes)), np.ones(1), scale.numpy()),
            (np.zeros(len(codes), int), np.zeros(1, int), 2 * bits.numpy()),
            codes.size,
        )

    def stands_for(self, values: Tensor) -> bool:
        """It no longer does once a speaker's transform has moved them."""
        scales = np.einsum("s,r,c->src", *self.scales)
        decoded = self.centres + scales * self.levels[2**self.widths - 1 + self.codes]
        errors = np.abs(decoded - values.numpy().reshape(decoded.shape))
        return bool((errors <= 1e-5 * (np.abs(decoded) + np.abs(scales))).all())

    def write(self, file: Writer) -> None:
        widest, sizes = int(self.widths.max()), self.widths.sum((1, 2))
        # With room for the widest slice after the last, no slice can be read past the end.
        codes = packed_fields(self.codes, self.widths)
        codes += bytes(-(-self.codes[0].size * widest // 8) + SPARE_BYTES)
        scales, scale_codes = np.unique(self.scales[0], return_inverse=True)
        file.numbers(widest, self.richer_from, sizes.min(), len(codes), len(scales))
        file.raw(codes)
        file.floats(self.levels[: 2 ** (TABLED_BITS + 1) - 1])
        file.floats(self.centres, scales, *self.scales[1:])
        for rates in self.rates[1:]:
            file.raw(np.array(rates.tolist(), np.int8).tobytes())
        extra = sizes - sizes.min()
        file.table(extra.cumsum() - extra, self.rates[0], scale_codes)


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
        _write_tensor(file, values, _coded(source, name, values))
    _write_rounding(file, model)


def reserve_scorer(file: Writer, model: AcousticModel, may_widen: bool, remembered: int) -> None:
    """As `c/scorer.c` places it. For commands, only so many states' scores are `remembered`."""
    core = transforms_and_core(model)[1]
    assert isinstance(core, GMM | CompactSGMM)
    shared, rank = (core.num_shared, core.rank) if isinstance(core, CompactSGMM) else (0, 0)
    dim, slots = core.dim, remembered or core.num_states
    row = 4 * (SHORT_BLOCK if remembered else BLOCK)
    rows = dim, dim, shared * (rank + 1), int(core.offsets.diff().max()), slots
    file.reserve(*(row * each for each in rows), 4 * slots, 4 * (2 * dim + rank), 4 * rank)
    if may_widen:
        file.reserve(*[4 * dim**2, 4 * dim] * 4, row * dim, 4 * int(core.offsets[-1]) * bool(rank))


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


def _write_tensor(file: Writer, values: Tensor, coded: Coded | None) -> None:
    """As codes where they stand for the values and take less room, and otherwise as floats."""
    if coded and coded.stands_for(values):
        trial = Writer()
        coded.write(trial)
        if trial.size < 4 * values.numel():
            file.numbers(True)
            coded.write(file)
            return
    file.numbers(False)
    file.floats(values)


def _write_rounding(file: Writer, model: AcousticModel) -> None:
    """Of the features, where a quantized GMM has `feature_bits`."""
    for part in model.modules():
        if isinstance(part, QuantizedGMM) and part.feature_bits:
            cells = 2 ** (part.feature_bits - 1)
            file.numbers(cells)
            file.floats(part.shift, part.scale * (FEATURE_RANGE / cells))
            return
    file.numbers(0)
