"""The plant, cost, limits, time base and trim of one problem, checked once."""
