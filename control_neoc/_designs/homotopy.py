"""Large changes, taken in steps along the straight line in parameter space."""

from typing import Any

import numpy as np

from .._errors import SynthesisError
from .._numerics.continuation import Stalled, follow
from .._problem.regulator import Condition
from .._types import Array, Tick
from .family import Family
from .feedback import Feedback
from .solution import Parts, Solution, combined

_ALLOWED_CORRECTION = 0.1  # relative; a larger one might land on another branch

Node = tuple[Solution, Parts]


def track(start: Solution, offset: Array, tick: Tick, longest: float = 0.5) -> Solution:
    """Follow a solution through `offset` by predictor-corrector steps, or say where it ends."""
    stencils, causes = start.stencils, [""]

    def advance(node: Node, position: float, target: float) -> tuple[Node, float]:
        (solution, slope), step = node, target - position
        tick(position, "following the path")
        try:
            condition = stencils.moved(start.condition, target * offset, strict=True)
            with np.errstate(all="ignore"):
                predicted = solution.advanced(condition, slope, step)
                corrected = predicted.corrected(1e-6)
                new_slope = corrected.slope(offset)
        except (SynthesisError, ValueError, ArithmeticError, np.linalg.LinAlgError) as error:
            causes.append(f" (just beyond it, {error})")
            return node, np.inf
        changes = combined(corrected.parts, predicted.parts, -1), combined(new_slope, slope, -1)
        correction, turn = (solution.relative(change, corrected) for change in changes)
        return (corrected, new_slope), max(correction, step * turn / 2) / _ALLOWED_CORRECTION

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


def destination(
    family: Family, params: Any, tick: Tick, guard: bool = True
) -> tuple[Condition, Array]:
    """Return the end of a path and the offset to it. To `guard` is to follow LQR there first."""
    params, offset = family.problem.parameters.changed(params)
    condition = family.problem.at(params)
    if guard and family.local and offset.any():
        track(family.local, offset, tick)
    return condition, offset


def euler(family: Family, end: Condition, offset: Array, steps: int, tick: Tick) -> Feedback:
    """Return the paper's law: N - 1 Euler steps on the unknowns, then one NEOC step."""
    if not offset.any():
        return family.origin.law()
    solution, increment = family.origin, offset / steps
    slope = family.slope(increment)
    for k in range(1, steps):
        tick(k / steps, "taking steps")
        condition = solution.stencils.moved(family.origin.condition, k * increment)
        try:
            solution = solution.advanced(condition, slope).steadied()
            slope = solution.slope(increment)
        except SynthesisError as error:
            raise SynthesisError(
                f"step {k} of {steps} is too long: at {condition.description} {error}. "
                "Use more steps, or tol= for steps that adapt"
            ) from None
    return solution.extrapolated(end, increment, slope)


def adaptive(family: Family, params: Any, tol: float, tick: Tick) -> Feedback:
    """Return a law within `tol` of the solution at the end of the path."""
    end, offset = destination(family, params, tick, guard=family.local is not family.origin)
    if not offset.any():
        return family.origin.law()
    reached = track(family.origin, offset, tick)
    solution = reached.trial(end, reached.parts)
    for _ in range(6):
        previous, solution = solution, solution.corrected(1e-10)
        gap = solution.distance(solution.law(), previous.law())
        if gap < tol / 2:
            return solution.law()
    raise SynthesisError(
        f"tol={tol:g} is below the rounding error of this design, about {gap:.0e}; use a larger tol"
    )
