"""Until its importers have the new path."""

from sgmm.models.gmm import Schedule, grow, single_gaussians

__all__ = ["Schedule", "grow", "single_gaussians"]
