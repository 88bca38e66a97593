"""Large changes, taken in steps along the straight line in parameter space."""

from typing import Any

import numpy as np

from .._errors import SynthesisError
from .._numerics.continuation import Stalled, follow
from .._problem.regulator import Condition
from .._types import Array, Tick
from .family import Family
from .feedback import Feedback
from .solution import Solution, Unknowns, combined

_ALLOWED_CORRECTION = 0.1  # relative; a larger one might land on another branch

Node = tuple[Solution, Unknowns]


def track(start: Solution, offset: Array, tick: Tick, longest: float = 0.5) -> Solution:
    """Follow a solution through `offset` by predictor-corrector steps, or say where it ends."""
    differencing, causes = start.differencing, [""]

    def advance(node: Node, position: float, target: float) -> tuple[Node, float]:
        (solution, slope), step = node, target - position
        tick(position, "following the path")
        try:
            condition = differencing.moved(start.condition, target * offset, strict=True)
            with np.errstate(all="ignore"):
                predicted = solution.advanced(condition, slope, step)
                corrected = predicted.corrected(1e-9 if target == 1 else 1e-6)
                error = solution.relative(
                    combined(corrected.unknowns, predicted.unknowns, -1), corrected
                )
                if target == 1 and error < _ALLOWED_CORRECTION / 2:
                    return (corrected, slope), 0
                new_slope = corrected.slope(offset)
        except (SynthesisError, ValueError, ArithmeticError, np.linalg.LinAlgError) as cause:
            causes.append(f" (just beyond it, {cause})")
            return node, np.inf
        turn = solution.relative(combined(new_slope, slope, -1), corrected)
        return (corrected, new_slope), max(error, step * turn / 2) / _ALLOWED_CORRECTION

    try:
        return follow((start, start.slope(offset)), advance, longest)[0]
    except Stalled as stall:
        raise SynthesisError(
            f"the path cannot be followed past {_position(start, offset, stall.position)}: the "
            f"plant loses stabilisability there, or the solution stops being smooth{causes[-1]}. "
            "Stop short of that value, or make a new design on the far side"
        ) from None


def _position(start: Solution, offset: Array, share: float) -> str:
    """Name a point of the path, to about the accuracy with which a stall locates it."""
    parameters = start.condition.problem.parameters
    params = parameters.moved(start.condition.params, share * offset)
    return ", ".join(
        f"{name}={round(params[name], int(4 - np.log10(abs(change) * max(share, 1e-9)))) + 0:.6g}"
        for name, change in zip(parameters.varied, offset, strict=True)
        if change
    )


def destination(family: Family, params: Any) -> tuple[Condition, Array]:
    """Return the end of a path, and the offset to it."""
    params, offset = family.problem.parameters.changed(params)
    return family.problem.at(params), offset


def guard(family: Family, offset: Array, tick: Tick) -> None:
    """Raise if the LQR problem at the trim, which is cheap to follow, cannot get there."""
    if family.local and offset.any():
        track(family.local, offset, tick)


def arrive(family: Family, end: Condition, offset: Array, tick: Tick) -> Solution:
    """Return the solution at `end` that is connected to the nominal one."""
    if family.local is family.origin:
        reached = track(family.origin, offset, tick)
    else:
        guard(family, offset, tick)
        reached = track(family.origin, offset, tick, longest=1)
    return reached.trial(end, reached.unknowns)


def euler(family: Family, end: Condition, offset: Array, steps: int, tick: Tick) -> Feedback:
    """Return the paper's law: N - 1 Euler steps on the unknowns, then one NEOC step."""
    if not offset.any():
        return family.origin.law()
    solution, increment = family.origin, offset / steps
    slope = family.slope(increment)
    for k in range(1, steps):
        tick(k / steps, "taking steps")
        condition = solution.differencing.moved(family.origin.condition, k * increment)
        try:
            solution = solution.advanced(condition, slope).steadied()
            slope = solution.slope(increment)
        except SynthesisError as error:
            raise SynthesisError(
                f"step {k} of {steps} is too long: at {condition.description} {error}. "
                "Use more steps, or tol= for steps that adapt"
            ) from None
    return solution.extrapolated(end, increment, slope)


def adaptive(family: Family, end: Condition, offset: Array, tol: float, tick: Tick) -> Feedback:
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
