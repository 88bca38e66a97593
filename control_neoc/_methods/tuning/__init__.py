"""What holds for any solution: the Taylor step, homotopy, bounds and schedules."""
