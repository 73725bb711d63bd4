"""The plainest model: what a learned front end is first trained under."""

from torch import Tensor, nn
from torch.nn.functional import linear

from sgmm.compute.precision import half_precision
from sgmm.models.base import AcousticModel


class Softmax(AcousticModel, kind="softmax"):
    """A score is a state's log-posterior less its log-prior, but for a constant in each frame."""

    def __init__(self, weights: Tensor) -> None:  # [S, D + 1]
        super().__init__()
        self.weights = nn.Parameter(weights)

    @property
    def num_states(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return self.weights.shape[1] - 1

    @property
    def num_gaussians(self) -> int:
        return 0

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        weights = self.weights if states is None else self.weights[states]
        with half_precision(frames.device):
            return linear(frames, weights[:, :-1], weights[:, -1]).float()
