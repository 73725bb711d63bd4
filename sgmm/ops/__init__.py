"""Tensor functions: each in plain torch, and the one place that picks a faster form."""
