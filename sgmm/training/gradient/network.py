"""The keys of the learned front end, and the step that its matrices take."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sgmm.base.settings import Settings, number
from sgmm.compute.precision import has_bfloat16

MOMENTUM = 0.95
QUINTIC, ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # Jordan et al.'s, for Newton and Schulz
ADAMS_SIZE = 0.2  # the root mean square of a usual step of Adam, which one rate must fit too
WEIGHT_DECAY = 0.05


@dataclass
class NetworkSettings(Settings):
    epochs: float = 0.0  # under a softmax, before the model is trained
    layers: int = number(8, above=0)
    width: int = number(192, above=0)
    dim: int = number(40, above=0)
    learning_rate: float = number(0.01, above=0)
    noises: str | None = None  # a folder of recordings to mix into the speech
    louder: float = 0.0  # dB more noise, once the network is trained with the model


def orthogonal_step(gradient: Tensor, momentum: Tensor) -> Tensor:
    """Muon (Jordan et al., 2024) for matrices [..., M, N]. It updates `momentum`.

    Every direction of the step gets about the same size, so rare ones are learned as soon.
    """
    ahead = gradient.lerp(momentum.lerp_(gradient, 1 - MOMENTUM), MOMENTUM)
    is_tall, (first, third, fifth) = ahead.shape[-2] > ahead.shape[-1], QUINTIC
    wide = (ahead.mT if is_tall else ahead).reshape(-1, *sorted(ahead.shape[-2:]))
    wide = wide / torch.linalg.matrix_norm(wide, keepdim=True).clamp(min=1e-12)
    wide = wide.bfloat16() if has_bfloat16(wide.device) else wide
    for _ in range(ITERATIONS):
        gram = wide @ wide.mT
        wide = wide.baddbmm(gram.baddbmm(gram, gram, beta=third, alpha=fifth), wide, beta=first)
    step = (wide.mT if is_tall else wide).reshape(ahead.shape).float()
    return ADAMS_SIZE * wide.shape[-1] ** 0.5 * step
