"""`features.kind=encoder`: one layer of a pretrained network, cut to its principal components."""

import copy
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, layer_norm, pad
from torch.nn.utils.rnn import pad_sequence

from sgmm.base.errors import InputError
from sgmm.compute.devices import utterance_batches
from sgmm.compute.precision import full_precision, half_precision
from sgmm.features.extractor import Extractor, Waveform
from sgmm.features.maps import affine, on_device
from sgmm.features.pretrained import RAW, SAMPLE_RATE, load_network
from sgmm.features.resampling import resample
from sgmm.features.settings import FrontEndSettings

SHORTEST_SECONDS = 0.05  # Less is given no frames.
OVERLAP = 1 / 15  # of a window at each inner edge, whose frames are taken from its neighbour
# In the network's frames: how far a stream looks ahead and back, and how far it moves at once.
REACH, HISTORY, STEP = 50, 200, 50
FLOATS_EACH = 16  # that the network holds for each value of a frame

_MOVING = Lock()


class Window(NamedTuple):
    owner: int  # the recording's place
    samples: Tensor  # [N]
    kept: slice  # of its frames


class Encoder(Extractor):
    """Until it has a `reduction`, its frames are as wide as the network's.

    The network is frozen. After `network.requires_grad_()`, its frames carry gradients.
    """

    def __init__(self, settings: FrontEndSettings) -> None:
        if os.path.isdir(folder := os.path.expanduser(str(settings.encoder))):
            # A recognizer stores this, and is used from any working folder.
            settings = replace(settings, encoder=os.path.abspath(folder))
        super().__init__(settings)
        settings.refuse_changes("sample_rate", "cepstra", "mel_bins", "extend_band", "denoise")
        self.network = load_network(str(settings.encoder), settings.layer)
        self.weights, self.dim = self.network.digest(), self.network.width
        self.reduction: Tensor | None = None  # [dim, W + 1]
        hop = self.network.hop / SAMPLE_RATE
        self.frame_shift = hop / settings.upsample
        self.frame_offset = self.network.centre / SAMPLE_RATE - hop / 2
        self.reach, self.history, self.step = REACH * hop, HISTORY * hop, STEP * hop
        self.summary = f"layer {self.network.layer} of {settings.encoder}"
        self.frozen_parameters = sum(each.numel() for each in self.network.parameters())
        self.frozen_bytes = sum(each.nbytes for each in self.network.parameters())

    def identity(self) -> Any:
        reduction = b"" if self.reduction is None else self.reduction.numpy().tobytes()
        return {"weights": self.weights, "reduction": hashlib.sha256(reduction).hexdigest()[:16]}

    def compare(self, identity: Any) -> None:
        stored = identity["weights"]
        if stored + RAW == self.weights:  # A model needs the level that it was trained on.
            self.network.normalizes, self.weights = True, stored
        if stored != self.weights:
            cause = (
                f"its weights have the hash {self.weights}, and the model was trained on {stored}"
            )
            raise InputError(cause, self.settings.encoder)

    def tensors(self) -> dict[str, Tensor]:
        return {} if self.reduction is None else {"reduction": self.reduction}

    def with_tensors(self, tensors: Mapping[str, Tensor]) -> "Encoder":
        other = copy.copy(self)
        other.reduction = tensors["reduction"].cpu().clone()
        other.dim = len(other.reduction)
        other.summary = f"{other.dim} components of {self.summary}"
        other.frozen_parameters += other.reduction.numel()
        return other

    def learn(self, measures: Iterable[Tensor]) -> dict[str, Tensor]:
        """The principal axes of frames [T, W], the greatest first, about their mean."""
        if (rate := self.network.rate) != SAMPLE_RATE:  # Not on loading: a stored model must open.
            cause = f"the encoder takes {rate} Hz, and only {SAMPLE_RATE} is supported"
            raise InputError(cause, self.settings.encoder)
        width = self.network.width
        scatter = torch.zeros(width + 1, width + 1, dtype=torch.float64, device="cpu")
        for frames in measures:
            extended = pad(frames, (0, 1), value=1).double()
            scatter += extended.T @ extended
        scatter /= scatter[-1, -1].clamp(min=1)
        mean = scatter[-1, :-1]
        axes = torch.linalg.eigh(scatter[:-1, :-1] - mean.outer(mean)).eigenvectors.T.flip(0)
        axes = axes[:-1][: self.settings.components]  # Layer normalisation empties the last.
        return {"reduction": torch.cat([axes, -axes @ mean[:, None]], 1).half()}

    def extract(self, samples: Tensor) -> Tensor:
        return self._encode([samples], samples.device)[0]

    def measure_all(self, waveforms: Sequence[Waveform], device: torch.device) -> list[Tensor]:
        recordings = [resample(on_device(x, device), rate, SAMPLE_RATE) for x, rate in waveforms]
        return [frames.cpu() for frames in self._encode(recordings, device)]

    def measure_file(self, path: Path, device: torch.device) -> tuple[Tensor, int]:
        return self.measure_blocks(path, device)

    def _encode(self, recordings: Sequence[Tensor], device: torch.device) -> list[Tensor]:
        """Each [N] to [T, dim]. Memory follows the batch of windows, whatever N is."""
        with _MOVING:
            network = self.network.to(device)
        windows = [each for pair in enumerate(recordings) for each in self._windows(*pair)]
        lengths = [len(each.samples) // network.hop for each in windows]
        found: dict[int, Tensor] = {}
        for batch in utterance_batches(lengths, FLOATS_EACH * network.width, device):
            with full_precision(device):  # cuDNN's convolutions take TF32 unless told not to.
                outputs = self._outputs([windows[place].samples for place in batch])
            found |= {k: each[windows[k].kept] for k, each in zip(batch, outputs, strict=True)}
        parts = [[samples.new_zeros(0, self.dim)] for samples in recordings]
        for place, window in enumerate(windows):
            parts[window.owner].append(found[place])
        return [self._upsampled(torch.cat(each)) for each in parts]

    def _windows(self, owner: int, samples: Tensor) -> Iterator[Window]:
        hop, most = self.network.hop, self.network.most_frames
        if len(samples) < SHORTEST_SECONDS * SAMPLE_RATE:
            return
        margin, count, done = max(1, int(OVERLAP * most)), -(-len(samples) // hop), 0
        while True:
            start = max(0, min(done - margin, count - most))
            stop = None if start + most >= count else most - margin
            yield Window(owner, samples[start * hop :][: most * hop], slice(done - start, stop))
            if stop is None:
                return
            done = start + stop

    def _outputs(self, windows: list[Tensor]) -> list[Tensor]:
        """Each [N] to [T, dim], at the network's rate."""
        device, embedded = windows[0].device, [*map(self.network.embed, windows)]
        lengths, is_real = [*map(len, embedded)], None
        if min(lengths) < max(lengths):
            marks = [each.new_ones(len(each), dtype=torch.bool) for each in embedded]
            is_real = pad_sequence(marks, batch_first=True)
        with half_precision(device, self.settings.bfloat16):
            hidden = self.network(pad_sequence(embedded, batch_first=True), is_real)
        frames = layer_norm(hidden.float(), hidden.shape[-1:]).flatten(0, 1)
        if self.reduction is not None:
            frames = affine(frames, self.reduction.to(frames))
        rows = frames.view(*hidden.shape[:2], -1)
        return [each[:length] for each, length in zip(rows, lengths, strict=True)]

    def _upsampled(self, frames: Tensor) -> Tensor:
        if self.settings.upsample == 1 or not len(frames):
            return frames
        wide = interpolate(frames.T[None], scale_factor=self.settings.upsample, mode="linear")
        return wide[0].T.contiguous()
