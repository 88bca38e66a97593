"""The linear-quadratic regulator at the trim, from which both nonlinear methods start."""
