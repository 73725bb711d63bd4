"""Fitting a trained model to a device: integration and quantization."""
