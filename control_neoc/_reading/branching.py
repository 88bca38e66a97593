"""What a run on lanes does where the code needs a single answer, as an `if` does.

It goes on with the points that agree, and leaves the others for another run.
"""

from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array

_LEAST_SHARE = 0.05  # of the points; a run that serves fewer is not worth finishing
CURRENT: ContextVar["Run"] = ContextVar("run")


class Unbatchable(BaseException):
    """The function needs one point at a time. The user's `except Exception` must not hide it."""


class Undefined(Unbatchable):
    """The function raises at most of these points."""


class Run:
    """One call on lanes: the points that it still serves, and the branches that it took."""

    def __init__(self, count: int) -> None:
        self._count, self.narrowed = count, False
        self.branches: list[Any] = []
        self.lent: list[Array] = []  # numbers of which NumPy holds what it takes for a view

    @cached_property
    def live(self) -> Array:
        return np.ones(self._count, bool)

    def __enter__(self) -> "Run":
        self._token = CURRENT.set(self)
        return self

    def __exit__(self, *exception: Any) -> None:
        CURRENT.reset(self._token)

    def keep(self, points: Array, otherwise: Unbatchable) -> None:
        self.live, self.narrowed = self.live & points, True
        if np.count_nonzero(self.live) < _LEAST_SHARE * len(self.live):
            self.live[:] = False
            raise otherwise

    def decide(self, values: Array) -> bool:
        truth = values.astype(bool, copy=False)
        answer = bool(2 * np.count_nonzero(truth & self.live) >= np.count_nonzero(self.live))
        self.keep(truth == answer, Unbatchable("it branches in too many ways"))
        self.branches.append(answer)
        return answer

    def single(self, values: Array) -> Any:
        value = values[self.live.argmax()]
        self.keep(values == value, Unbatchable("it needs a state or an input as a plain number"))
        return value


def restrict(points: Array, otherwise: Unbatchable) -> None:
    """Leave all but these points for another run."""
    CURRENT.get().keep(points, otherwise)
