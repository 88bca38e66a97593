"""The equation at sample points, the bases, and the two projections."""
