"""Functions that are fitted to data: networks and Chebyshev series."""
