"""A small network from mel energies to the frames that a model scores."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, layer_norm, linear, max_pool1d, pad

from sgmm.base.errors import TensorError
from sgmm.features.cepstral.cepstra import ENERGY_FLOOR

STRIDE = 3  # frames that one step of the network gives
WINDOW, BEFORE = 7, 2  # frames that a step reads, and those of them before its own
TAPS = 7  # steps that a layer reads
LAYERS_AHEAD = 5  # The first so many read one later step, which makes 0.2 s in all.
PEAK_STEPS = 33  # over which the loudest energy sets the gain
LEAST_PEAK, DEPTH = 30.0, 70.0  # in dB. Nothing further below the peak is heard.
MATRICES = ("entry", "ups", "downs", "exit")


class LearnedFrontEnd(nn.Module):
    """Mel energies `[..., T, bands]` to frames `[..., T, dim]`, with 0.2 s of look-ahead.

    It works in steps of three frames. Each layer filters every channel over seven steps, and then
    adds what a layer of squared rectifiers makes of that. Energies are taken against the
    loudest of the last second, so a recording's level does not matter and no mean is needed.

    Args:
        bands: The mel bins of a frame.
        dim: D, the values that it gives for each frame.
        width: The channels of each layer.
        layers: How many there are.
        seed: Of the random start.

    Example:
        >>> import torch
        >>> from sgmm.nn import UBM, CompactSGMM
        >>> network = LearnedFrontEnd(bands=40, dim=8, width=16, layers=2)
        >>> model = CompactSGMM.from_ubm(UBM(gaussians=4, dim=8), states=30, rank=2)
        >>> model(network(1e6 * torch.rand(5, 100, 40))).shape
        torch.Size([5, 100, 30])
    """

    def __init__(
        self, bands: int = 40, dim: int = 40, width: int = 192, layers: int = 8, seed: int = 0
    ) -> None:
        super().__init__()
        if min(bands, dim, width, layers) < 1:
            raise TensorError("bands, dim, width and layers must be 1 or more")
        generator = torch.Generator().manual_seed(seed)

        def drawn(*shape: int, gain: float = 1.0) -> nn.Parameter:
            values = torch.randn(shape, generator=generator, device="cpu")
            return nn.Parameter(gain * values / shape[-1] ** 0.5)

        self.entry, self.entry_biases = drawn(width, bands * WINDOW), drawn(width, gain=0)
        self.taps = drawn(layers, width, TAPS, gain=0.5)
        with torch.no_grad():  # A layer starts by hearing mostly its own step.
            self.taps[:LAYERS_AHEAD, :, -2] += 1
            self.taps[LAYERS_AHEAD:, :, -1] += 1
        self.ups, self.up_biases = drawn(layers, 2 * width, width), drawn(layers, 2 * width, gain=0)
        self.downs = drawn(layers, width, 2 * width, gain=0.5 * layers**-0.5)
        self.exit, self.exit_biases = drawn(STRIDE * dim, width), drawn(STRIDE * dim, gain=0)

    @property
    def bands(self) -> int:
        return self.entry.shape[1] // WINDOW

    @property
    def dim(self) -> int:
        return len(self.exit) // STRIDE

    @property
    def look_ahead(self) -> int:
        """The later frames that a frame may depend on."""
        return WINDOW - BEFORE - 1 + STRIDE * min(len(self.taps), LAYERS_AHEAD)

    @property
    def history(self) -> int:
        """The earlier ones."""
        return STRIDE * (PEAK_STEPS + (TAPS - 1) * len(self.taps)) + BEFORE

    def forward(self, energies: Tensor) -> Tensor:
        """Each sequence is a whole recording.

        Args:
            energies: `[..., T, bands]`, on the scale of 16-bit samples.

        Returns:
            Frames `[..., T, dim]`.
        """
        if energies.ndim < 2 or energies.shape[-1] != self.bands:
            found = list(energies.shape)
            raise TensorError(f"expected energies [..., T, {self.bands}], got {found}")
        *leading, length, _ = energies.shape
        if not energies.numel():
            return energies.new_zeros(*leading, length, self.dim)
        windows = _windows(energies.reshape(-1, length, self.bands))
        steps = linear(windows, self.entry, self.entry_biases)
        layers = zip(self.taps, self.ups, self.up_biases, self.downs, strict=True)
        for number, (taps, up, biases, down) in enumerate(layers):
            filtered = _normalized(_filtered(steps, taps, ahead=int(number < LAYERS_AHEAD)))
            steps = steps + linear(linear(filtered, up, biases).relu().square(), down)
        frames = linear(_normalized(steps), self.exit, self.exit_biases).to(energies.dtype)
        return frames.reshape(*leading, -1, self.dim)[..., :length, :]


def _windows(energies: Tensor) -> Tensor:
    """[B, T, bands] to each step's decibels [B, N, WINDOW × bands], from -2 up to 2 at the peak."""
    after = -energies.shape[1] % STRIDE + WINDOW - BEFORE - STRIDE
    decibels = 10 * pad(energies, (0, 0, BEFORE, after)).clamp(min=ENERGY_FLOOR).log10()
    loudest = max_pool1d(decibels.amax(2), WINDOW, STRIDE)
    peaks = max_pool1d(pad(loudest, (PEAK_STEPS - 1, 0)), PEAK_STEPS, 1).clamp(min=LEAST_PEAK)
    # A window's frames lie one after another, so this is a view.
    bands = energies.shape[2]
    windows = decibels.flatten(1).unfold(1, WINDOW * bands, STRIDE * bands)
    return (windows - peaks[..., None]).clamp(min=-DEPTH) * (4 / DEPTH) + 2


def _filtered(steps: Tensor, taps: Tensor, ahead: int) -> Tensor:
    """Each channel of [B, N, W] by its own taps [W, TAPS]."""
    # As an image with its channels last, which needs no copy.
    image = pad(steps, (0, 0, TAPS - 1 - ahead, ahead))[:, None].permute(0, 3, 1, 2)
    return conv2d(image, taps[:, None, None], groups=len(taps)).permute(0, 2, 3, 1)[:, 0]


def _normalized(steps: Tensor) -> Tensor:
    return layer_norm(steps, steps.shape[-1:])
