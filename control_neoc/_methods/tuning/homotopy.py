"""Large changes, taken in steps along the straight line in parameter space."""

from typing import Any

from ..._errors import SynthesisError
from ..._problem.laws.feedback import Feedback
from ..._problem.operating_point import OperatingPoint
from ..._types import Array, Tick
from .family import Family
from .solution import Solution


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
