method: none  # Every Gaussian is scored.
