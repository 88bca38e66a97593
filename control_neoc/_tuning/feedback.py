"""Feedback laws as functions of the state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._numerics.sampling import quadratic_form
from .._problem.condition import Condition
from .._types import Array

Terms = Callable[[str], list[Array]]
"""The name of one of the `Unknowns` -> the terms of its Taylor series, from the constant up."""


class Feedback(ABC):
    """A law about the trim of `condition`. It takes one state, (n,), or many, (n, k)."""

    condition: Condition

    @property
    def is_linear(self) -> bool:
        """Whether the law is du = -K dx, with nothing to clip or wrap."""
        return self.limits is None and not len(self.condition.problem.angles)

    @abstractmethod
    def deviation(self, dx: Array) -> Array:
        """Return du for the controlled inputs, before any limits."""

    @abstractmethod
    def value(self, dx: Array) -> Array:
        """Return the predicted cost."""

    def __call__(self, x: Array) -> Array:
        """Return all of the plant's inputs."""
        condition = self.condition
        problem, limits = condition.problem, self.limits
        du = self.deviation(condition.deviation(x)).T
        if limits is None:
            return (du.dot(problem.picks.T) + condition.u).T
        trim, held = self._trim_inputs
        return (
            np.minimum(np.maximum(du + trim, limits[0]), limits[1]).dot(problem.picks.T) + held
        ).T

    @cached_property
    def limits(self) -> Array | None:
        """The range of each controlled input."""
        return self.condition.limits.inputs

    @cached_property
    def _trim_inputs(self) -> tuple[Array, Array]:
        """The controlled inputs at the trim, and all inputs with those set to zero."""
        problem, u = self.condition.problem, self.condition.u
        return u[problem.controlled], u - problem.picks @ u[problem.controlled]


class LinearFeedback(Feedback):
    """du = -K dx."""

    def __init__(self, condition: Condition, terms: Terms) -> None:
        self.condition, self._terms = condition, terms

    @cached_property
    def K(self) -> Array:
        return sum(self._terms("K"), np.zeros(()))

    @cached_property
    def S(self) -> Array:
        return sum(self._terms("S"), np.zeros(()))

    def deviation(self, dx: Array) -> Array:
        return -self.K.dot(dx)

    def value(self, dx: Array) -> Array:
        return quadratic_form(self.S, dx)
