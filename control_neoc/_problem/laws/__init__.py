"""A law about an operating point, and its controllers."""
