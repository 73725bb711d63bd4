"""Until its importers have the new path."""

from sgmm.models.full_update import HALVINGS, average_gram

__all__ = ["HALVINGS", "average_gram"]
