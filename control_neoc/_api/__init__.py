"""The public classes, their reports and their plots."""
