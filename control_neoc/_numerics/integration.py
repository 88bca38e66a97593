"""Many runs at once through given times. Each has its own steps, and is lost on its own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._types import Array
from .steppers import AdaptiveMethod, linearly_implicit, within_step

ESCAPED = 1e6  # times a state's size
_MOST_ATTEMPTS = 2000  # between two times; a run that needs more is lost
_OF_CHANGE = 1e-5  # the error that is allowed beyond the tolerance, as a share of a step's move
_SHARES = np.linspace(0, 1, 5)[:, None, None]  # of each step, at which it is visited
_SIMPSON = np.array([[1], [4], [2], [4], [1]]) / 12

RunRate = Callable[[Array, Array, Array, Array], Array]
"""For each column: its time, its state, its run, and its interval between the times -> the rate."""

Visitor = Callable[[Array, Array, Array, Array], None]
"""Takes the times, states and runs of some points, and their weights in an integral over time."""


def integrate_through(
    rate: RunRate,
    start: Array,
    times: Array,
    scale: Array,
    tolerance: float,
    visit: Visitor | None = None,
    stiff: bool = False,
    escape: float = ESCAPED,
) -> Array:
    """Return the states at `times`, as (rows, times, runs). They are NaN once a run is lost.

    The rate may jump at those times. `tolerance` is the error of a step, as a share of `scale`,
    and `escape` is the multiple of it by which a run may move from one time to the next.
    """
    count, scale = start.shape[1], scale[:, None]
    states = np.full((len(start), len(times), count), np.nan)
    states[:, 0] = start
    scaled = np.vstack([start / scale, np.full(count, times[0])])  # the last row is the time
    interval, attempts = np.zeros((2, count), int)
    step = np.full(count, times[1] - times[0])
    method = AdaptiveMethod(partial(linearly_implicit, least=1), stiff)

    def scaled_rate(y: Array) -> Array:
        runs = np.resize(active, y.shape[1])  # a Jacobian takes several columns for each run
        rates = rate(y[-1], scale * y[:-1], runs, interval[runs])
        return np.concatenate([rates / scale, np.ones_like(y[-1:])])

    active = np.flatnonzero(np.isfinite(start).all(axis=0))
    with np.errstate(all="ignore"):
        while active.size:
            old = scaled[:, active]
            slope, left = scaled_rate(old), times[interval[active] + 1] - old[-1]
            h = np.where(1.01 * step[active] < left, step[active], left)
            new, new_slope, errors = method.attempt(scaled_rate, old, slope, h)
            ratio = (errors / (tolerance + _OF_CHANGE * np.abs(new - old)))[:-1].max(axis=0)
            ratio[~np.isfinite(ratio + new_slope.sum(axis=0))] = np.inf
            step[active], accepted = method.next_length(h, ratio), ratio <= 1
            scaled[:, active[accepted]] = new[:, accepted]
            if visit and accepted.any():
                chord, first, last = np.array([new - old, h * slope, h * new_slope])[..., accepted]
                points = np.hstack(
                    list(old[:, accepted] + within_step(chord, first, last, _SHARES))
                )
                runs = np.tile(active[accepted], len(_SHARES))
                visit(points[-1], scale * points[:-1], runs, (_SIMPSON * h[accepted]).ravel())

            attempts[active] += 1
            moves = scaled[:-1, active] - states[:, interval[active], active] / scale
            going = (np.abs(moves).max(axis=0) < escape) & (attempts[active] < _MOST_ATTEMPTS)
            going &= np.isfinite(slope).all(axis=0) & (old[-1] + step[active] > old[-1])
            arrived = active[going & accepted & (h == left)]
            interval[arrived] += 1
            attempts[arrived] = 0
            states[:, interval[arrived], arrived] = scale * scaled[:-1, arrived]
            active = active[going & (interval[active] < len(times) - 1)]
    return states
