"""The model's look ahead: where the limited quantities go if an input is given and held."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.steppers import classical_step
from .._types import Array
from .memory import Memory

Measure = Callable[[Array, Array], Array]
"""The plant's states and controlled inputs, by columns -> some function of them."""

Step = Callable[[Array, Array, float], Array]
"""The same, and a length of time -> the states then."""


class Foresight(NamedTuple):
    """Point 0 is now, and each step leads to one more. A delay takes up the first steps."""

    lengths: Array  # of the steps, in samples; for a continuous law, in units of time
    parts: Array  # into which each is cut
    first: Array  # for each limited quantity, the first point at which the guard watches it
    last: Array  # and the last; before the first, if it does not
    backoff: Array  # the share of its room that is kept in hand there

    def shortened(self) -> "Foresight":
        """Return this without the steps that nothing needs."""
        count = self.last.max(initial=0)
        return self._replace(lengths=self.lengths[:count], parts=self.parts[:count])


def runge_kutta(rates: Measure, x: Array, u: Array, h: float | Array) -> Array:
    return classical_step(lambda y: rates(y, u), x, h)[1]


def look_ahead(
    step: Step, measure: Measure, sight: Foresight, memory: Memory, x: Array, past: Array, u: Array
) -> Array:
    """Return the quantities at each point in turn, for the command `u` after the inputs `past`."""
    values = [measure(x, memory.applied(past, u))]
    for k, (length, parts) in enumerate(zip(sight.lengths, sight.parts, strict=True)):
        for _ in range(parts):
            x = step(x, memory.applied(past, u, k), length / parts)
        values.append(measure(x, memory.applied(past, u, k + 1)))
    return np.concatenate(values)
