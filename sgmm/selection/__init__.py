"""Gaussian selection: scoring only the Gaussians that matter for a frame."""
