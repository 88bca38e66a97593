"""What the two nonlinear methods share."""
