"""Controllers and closed loops as python-control systems."""
