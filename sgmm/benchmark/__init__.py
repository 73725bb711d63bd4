"""`sgmm benchmark`: each kernel's error, speed and traffic, on made-up input."""
