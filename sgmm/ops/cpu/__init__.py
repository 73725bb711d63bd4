"""The faster forms for a CPU: numba kernels, and the vector type that they use."""
