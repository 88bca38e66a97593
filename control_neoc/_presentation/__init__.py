"""Layer 4: the public classes, python-control systems, reports and plots."""
