"""Random changes to training frames, which stand in for speakers that the corpus lacks."""

from dataclasses import dataclass

import torch
from einops import einsum
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.features.extractor import Extractor
from sgmm.features.maps import affine

WARPS = 41  # evenly spaced, to draw from
MOST_WARP = 0.5  # far more than lies between a man and a child


@dataclass(frozen=True)
class Warping:
    """Each chunk's frequencies are scaled by a factor of its own, as by another vocal tract.

    Deltas and splicing are linear, so one map serves each run of C cepstra in a frame.
    """

    maps: Tensor  # [WARPS, C, C]
    transform: Tensor | None  # [D, K C + 1], applied afterwards

    @classmethod
    def within(
        cls, most: float, extractor: Extractor, transform: Tensor | None, device: torch.device
    ) -> "Warping":
        """Factors from exp(-most) to exp(most)."""
        warps = extractor.warps(torch.linspace(-most, most, WARPS, device="cpu").exp().numpy())
        if warps is None:
            raise InputError("gradient.warp needs MFCC made from audio")
        maps = torch.from_numpy(warps).float().to(device)
        return cls(maps, None if transform is None else transform.to(maps))

    def __call__(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        """[B, T, K C] to the same, or with a transform to [B, T, D]."""
        drawn = torch.randint(WARPS, (len(frames),), generator=generator, device="cpu")
        runs = frames.unflatten(2, (-1, self.maps.shape[1]))
        warped = einsum(
            runs, self.maps[drawn.to(frames.device, non_blocking=True)], "b t k c, b c e -> b t k e"
        ).flatten(2)
        if self.transform is None:
            return warped
        return affine(warped.flatten(0, 1), self.transform).unflatten(0, frames.shape[:2])


@dataclass(frozen=True)
class Jitter:
    """Independent Gaussian noise on every value."""

    deviation: float | Tensor  # for all axes, or for each [D]

    def __call__(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        noise = torch.randn(frames.shape, generator=generator, device="cpu")
        return frames + self.deviation * noise.to(frames, non_blocking=True)
