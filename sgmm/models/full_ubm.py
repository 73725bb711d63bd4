"""The full-covariance UBM as an SGMM holds it, and as files hold it."""

from torch import Tensor

from sgmm.models.base import AcousticModel
from sgmm.models.ubm import UBM
from sgmm.ops.triangles import pack


class FullUBM(UBM, AcousticModel, kind="full_ubm"):
    """A UBM as a fixed model of one state, so its scores are [..., 1].

    It holds buffers: no gradient passes a selection, and no size counts it.
    """

    def __init__(
        self,
        log_weights: Tensor,  # [I]
        means: Tensor,  # [I, D]
        precision_factors: Tensor,  # [I, D (D + 1) / 2]
    ) -> None:
        AcousticModel.__init__(self)
        self.covariance = "full"
        self.register_buffer("log_weights", log_weights)
        self.register_buffer("means", means)
        self.register_buffer("precision_factors", precision_factors)

    @classmethod
    def copy_of(cls, ubm: UBM) -> "FullUBM":
        values = ubm.log_weights, ubm.means, pack(ubm.whitening().mT).to(ubm.means.dtype)
        return cls(*(value.detach().clone() for value in values))

    @property
    def num_states(self) -> int:
        return 1

    def forward(self, frames: Tensor) -> Tensor:
        return super().forward(frames)[..., None]
