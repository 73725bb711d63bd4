"""Discriminative training by gradient descent."""
