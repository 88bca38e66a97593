"""The ways to find a law, and what they share: its checks, and its change with parameters."""
