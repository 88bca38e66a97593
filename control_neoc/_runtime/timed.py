"""A law along a trajectory as a `Controller`."""

from typing import Protocol

import numpy as np

from .._types import Array
from .controller import Call
from .links.policy import PerRun, Policy, TrimColumns
from .links.time_varying import TimeVaryingLaw


class Following(Protocol):
    time_varying: TimeVaryingLaw

    def __call__(self, t: float, x: Array) -> Array: ...

    def handed_over(self, t: float) -> bool: ...

    def restrained(self, t: float, x: Array, demand: Array) -> Array: ...


class AtTime:
    """The planned state and input take the place of a trim."""

    def __init__(self, feedback: Following, t: float) -> None:
        x, u, self._gain = feedback.time_varying.at(t)
        self._feedback, self._t = feedback, t
        self.trim = TrimColumns(x[:, None], u[:, None], np.zeros((len(x), 1)))

    def deviation(self, dx: Array) -> Array:
        return self._gain @ dx

    def restrained(self, x: Array, demand: Array) -> Array:
        return self._feedback.restrained(self._t, x, demand)


class HandedOver:
    """After the end, a regulator gives the whole input from the whole state."""

    def __init__(self, feedback: Following, t: float) -> None:
        self._feedback, self._t = feedback, t
        planned = AtTime(feedback, t).trim
        self.trim = planned._replace(inputs=0 * planned.inputs)

    def deviation(self, dx: Array) -> Array:
        return self._feedback(self._t, self.trim.states + dx)

    def restrained(self, x: Array, demand: Array) -> Array:
        return demand


def at_time(feedback: Following, values: Array, call: Call) -> Policy:
    laws = [
        HandedOver(feedback, t) if feedback.handed_over(t) else AtTime(feedback, t)
        for t in np.ravel(call.t).tolist()
    ]
    return laws[0] if len(laws) == 1 else PerRun(laws)
