"""Least squares in some parameters and a start for each record, with work in proportion to those.

This is the Levenberg-Marquardt method. Each record's start is eliminated from each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._types import Array

_MOST_EVALUATIONS = 100
_FACTOR = 3  # the most by which a parameter grows or shrinks in a step
_SMALL = 0.02  # of its first guess: a parameter may change its sign only from within this


class Minimum(NamedTuple):
    values: Array
    starts: Array
    residuals: list[Array]
    converged: bool


def minimised(
    residuals_at: Callable[[Array, Array], list[Array]],
    slopes: Callable[[], list[Array]],
    first: tuple[Array, Array],
    bounds: Array,
    guesses: Array,
    tolerance: float,
) -> Minimum:
    """`slopes` are those of the latest residuals: by the values, and then by any start.

    A step that would lower the squares by less than this share, the `tolerance`, is the last.
    """
    (values, starts), damping = first, 1e-4
    residuals = residuals_at(values, starts)
    cost, factors = _squares(residuals), None
    for _ in range(_MOST_EVALUATIONS):
        if factors is None:
            pairs = zip(slopes(), residuals, strict=True)
            parts = [np.column_stack([np.roll(J, -len(values), axis=1), r]) for J, r in pairs]
            if not all(np.isfinite(part).all() for part in parts):
                break
            factors = [np.asarray(np.linalg.qr(part, "r")) for part in parts]
        move, shifts, gain = _step(factors, damping, _reach(values, guesses, bounds))
        trial = (values + move).clip(*bounds), starts + shifts if shifts.size else starts
        found = residuals_at(*trial)
        gained, last = cost - _squares(found), gain <= tolerance * cost
        if gained > 0:
            (values, starts), residuals, cost, factors = trial, found, cost - gained, None
        if last and (damping <= 1e-4 or not gained > 0):
            return Minimum(values, starts, residuals, True)
        damping = max(damping / 10, 1e-14) if gained > gain / 4 else max(damping * 5, 1e-6)
    return Minimum(values, starts, residuals, False)


def _squares(residuals: list[Array]) -> float:
    return float(sum(each @ each for each in residuals))


def _reach(values: Array, guesses: Array, bounds: Array) -> Array:
    """Return the moves that are allowed. A time constant must not leap over its pole at zero."""
    sizes = np.where(guesses, np.maximum(np.abs(values), _SMALL * np.abs(guesses)), np.inf)
    outwards = (_FACTOR - 1) * sizes
    inwards = np.where(np.abs(values) < sizes, outwards, (1 - 1 / _FACTOR) * sizes)
    moves = np.where(values > 0, [-inwards, outwards], [-outwards, inwards])
    return moves.clip(*(bounds - values))


def _step(factors: list[Array], damping: float, reach: Array) -> tuple[Array, Array, float]:
    """Return the moves of the values and of the starts, and what they should gain.

    Each factor's columns are by a start, by the values, and then the residuals.
    """
    count = reach.shape[1]
    n = factors[0].shape[1] - count - 1
    sizes = np.linalg.norm(np.vstack(factors)[:, n:-1], axis=0)
    sizes, reduced = np.where(sizes > 0, sizes, 1), []
    for factor in factors:
        own = np.linalg.norm(factor[:, :n], axis=0)
        damped = np.sqrt(damping) * np.eye(n, n + count + 1) * np.where(own > 0, own, 1)[:, None]
        reduced.append(np.asarray(np.linalg.qr(np.vstack([factor, damped]), "r")))
    rest = np.vstack([each[n:, n:] for each in reduced])
    matrix = np.vstack([rest[:, :-1] / sizes, np.sqrt(damping) * np.eye(count)])
    wanted = np.pad(-rest[:, -1], (0, count))
    move = lsq_linear(matrix, wanted, tuple(reach * sizes), "bvls").x / sizes
    shifts = [np.linalg.solve(R[:n, :n], -R[:n, n:] @ np.append(move, 1)) for R in reduced]
    after = [R @ np.r_[shift, move, 1] for R, shift in zip(factors, shifts, strict=True)]
    return move, np.array(shifts), _squares([R[:, -1] for R in factors]) - _squares(after)
