"""Large changes: steps along a straight line in parameter space, and how long one may be.

That follows from the paper's Theorem 4.3 and its corollary. M(t) is the largest second derivative
of the optimal law at nominal + t * direction, and is sampled on the path.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..._errors import SynthesisError, warn
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._types import Array, Tick, no_tick
from .family import Family
from .parameter_steps import RELATIVE_STEP
from .solution import Solution

_MARGIN = 0.98  # the share of the tolerance that is used, since sampling can miss a peak
_JUMPS = (
    "the optimal law is discontinuous where two routes cost the same, and has no derivative there: "
    "a change moves the jump, and the input error beside it is as large as the jump"
)


def destination(family: Family, params: Any) -> tuple[OperatingPoint, Array]:
    """Return the end of a path, and the offset to it."""
    params, offset = family.problem.parameters.changed(params)
    family.origin.differencing.warn_if_inert(params)
    return family.problem.at(params), offset


def require_path(family: Family, offset: Array, tick: Tick) -> None:
    """Raise if the LQR problem at the trim, which is cheap to follow, cannot get there."""
    if family.local and offset.any():
        family.local.followed(offset, tick)


def arrive(family: Family, end: OperatingPoint, offset: Array, tick: Tick) -> Solution:
    """Return the solution at `end` that is connected to the nominal one."""
    if family.local is not family.origin:
        require_path(family, offset, tick)
    reached = family.origin.followed(offset, tick)
    return reached.trial(end, reached.unknowns)


def euler(family: Family, end: OperatingPoint, offset: Array, steps: int, tick: Tick) -> Feedback:
    """Return the paper's law: N - 1 Euler steps on the unknowns, then one NEOC step."""
    if not offset.any():
        return family.origin.law()
    solution, increment = family.origin, offset / steps
    slope = family.slope(increment)
    if steps > 1:
        solution = solution.walked(increment, steps - 1, slope, tick)
        slope = solution.slope(increment)
    return solution.extrapolated(end, increment, slope)


def adaptive(
    family: Family, end: OperatingPoint, offset: Array, tol: float, tick: Tick
) -> Feedback:
    """Return a law within `tol` of the solution at the end of the path."""
    if not offset.any():
        return family.origin.law()
    solution = arrive(family, end, offset, tick)
    for _ in range(6):
        previous, solution = solution, solution.corrected(1e-10)
        gap = solution.distance(solution.law(), previous.law())
        if gap < tol / 2:
            return solution.law()
    raise SynthesisError(
        f"tol={tol:g} is below the rounding error of this design, about {gap:.0e}; use a larger tol"
    )


class _Profile:
    """M at points along a ray, each reached from the last by continuation."""

    def __init__(self, family: Family, direction: Array) -> None:
        self.direction = direction
        self.latest: Solution = family.origin
        self.positions, self.curvatures = [0.0], [family.origin.curvature(direction)]

    def extend(self, step: float, negligible: float) -> float:
        """Add a point at most `step` further on, close enough that M changes little."""
        for attempt in range(5):
            solution = self.latest.followed(step * self.direction, no_tick)
            curvature = solution.curvature(self.direction)
            jump = abs(curvature - self.curvatures[-1])
            if jump < 0.5 * max(self.curvatures) or jump * step**2 < negligible or attempt == 4:
                break
            step /= 2
        self.latest = solution
        self.positions.append(self.positions[-1] + step)
        self.curvatures.append(curvature)
        return step

    def error_bound(self, s: float) -> float:
        """Return M s^2 / 2, or where M falls so fast that this is loose, a padded remainder."""
        t = np.linspace(0, s, 400)
        M = np.interp(t, self.positions, self.curvatures)
        return float(min(M.max() * s**2 / 2, 1.5 * np.trapezoid((s - t) * M, t)))


def max_perturbation(family: Family, tol: float, direction: Array, tick: Tick) -> float:
    if family.jumps:
        warn(f"{_JUMPS}, so no change is too small to exceed tol. See compare() for the cost")
        return 0.0
    origin, allowed = family.origin, _MARGIN * tol
    profile = _Profile(family, direction)
    natural = origin.differencing.step(origin.point, direction) / RELATIVE_STEP
    guess = math.sqrt(2 * tol / profile.curvatures[0]) if profile.curvatures[0] else math.inf
    step = min(guess / 2.5, natural / 4)
    while (bound := profile.error_bound(profile.positions[-1])) < allowed:
        tick(math.sqrt(bound / allowed), "sampling the path")
        reached = profile.positions[-1]
        if reached > 1e4 * natural:
            return reached if bound else math.inf
        try:
            step = profile.extend(step, 0.01 * tol)
            step = max(step, profile.positions[-1] / 3) * (2 if bound < 0.05 * tol else 1)
        except SynthesisError as cause:
            step /= 4
            if step < 1e-3 * reached + 1e-9 * natural:
                warn(f"the error is still below tol where the path ends, since {cause}")
                return reached
    size = brentq(lambda s: profile.error_bound(s) - allowed, *profile.positions[-2:], xtol=1e-300)
    # The samples of M can miss a peak, but the error itself can be measured.
    for _ in range(8):
        exact = origin.followed(size * direction, no_tick).corrected(1e-10)
        law = origin.extrapolated(exact.point, size * direction, family.slope(size * direction))
        if (error := exact.distance(law, exact.law())) <= tol:
            return float(size)
        size *= 0.95 * math.sqrt(tol / error)
    raise SynthesisError(
        f"tol={tol:g} is below the rounding error of this design; use a larger tol"
    )


def steps_needed(family: Family, params: Any, tol: float, tick: Tick) -> int:
    end, offset = destination(family, params)
    if family.jumps and offset.any():
        raise SynthesisError(f"{_JUMPS}, so no number of steps bounds it. Use recalculate()")
    require_path(family, offset, tick)
    if not offset.any():
        return 1
    profile, step = _Profile(family, offset), 0.25
    while (left := 1 - profile.positions[-1]) > 1e-9:
        tick(1 - left, "sampling the path")
        step = min(2 * profile.extend(min(step, left), 1e-3 * tol), 0.25)
    steps = max(1, math.ceil(max(profile.curvatures) / (2 * _MARGIN * tol)))
    # The corollary ignores how later steps amplify earlier errors; a short run measures that.
    exact, pilot = profile.latest.corrected(1e-10), min(steps, 16)
    for _ in range(12):
        try:
            error = exact.distance(euler(family, end, offset, pilot, no_tick), exact.law())
        except SynthesisError:
            pilot *= 2
            continue
        if error <= tol and pilot >= steps:
            return pilot
        steps = max(steps, math.ceil(1.25 * pilot * error / tol))
        if steps > max(4 * pilot, 32):
            return steps
        pilot = steps
    raise SynthesisError("equal steps do not converge on this path; use homotopy(params, tol=tol)")
