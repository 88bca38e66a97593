"""The online method's solver, which takes Newton steps on a plan at each sample."""
