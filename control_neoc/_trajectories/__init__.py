"""Optimal runs and their sensitivities: many at once for learning, or one accurately."""
