"""Which solutions of a game's Riccati equation are saddle points, and the least gamma with one.

Below that gamma the equation may still have a solution that stabilises both players' loop. It is
below the cost without any opponent in some direction, which no game's value can be.
"""

import math

import numpy as np

from ..._numerics.riccati import Riccati, growth, solve_riccati
from ..._problem.regulator import OperatingPoint
from ..._types import Array

_PRECISION = 1e-6  # relative, of the least gamma
_DIGITS = 5  # that are shown of it


def undisturbed_loop(riccati: Riccati, controls: int) -> Array:
    """Return A - B K, in balanced units, with only the first inputs acting."""
    problem = riccati.problem
    return riccati.balance(problem.A - problem.B[:, :controls] @ riccati.K[:controls])


def is_saddle(riccati: Riccati, controls: int) -> bool:
    """Return whether the inputs after the first `controls` maximise, and those first stabilise."""
    if np.linalg.eigvalsh(riccati.input_hessian[controls:, controls:])[-1] >= 0:
        return False
    poles = np.linalg.eigvals(undisturbed_loop(riccati, controls))
    return bool(growth(poles, riccati.problem.discrete).max() < 0)


def saddle_point(point: OperatingPoint, gamma: float, method: str) -> Riccati | None:
    found = solve_riccati(point.saddle if gamma == point.gamma else point.game_at(gamma), method)
    if not (found and found.error < 1e-4 and is_saddle(found, len(point.problem.controls))):
        return None
    if not (unopposed := solve_riccati(point.local, method)):
        return None
    own, least = (each.S * unopposed.squares for each in (found, unopposed))
    rounding = 1e-6 * np.abs(least).max() + 1e-9 * np.abs(own).max()
    return found if np.linalg.eigvalsh(own - least)[0] >= -rounding else None


def least_gamma(point: OperatingPoint, method: str) -> float:
    """Bisect upwards from the point's own gamma, which is too small. The result is rounded up."""
    low, high = point.gamma, 4 * point.gamma
    while not saddle_point(point, high, method):
        low, high = high, 4 * high
        if high > 1e30 * point.gamma:
            return math.inf
    while high - low > _PRECISION * high:
        middle = (low + high) / 2
        low, high = (low, middle) if saddle_point(point, middle, method) else (middle, high)
    unit = 10.0 ** (math.floor(math.log10(high)) + 1 - _DIGITS)
    # So near the limit the solver may fail either way, and the value that is named must work.
    named = (float(f"{(math.ceil(high / unit) + 2**k - 1) * unit:.{_DIGITS}g}") for k in range(30))
    return next((gamma for gamma in named if saddle_point(point, gamma, method)), math.inf)
