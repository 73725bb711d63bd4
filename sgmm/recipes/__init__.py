"""Stages and their cache; the only package that knows Hydra and TensorBoard."""
