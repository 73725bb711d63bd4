"""The methods as PyTorch modules. The recipes train and store these same classes."""

from sgmm.adaptation.sva import SVA
from sgmm.features.network import LearnedFrontEnd
from sgmm.models.compact import CompactSGMM
from sgmm.models.factor_analysis import FactorAnalysis
from sgmm.models.full import FullSGMM
from sgmm.models.ubm import UBM
from sgmm.selection.gaussians import GaussianSelection

__all__ = [
    "SVA",
    "UBM",
    "CompactSGMM",
    "FactorAnalysis",
    "FullSGMM",
    "GaussianSelection",
    "LearnedFrontEnd",
]
