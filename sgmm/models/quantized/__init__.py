"""Models that hold bit-packed indices in place of floats."""
