"""A small network that sees more context, and a model whose scores it corrects."""

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm

from sgmm.features.front_end import affine, splice
from sgmm.models.base import AcousticModel, Wrapper


class Network(AcousticModel, kind="network"):
    """Rectified, normalised layers, then R values that each state weighs with its own vector.

    A score is a state's log-posterior less its log-prior, but for a constant in each frame.
    """

    def __init__(
        self,
        entry: Tensor,  # [W, D + 1]; the last column of each map is its bias
        hidden: Tensor,  # [L - 1, W, W + 1]
        bottleneck: Tensor,  # [R, W + 1]
        vectors: Tensor,  # [S, R + 1]
    ) -> None:
        super().__init__()
        self.entry, self.hidden = nn.Parameter(entry), nn.Parameter(hidden)
        self.bottleneck, self.vectors = nn.Parameter(bottleneck), nn.Parameter(vectors)

    @property
    def num_states(self) -> int:
        return len(self.vectors)

    @property
    def dim(self) -> int:
        return self.entry.shape[1] - 1

    @property
    def num_gaussians(self) -> int:
        return 0

    def forward(self, frames: Tensor) -> Tensor:
        return affine(self._summary(frames), self.vectors)

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        return affine(self._summary(frames), self.vectors[states])

    def _summary(self, frames: Tensor) -> Tensor:
        for layer in (self.entry, *self.hidden):
            frames = layer_norm(affine(frames, layer).relu(), (len(layer),))
        return affine(frames, self.bottleneck)


class Hybrid(Wrapper, kind="hybrid"):
    """A weighted sum of two scores. Unlike other models, it needs its frames in order of time."""

    def __init__(
        self,
        model: AcousticModel,
        network: Network,  # of (2 context + 1) D dimensions
        context: int,  # frames that the network reads on each side
        spacing: int,  # between those
        model_weight: float,
        network_weight: float,
    ) -> None:
        super().__init__(model)
        self.network, self.context, self.spacing = network, context, spacing
        self.model_weight, self.network_weight = model_weight, network_weight

    @property
    def num_parameters(self) -> int:
        return self.model.num_parameters + self.network.num_parameters

    def forward(self, frames: Tensor) -> Tensor:
        return self._sum(self.model(frames), self.network(self._spliced(frames)))

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        own = self.model.score_states(frames, states)
        return self._sum(own, self.network.score_states(self._spliced(frames), states))

    def _spliced(self, frames: Tensor) -> Tensor:
        return splice(frames, self.context, self.spacing)

    def _sum(self, own: Tensor, corrections: Tensor) -> Tensor:
        return torch.add(self.model_weight * own, corrections, alpha=self.network_weight)
