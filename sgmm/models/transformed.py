"""A model behind an affine map of its frames: CMLLR, or a learned feature transform."""

import torch
from torch import Tensor, nn

from sgmm.features.front_end import affine
from sgmm.models.base import AcousticModel, Change, Work, Wrapper
from sgmm.models.derived import derived
from sgmm.models.sharing import with_parts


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

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        scores = self.model.score(affine(frames, self.transform), states, lengths)
        return scores + self.log_determinant()

    def work(self, frames: Tensor, lengths: list[int] | None = None) -> Work:
        return self.model.work(affine(frames, self.transform), lengths)

    def core(self, frames: Tensor) -> tuple[AcousticModel, Tensor]:
        return self.model.core(affine(frames, self.transform))

    def behind_maps(self, change: Change) -> AcousticModel:
        return with_parts(self, model=self.model.behind_maps(change))
