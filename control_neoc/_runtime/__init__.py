"""The running controller, and the python-control systems that are made of it."""
