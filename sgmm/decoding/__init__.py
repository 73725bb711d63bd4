"""The decoding graph, search over it, and error rates."""
