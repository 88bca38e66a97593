"""Feedback laws as functions of the state."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._numerics.sampling import quadratic_form
from ..._runtime.links.guard import Guard
from ..._runtime.links.horizon import Horizon
from ..._runtime.links.policy import TrimColumns
from ..._types import Array
from ..regulator import OperatingPoint

Terms = Callable[[str], list[Array]]
"""The name of one of the `Unknowns` -> the terms of its Taylor series, from the constant up."""


class Feedback(ABC):
    """A law about the trim of `point`. It takes one state, (n,), or many, (n, k)."""

    point: OperatingPoint
    horizon: Horizon | None = None  # without one, only the limits on the inputs are kept
    laborious = False  # whether its design has loaded CasADi, which may then speed up its runs

    @property
    def is_linear(self) -> bool:
        """Whether the law is du = -K dx, with nothing to clip or wrap."""
        return self.limits is None and not (len(self.point.problem.angles) or self.guard)

    @property
    def plan_size(self) -> int:
        """The numbers in the plan that its controller keeps; 0 for an explicit law."""
        return 0

    @abstractmethod
    def deviation(self, dx: Array) -> Array:
        """Return du for the controlled inputs, before any limits."""

    @abstractmethod
    def value(self, dx: Array) -> Array:
        """Return the predicted cost."""

    def worst_disturbance(self, dx: Array) -> Array:
        """Return the deviation of the opponent's inputs, in a game."""
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        """Return all of the plant's inputs."""
        point = self.point
        dx = point.deviation(x)
        demand = self.deviation(dx).T + self._trim
        if self.guard:  # which sees an angle as the law does
            seen = (dx.T + point.centre).T if len(point.problem.angles) else x
            controls = self.restrained(seen, demand.T).T
        elif (limits := self.limits) is not None:
            controls = np.minimum(np.maximum(demand, limits[0]), limits[1])
        else:
            controls = demand
        return (controls.dot(point.problem.picks.T) + point.held).T

    @cached_property
    def trim(self) -> TrimColumns:
        point = self.point
        return TrimColumns(point.centre[:, None], point.u[:, None], point.drift[:, None])

    def narrowed(self, margins: Array) -> "Feedback":
        """Return this law with a guard that keeps these margins from its limits."""
        other = copy.copy(self)
        other.guard = self.guard and self.guard.narrowed(margins)
        return other

    def about(self, trim: TrimColumns) -> "Feedback":
        """Return a law whose `deviation` is about another trim."""
        return self

    def as_guide(self) -> "Feedback":
        """Return this law as a first guess: its guard keeps only the limits that it leans on.

        For the sake of any other, a guard may lose a run that would pass it and settle.
        """
        if not self.horizon:
            return self
        other, guard_design = copy.copy(self), self.point.problem.guard_design
        other.horizon = guard_design.horizon(guard_design.direct * 1)
        vars(other).pop("guard", None)
        return other

    def restrained(self, x: Array, demand: Array) -> Array:
        """Return the controlled inputs nearest to `demand` that keep the limits."""
        if not self.guard:
            return demand if self.limits is None else demand.T.clip(*self.limits).T
        columns, memory = x.reshape(len(x), -1), self.point.problem.memory
        plant = columns[: len(self.point.x)]
        return self.guard(plant, memory.of(columns), demand.reshape(len(demand), -1)).reshape(
            demand.shape
        )

    @cached_property
    def limits(self) -> Array | None:
        """The range of each controlled input."""
        return self.point.limits.inputs

    @cached_property
    def guard(self) -> Guard | None:
        guard_design = self.point.problem.guard_design
        if not guard_design:
            return None
        return guard_design.guard(self.point, self.limits, self.horizon)

    @cached_property
    def _trim(self) -> Array:
        return self.point.u[self.point.problem.controlled]


class LinearFeedback(Feedback):
    """du = -K dx."""

    def __init__(self, point: OperatingPoint, terms: Terms) -> None:
        self.point, self._terms = point, terms

    @cached_property
    def K(self) -> Array:
        return sum(self._terms("K"), np.zeros(()))

    @cached_property
    def S(self) -> Array:
        return sum(self._terms("S"), np.zeros(()))

    @cached_property
    def Kw(self) -> Array:
        return sum(self._terms("Kw"), np.zeros(()))

    def deviation(self, dx: Array) -> Array:
        return -self.K.dot(dx)

    def value(self, dx: Array) -> Array:
        return quadratic_form(self.S, dx)

    def worst_disturbance(self, dx: Array) -> Array:
        return -self.Kw.reshape(-1, len(dx)).dot(dx)


class Opposed(Feedback):
    """A game as it is played: `law` has the controlled inputs, and `rival` the opponent's."""

    def __init__(self, law: Feedback, rival: Feedback) -> None:
        self.point, self._law, self._rival = law.point, law, rival

    @property
    def is_linear(self) -> bool:
        return all(isinstance(e, LinearFeedback) and e.is_linear for e in (self._law, self._rival))

    def deviation(self, dx: Array) -> Array:
        return self._law.deviation(dx)

    def value(self, dx: Array) -> Array:
        return self._law.value(dx)

    def worst_disturbance(self, dx: Array) -> Array:
        return self._rival.worst_disturbance(dx)

    def __call__(self, x: Array) -> Array:
        opponent = self.point.problem.opponent
        assert opponent
        w = self.worst_disturbance(self._rival.point.deviation(x))
        return self._law(x) + opponent.picks @ w


def opposed(law: Feedback, rival: Feedback | None = None) -> Feedback:
    """Return a law against the worst disturbance of `rival`, or its own; outside a game, alone."""
    return Opposed(law, rival or law) if law.point.problem.opponent else law
