"""Statistics, the updates made from them, and gradient training."""
