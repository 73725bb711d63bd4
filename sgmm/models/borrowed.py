"""States that are scored as another model's are."""

from torch import Tensor

from sgmm.models.base import AcousticModel
from sgmm.models.wrappers import Wrapper


class Borrowed(Wrapper, kind="borrowed"):
    """State s is the state `lenders[s]` of `model`."""

    lenders: Tensor

    def __init__(self, model: AcousticModel, lenders: Tensor) -> None:
        super().__init__(model)
        self.register_buffer("lenders", lenders)

    @property
    def num_states(self) -> int:
        return len(self.lenders)

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        if states is not None and len(states) < self.num_states:
            return self.model.score(frames, self.lenders[states], lengths)
        lenders = self.lenders if states is None else self.lenders[states]
        return self.model.score(frames, None, lengths)[:, lenders]
