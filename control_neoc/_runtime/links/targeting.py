"""Newton's iteration for a steady state, at a bounded cost. Each run is a column."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array

ITERATIONS = 24
CONVERGED = 1e-9  # the size of a step after which the next would be rounding
SHORT = 1e-4  # of its range: a set point that is missed by more is out of reach


class Target(NamedTuple):
    """What one step towards the trim gives, end to end. The last three are of where it began."""

    x: Array
    u: Array
    size: Array  # of the step, relative
    shortfall: Array  # the most by which a set point is missed, as a share of its range
    held: Array  # the value of each output that has a set point
    drift: Array
    resting: Array  # the limited quantities

    @classmethod
    def of(cls, rows: Array, n: int, inputs: int, held: int) -> "Target":
        return cls(*np.split(rows, np.cumsum([n, inputs, 1, 1, held, n])))


def iterated(step: Callable[[Array], Array], guess: Array) -> Array:
    """Return the last finite results of `step`: the next point, the step's size, and more.

    Where a step leaves the model's domain, half of it is taken back.
    """
    point, before, size, kept = guess, guess, len(guess), None
    done = np.zeros(guess.shape[1], bool)
    for _ in range(ITERATIONS):
        rows = step(point)
        good = np.isfinite(rows.sum(axis=0)) & ~done
        kept = rows if kept is None else np.where(good, rows, kept)
        done |= good & (rows[size] < CONVERGED)
        if done.all():
            break
        point, before = (
            np.where(good, rows[:size], (point + before) / 2),
            np.where(good, point, before),
        )
    assert kept is not None
    return kept
