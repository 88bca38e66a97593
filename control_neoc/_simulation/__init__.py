"""The closed loop of a controller and any plant, for many runs at once."""
