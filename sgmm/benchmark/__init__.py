"""`sgmm benchmark`: each kernel's error and speed, on made-up input."""
