"""The extractor of `robust=true`: mel energies, through a network that has 8-bit weights."""

import copy
import hashlib
from collections.abc import Mapping
from threading import Lock
from typing import Any

import torch
from torch import Tensor

from sgmm.base.storage import tensor_bytes
from sgmm.compute.precision import full_precision
from sgmm.corpus.types import FRAME_SECONDS, SHIFT_SECONDS
from sgmm.features.cepstral.energies import energies_of
from sgmm.features.extractor import Extractor
from sgmm.features.network import MATRICES, STRIDE, WINDOW, LearnedFrontEnd
from sgmm.features.settings import FrontEndSettings

PREFIX = "learned/"  # of its tensors, among a model's
BANDS, LARGEST_CODE = 40, 127

_MOVING = Lock()


class Learned(Extractor):
    """It has no `network` until it is given one's tensors."""

    frame_shift, frame_offset = SHIFT_SECONDS, (FRAME_SECONDS - SHIFT_SECONDS) / 2
    grid, stream_step = STRIDE, 0.09
    measure_file = Extractor.measure_blocks
    network: LearnedFrontEnd
    stored: dict[str, Tensor]

    @staticmethod
    def settings_at(sample_rate: int) -> FrontEndSettings:
        return FrontEndSettings("learned", sample_rate, mel_bins=BANDS, deltas=0, normalize="none")

    def tensors(self) -> dict[str, Tensor]:
        return {PREFIX + name: values for name, values in self.stored.items()}

    def with_tensors(self, tensors: Mapping[str, Tensor]) -> "Learned":
        other = copy.copy(self)
        names = sorted(name for name in tensors if name.startswith(PREFIX))
        own = other.stored = {name.removeprefix(PREFIX): tensors[name].cpu() for name in names}
        (layers, width, _), dim = own["taps"].shape, len(own["exit"]) // STRIDE
        values = {name: x for name, x in own.items() if not name.endswith("_scales")}
        values |= {name: own[name] * own[f"{name}_scales"][..., None] for name in MATRICES}
        with torch.inference_mode(False):  # or it could never be trained
            network = LearnedFrontEnd(own["entry"].shape[1] // WINDOW, dim, width, layers)
            network.load_state_dict(values)
        other.network, other.dim = network.requires_grad_(False), dim
        other.reach = network.look_ahead * SHIFT_SECONDS
        other.history = network.history * SHIFT_SECONDS
        other.frozen_parameters = sum(each.numel() for each in network.parameters())
        other.summary = f"a learned front end at {self.sample_rate} Hz"
        return other

    def identity(self) -> Any:
        return hashlib.sha256(b"".join(map(tensor_bytes, self.stored.values()))).hexdigest()[:16]

    def extract(self, samples: Tensor) -> Tensor:
        with _MOVING:
            network = self.network.to(samples.device)
        with full_precision(samples.device):
            return network(energies_of(samples.float(), self.sample_rate, self.settings))


def rounded_tensors(network: LearnedFrontEnd) -> dict[str, Tensor]:
    """For `with_tensors`. Each row of a matrix becomes whole numbers and a scale."""
    tensors = dict(network.state_dict())
    for name in MATRICES:
        scales = tensors[name].abs().amax(-1).clamp(min=1e-20) / LARGEST_CODE
        codes = (tensors[name] / scales[..., None]).round().to(torch.int8)
        tensors |= {name: codes, f"{name}_scales": scales}
    return {PREFIX + name: values for name, values in tensors.items()}
