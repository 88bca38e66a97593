"""A plant's parameters, fitted to logs."""
