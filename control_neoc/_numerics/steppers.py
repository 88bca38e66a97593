"""Single steps of y' = rate(y), for many runs at once. Each run is a column."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import RK45

from .._types import Array

Rate = Callable[[Array], Array]

# ROS34PW2 (Rang and Angermann) is of order 3 with any matrix in place of the Jacobian, so runs
# can share one. In the stages U = GAMMA k, (I - h gamma J) U_i = gamma (h f(y + A U) + C U).
_GAMMA = 0.435866521508459
_ALPHA = np.array([
    [0, 0, 0, 0],
    [0.87173304301691801, 0, 0, 0],
    [0.84457060015369423, -0.11299064236484185, 0, 0],
    [0, 0, 1, 0],
])  # fmt: skip
_UNDO = np.linalg.inv([
    [_GAMMA, 0, 0, 0],
    [-0.87173304301691801, _GAMMA, 0, 0],
    [-0.90338057013044082, 0.054180672388095326, _GAMMA, 0],
    [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA],
])  # fmt: skip
_WEIGHTS = np.array([0.24212380706095346, -1.2232505839045147, 1.545260255335102, _GAMMA])
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, _GAMMA / 2])
_BULGE = np.array([1, 0, 0, -1]) / (8 * (1 - _GAMMA))  # from the chord to the midpoint
_A, _C = _ALPHA @ _UNDO, np.eye(4) / _GAMMA - _UNDO
_RESULTS = np.array([_WEIGHTS / 2 + _BULGE, _WEIGHTS, _WEIGHTS - _EMBEDDED]) @ _UNDO

# A Runge-Kutta step times the plant's fastest pole: where an error matters, as it does at a limit;
# where it need only be small; and the most that keeps a step stable.
ACCURATE, COARSE, STABLE = 0.35, 1.2, 2.4
_EXPLICIT_REACH = 1.5  # of h |pole|; RK4 is stable to 2.8, and the poles move off the trim
_STIFF_STEPS = 40  # limited by stability, not accuracy, before the method changes
_OVERESTIMATE = 5  # of the implicit method's error, whose estimate is of a lower order


def dormand_prince(rate: Rate, y: Array, slope: Array, h: Array) -> tuple[Array, ...]:
    """Take one explicit step of order 5.

    Return the state, its rate, the error, and whether stability is what limits the step.
    """
    stages = np.empty((7, *y.shape))
    flat = stages.reshape(7, -1)
    stages[0], new = slope, y
    for s in range(1, 7):
        row = RK45.A[s, :s] if s < 6 else RK45.B
        previous, new = new, y + h * (row @ flat[:s]).reshape(y.shape)
        stages[s] = rate(new)
    # The last two stages are at the same time, so they show the fastest mode.
    pull, apart = (np.abs(d[:-1]).max(axis=0) for d in (stages[6] - stages[5], new - previous))
    return new, stages[6], h * (RK45.E @ flat).reshape(y.shape), h * pull > 2.5 * apart


def classical_step(rate: Rate, y: Array, h: Any) -> tuple[Array, Array]:
    """Return the state after h / 2 and after h, by Runge and Kutta's method."""
    k1 = rate(y)
    k2 = rate(y + h / 2 * k1)
    k2 += (k3 := rate(y + h / 2 * k2))
    k4 = rate(y + h * k3)
    return y + h / 24 * (5 * k1 + 4 * k2 - k4), y + h / 6 * (k1 + 2 * k2 + k4)


def substeps_for(pace: Any, reach: Any = ACCURATE) -> Any:
    """Return into how many classical steps to cut an interval. `pace` is that times the poles'."""
    return np.maximum(np.ceil(np.divide(pace, reach) - 1e-6), 1).astype(int)


def timed_step(update: Callable[..., Array], x: Array, u: Array, given: Array, h: Array) -> Array:
    """Return the end of a `classical_step` of ``update(x, u, given)``; given[0] is the time."""

    def rate(both: Array) -> Array:
        rates = update(both[:-1], u, np.concatenate([both[-1:], given[1:]]))
        return np.concatenate([rates, 1 + 0 * both[-1:]])

    return classical_step(rate, np.concatenate([x, given[:1]]), h)[1][:-1]


def _rosenbrock(rate: Rate, y: Array, slope: Array, h: Any, solve: Rate) -> Array:
    """Return the change to the midpoint, that to the end, and the error of the latter."""
    stages = np.empty((4, *y.shape))
    rows = stages.reshape(4, -1)
    stages[0] = solve(_GAMMA * h * slope)
    for i in range(1, 4):
        ahead, carried = (np.array([_A[i, :i], _C[i, :i]]) @ rows[:i]).reshape(2, *y.shape)
        stages[i] = solve(_GAMMA * (h * rate(y + ahead) + carried))
    return (_RESULTS @ rows).reshape(3, *y.shape)


