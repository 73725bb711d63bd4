"""Showing results: tables, plots and word times. Nothing here imports torch."""
