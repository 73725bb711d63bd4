"""Mixing channels into one, for files, pipes and arrays alike."""

from dataclasses import dataclass

import numpy as np

# Of 2 E[xy] / E[x² + y²], which is -1 where the mean of two channels cancels altogether.
INVERTED = -0.3
FEW_SAMPLES, MIRRORED = 256, -0.9999  # So few may be opposed by chance, but not exactly.


@dataclass
class Mixer:
    """The mean of one recording's channels, after turning over any that is wired in reverse.

    Each block is judged together with all before it.

    >>> Mixer().mix(np.array([[0.5, -0.5], [-0.25, 0.25]]))
    array([ 0.5 , -0.25])
    """

    count: int = 0
    sums: np.ndarray | float = 0.0  # [C]
    products: np.ndarray | float = 0.0  # [C, C]

    def mix(self, block: np.ndarray) -> np.ndarray:
        """Samples [N, C] to [N]."""
        return block @ self.signs(block).astype(block.dtype) / block.shape[1]

    def signs(self, block: np.ndarray) -> np.ndarray:
        """1 or -1 for each channel [C] of the next samples [N, C]. The first has 1."""
        block = block.astype(np.float64, copy=False)
        self.count += len(block)
        self.sums = self.sums + np.ones(len(block)) @ block  # numpy sums a narrow array slowly
        self.products = self.products + block.T @ block
        # Without the means, since opposite offsets say nothing of the sound.
        covariance = self.products - np.outer(self.sums, self.sums) / max(self.count, 1)
        powers = covariance.diagonal()
        loudest = powers.argmax()
        limit = MIRRORED if self.count < FEW_SAMPLES else INVERTED
        signs = np.where(2 * covariance[loudest] < limit * (powers + powers[loudest]), -1.0, 1.0)
        return signs * signs[0]
