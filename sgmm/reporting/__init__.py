"""Showing results: tables, plots and word times."""
