"""Set points: which signals are held, where disturbances enter, and the trim that follows."""
