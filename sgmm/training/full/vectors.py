"""Until its importers have the new path."""

from sgmm.models.full_vectors import VectorObjective, times

__all__ = ["VectorObjective", "times"]
