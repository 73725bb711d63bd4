"""Modules that score frames."""
