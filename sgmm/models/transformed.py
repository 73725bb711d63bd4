"""A model behind an affine map of its frames: CMLLR, or a learned feature transform."""

import torch
from torch import Tensor, nn

from sgmm.features.front_end import affine
from sgmm.models.base import AcousticModel, Wrapper, derived


class Transformed(Wrapper, kind="transformed"):
    """Scores p(A x + b) |det A|. A projection has no determinant, and adds nothing."""

    def __init__(self, model: AcousticModel, transform: Tensor) -> None:
        super().__init__(model)
        self.transform = nn.Parameter(transform)

    @property
    def dim(self) -> int:
        return self.transform.shape[1] - 1

    @property
    def num_parameters(self) -> int:
        return self.model.num_parameters + self.transform.numel()

    @derived
    def log_determinant(self) -> Tensor:
        if self.dim != self.model.dim:
            return self.transform.new_zeros(())
        return torch.linalg.slogdet(self.transform[:, :-1]).logabsdet

    def forward(self, frames: Tensor) -> Tensor:
        return self.model(affine(frames, self.transform)) + self.log_determinant()

    def score_states(self, frames: Tensor, states: Tensor) -> Tensor:
        scores = self.model.score_states(affine(frames, self.transform), states)
        return scores + self.log_determinant()
