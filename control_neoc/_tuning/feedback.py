"""Feedback laws as functions of the state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._numerics.sampling import quadratic_form
from .._problem.regulator import Condition
from .._types import Array

Terms = Callable[[str], list[Array]]
"""The name of one of the `Unknowns` -> the terms of its Taylor series, from the constant up."""


class Feedback(ABC):
    """A law about the trim of `condition`. It takes one state, (n,), or many, (n, k)."""

    condition: Condition

    @property
    def is_linear(self) -> bool:
        """Whether the law is du = -K dx."""
        return True

    @abstractmethod
    def deviation(self, dx: Array) -> Array:
        """Return du for the controlled inputs, before any limits."""

    @abstractmethod
    def value(self, dx: Array) -> Array:
        """Return the predicted cost."""

    def __call__(self, x: Array) -> Array:
        """Return all of the plant's inputs."""
        condition = self.condition
        problem = condition.problem
        u = problem.picks.dot(self.deviation((x.T - condition.centre).T)).T + condition.u
        if problem.limits is not None:
            u[..., problem.controlled] = u[..., problem.controlled].clip(*problem.limits)
        return u.T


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
