"""The model's look ahead: where the limited quantities go if an input is given and held."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.steppers import classical_step
from ..._types import Array
from .memory import Memory

_PROPORTIONAL = 0.4  # an input acts directly if one step has this share of the effect of two


class Dynamics(NamedTuple):
    """The model at some parameters, as functions of the plant's states and controlled inputs."""

    update: Callable[[Array, Array], Array]
    measure: Callable[[Array, Array], Array]  # the limited quantities, or a filter's outputs
    period: Any  # the unit of a step's length; None if `update` gives the next state

    def step(self, x: Array, u: Array, length: float, substeps: int) -> Array:
        if self.period is None:
            return self.update(x, u)
        for _ in range(substeps):
            x = classical_step(lambda y: self.update(y, u), x, length / substeps * self.period)[1]
        return x


class Horizon(NamedTuple):
    """Point 0 is now, and each step leads to one more. A delay takes up the first steps."""

    lengths: Array  # of the steps, in samples; for a continuous law, in units of time
    substeps: Array  # into which each is cut
    first: Array  # for each limited quantity, the first point at which the guard watches it
    last: Array  # and the last; before the first, if it does not
    backoff: Array  # the share of its room that is kept in hand there
    easing: Array = np.zeros(1, bool)  # whether the input goes back to the trim, as its rate allows

    @classmethod
    def none(cls, count: int) -> "Horizon":
        """Return that of a law which keeps so many limits by itself, and only names them."""
        zeros = np.zeros(count, int)
        return cls(np.zeros(0), np.zeros(0, int), zeros, zeros - 1, 0.0 * zeros)

    def shortened(self) -> "Horizon":
        """Return this without the steps that nothing needs."""
        count = self.last.max(initial=0)
        return self._replace(lengths=self.lengths[:count], substeps=self.substeps[:count])


def look_ahead(
    model: Dynamics,
    horizon: Horizon,
    memory: Memory,
    x: Array,
    past: Array,
    u: Array,
    eased: Callable[[Array, float], Array] | None = None,
) -> Array:
    """Return the quantities at each point in turn, for the command `u` after the inputs `past`.

    That is held, unless `eased` gives what has become of it after so many samples.
    """
    values = [model.measure(x, memory.applied(past, u))]
    for k, (length, substeps) in enumerate(zip(horizon.lengths, horizon.substeps, strict=True)):
        x = model.step(x, memory.applied(past, u, k), length, substeps)
        u = eased(u, length) if eased and k >= memory.delay else u
        values.append(model.measure(x, memory.applied(past, u, k + 1)))
    return np.concatenate(values)


def responses(
    model: Dynamics, steps: tuple[Array, Array], memory: Memory, x: Array, past: Array, *u: Array
) -> tuple[Array, Array, Array]:
    """Look ahead by these lengths and substeps, under two slightly different inputs.

    Return for each quantity the first point at which it differs, whether it grows from there in
    proportion to the time, as it does if the input drives it directly, and whether it does at all.
    """
    whole = Horizon.none(0)._replace(lengths=steps[0], substeps=steps[1])
    with np.errstate(all="ignore"):
        before, after = (look_ahead(model, whole, memory, x, past, each) for each in u)
    changes, count = np.abs(after - before), len(before) // (len(whole.lengths) + 1)
    effects = changes.sum(axis=1, where=np.isfinite(changes))  # some looks leave the model
    effects = effects.reshape(len(whole.lengths) + 1, count)
    first = (effects > 1e-9 * effects.max(axis=0)).argmax(axis=0)
    now, later = (effects[np.minimum(first + k, len(effects) - 1), range(count)] for k in (0, 1))
    return first, now > _PROPORTIONAL * later, effects.any(axis=0)
