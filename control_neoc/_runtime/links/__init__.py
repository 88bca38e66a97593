"""The arithmetic of each link of a controller."""
