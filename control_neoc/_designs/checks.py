"""The checks by simulation that a nonlinear law passes before the user sees it."""

import numpy as np

from .._errors import SynthesisError, assignments, warn
from .._numerics.simulation import Runs
from .._problem.regulator import Condition
from .feedback import Feedback
from .loop import Loop
from .trials import Testbed, Trial


def check_nominal(law: Feedback, testbed: Testbed, trial: Trial) -> int:
    """Run the nominal law on the plant itself, and return how many test states fail."""
    loop = Loop(law, testbed.condition.params)
    runs = loop.run(testbed.condition, testbed.starts)
    _warn_of_clipping(loop, runs, testbed, trial)
    if not runs.settled.any():
        raise SynthesisError(
            "no law was found that brings any test state of the domain home; shrink the domain, "
            "widen any input limits, or leave basis and projection at their defaults"
        )
    warn_of_failures(runs, testbed.condition, "the law")
    return int((~runs.settled).sum())


def _warn_of_clipping(loop: Loop, runs: Runs, testbed: Testbed, trial: Trial) -> None:
    """Compare the plant with its control-affine model wherever the runs went."""
    problem, nominal, starts = testbed.problem, testbed.condition, testbed.starts
    visited = runs.states[::3, :-1, runs.settled].transpose(1, 0, 2).reshape(len(starts), -1)
    z = np.hstack([starts, visited])
    with np.errstate(all="ignore"):
        actual, modelled = loop.rate(nominal, z)[:-1], testbed.rate(trial.policy, z)[:-1]
        departure = np.nan_to_num(np.abs(actual - modelled).max(axis=0))
    if departure.max() > 2e-3 * np.median(np.abs(modelled[:, : starts.shape[1]]).max(axis=0)):
        x = nominal.x + problem.scale * z[:, departure.argmax()]
        warn(
            f"the law asks for {assignments(problem.plant.inputs, loop.feedback(x))} at "
            f"{assignments(problem.states, x)}, which the plant clips or does not answer "
            "linearly; give its limits as input_limits, or shrink the domain"
        )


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
