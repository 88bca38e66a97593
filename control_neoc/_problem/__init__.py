"""Layer 1: the user's plant, cost, parameters and trim, checked once."""
