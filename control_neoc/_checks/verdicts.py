"""The checks by simulation that a nonlinear law passes before the user sees it."""

import numpy as np

from .._errors import assignments, warn
from .._numerics.simulation import Runs
from .._problem.regulator import Condition


def warn_of_failures(runs: Runs, condition: Condition, what: str) -> None:
    """Say from which part of the domain `runs` do not settle, if any."""
    if runs.settled.all():
        return
    problem, failing = condition.problem, runs.starts[:, ~runs.settled]
    nearest = np.abs(failing).max(axis=0).argmin()
    x = condition.x[:, None] + problem.scale[:, None] * failing
    ranges = zip(problem.states, x.min(axis=1), x.max(axis=1), strict=True)
    warn(
        f"{what} does not bring part of the domain home: {failing.shape[1]} of "
        f"{len(runs.settled)} test states do not settle, with "
        + ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in ranges)
        + f". The nearest is {assignments(problem.states, x[:, nearest])}, "
        f"{np.abs(failing[:, nearest]).max():.0%} of the way to the edge. Shrink the domain, "
        "or see law.verify() for the states"
    )
