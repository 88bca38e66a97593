"""Results that print and plot."""