def linearly_implicit(
    rate: Rate, y: Array, slope: Array, h: Array, least: float = 0
) -> tuple[Array, Array]:
    """Return the state after a step on each run's own Jacobian, and its error.

    The Jacobian is by differences, as if the state's size were at least `least`.
    """
    size, count = y.shape
    nudge = 1e-6 * np.abs(y[:-1]).max(axis=0, initial=least)
    nudged = y[:, None] + np.eye(size, size - 1)[:, :, None] * nudge
    changes = rate(nudged.reshape(size, -1)).reshape(size, size - 1, count) - slope[:, None]
    jacobian = np.zeros((count, size, size))
    # The method has its order with any matrix, so an undefined entry may be left out.
    slopes = np.nan_to_num(changes[:-1] / nudge, posinf=0, neginf=0)
    jacobian[:, :-1, :-1] = slopes.transpose(2, 0, 1)
    try:
        inverse = np.linalg.inv(np.eye(size) - (_GAMMA * h)[:, None, None] * jacobian)
    except np.linalg.LinAlgError:
        return y, np.full_like(y, np.inf)
    _, change, error = _rosenbrock(rate, y, slope, h, partial(np.einsum, "kij,jk->ik", inverse))
    return y + change, error


class Stepper:
    """Steps of given lengths for a system whose stiffness is that of the matrix A.

    Rows of y beyond those of A are integrals, on which nothing depends.
    """

    def __init__(self, A: Array, poles: Array) -> None:
        self.A, self.poles = A, poles
        self._fastest = np.abs(self.poles).max()
        self._inverses: dict[int, Array] = {}

    def _solve(self, level: int, right: Array) -> Array:
        """Apply (I - h gamma A)^-1 for h = 2**(level / 2); that is A, rescaled, for any other h."""
        n = len(self.A)
        if level not in self._inverses:
            self._inverses[level] = np.linalg.inv(np.eye(n) - _GAMMA * 2 ** (level / 2) * self.A)
        right[:n] = self._inverses[level] @ right[:n]
        return right

    def __call__(self, rate: Rate, y: Array, h: float, substeps: int = 1) -> tuple[Array, Array]:
        """Return the state after h / 2 and after h, reached in one step or an even number."""
        if substeps == 1:
            return self._step(rate, y, h)
        middle = y
        for part in range(substeps):
            middle, y = y if 2 * part == substeps else middle, self._step(rate, y, h / substeps)[1]
        return middle, y

    def is_explicit(self, h: float) -> bool:
        return bool(h * self._fastest <= _EXPLICIT_REACH)

    def _step(self, rate: Rate, y: Array, h: float) -> tuple[Array, Array]:
        if self.is_explicit(h):
            return classical_step(rate, y, h)
        solve = partial(self._solve, round(2 * math.log2(h)))
        middle, end, _ = y + _rosenbrock(rate, y, rate(y), h, solve)
        return middle, end

    def attempt(self, rate: Rate, y: Array, slope: Array, h: Array) -> tuple[Array, Array]:
        """As `linearly_implicit`, for runs that share A."""
        levels = np.round(2 * np.log2(h)).astype(int)
        groups = [(int(level), levels == level) for level in np.unique(levels)]

        def solve(right: Array) -> Array:
            for level, members in groups:
                right[:, members] = self._solve(level, right[:, members])
            return right

        _, change, error = _rosenbrock(rate, y, slope, h, solve)
        return y + change, error


class AdaptiveMethod:
    """Dormand and Prince's method, which gives way to an implicit one if the runs are stiff."""

    def __init__(self, implicit_step: Callable[..., tuple[Array, Array]], stiff: bool) -> None:
        self._implicit_step = implicit_step
        self._implicit = stiff
        self._stiff_steps = 0

    def attempt(self, rate: Rate, y: Array, slope: Array, h: Array) -> tuple[Array, Array, Array]:
        """Return the state after a step, its rate, and the size of its error."""
        self._implicit |= self._stiff_steps >= _STIFF_STEPS
        if self._implicit:
            new, error = self._implicit_step(rate, y, slope, h)
            return new, rate(new), np.abs(error) / _OVERESTIMATE
        new, new_slope, error, limited = dormand_prince(rate, y, slope, h)
        if limited.mean() > 0.5:
            self._stiff_steps += 1
        return new, new_slope, np.abs(error)

    def next_length(self, h: Array, ratio: Array) -> Array:
        """Return the step to try after one whose error was `ratio` times what is allowed."""
        factor = 0.85 * ratio ** (-1 / 3 if self._implicit else -0.2)
        return h * np.minimum(np.maximum(factor, 0.2), 5)


def within_step(chord: Array, first: Array, last: Array, shares: Array) -> Array:
    """Return the moves from a step's start at some `shares` of it, by Hermite's cubic.

    `chord` is the whole move. `first` and `last` are the rates at the ends, times its length.
    """
    early, late = first - chord, last - chord
    moves = shares * chord + shares * (1 - shares) * ((1 - shares) * early - shares * late)
    # Across a kink the cubic bulges, but a peak is never beyond where the tangents meet.
    with np.errstate(all="ignore"):
        meeting = (early + chord) * np.where(late != early, late / (late - early), 0).clip(0, 1)
    ends = np.array([0 * meeting, chord, meeting])
    return moves.clip(ends.min(axis=0), ends.max(axis=0))
