"""Until its importers have the new path."""

from sgmm.models.clustering import k_means, nearest

__all__ = ["k_means", "nearest"]
