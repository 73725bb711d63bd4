"""Until its importers have the new path."""

from sgmm.models.covariances import inverse, solve_definite, with_ridge

__all__ = ["inverse", "solve_definite", "with_ridge"]
