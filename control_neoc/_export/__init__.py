"""Portable laws: their arithmetic, their file and their C."""
