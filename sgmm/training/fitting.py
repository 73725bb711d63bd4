"""Until its importers have the new path."""

from sgmm.selection.fitting import fit_selectors

__all__ = ["fit_selectors"]
