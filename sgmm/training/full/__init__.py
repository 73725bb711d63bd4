"""EM for the full SGMM and for its UBM."""

from sgmm.training.full.em import FullSettings, train_full

__all__ = ["FullSettings", "train_full"]
