"""The public classes and their python-control systems."""
