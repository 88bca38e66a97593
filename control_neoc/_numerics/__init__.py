"""Layer 2: algorithms on arrays, with no knowledge of I/O systems."""
