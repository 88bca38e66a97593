"""One small network for whole ranges of some parameters, fitted to exact runs."""
