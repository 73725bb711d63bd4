"""Until its importers have the new path."""
