"""What the shared algorithms need from the solution of one design problem."""

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np

from .._numerics.stencil import Stencil
from .._problem.regulator import Condition
from .._types import Array
from .feedback import Feedback, Terms
from .parameter_steps import ParameterSteps

_UNUSED = np.zeros(0)


class Unknowns(NamedTuple):
    """What the design equations are solved for, or a derivative of that. Unused ones are empty."""

    K: Array = _UNUSED  # the LQR gain at the trim
    S: Array = _UNUSED  # and the Riccati solution
    value: Array = _UNUSED  # the weights of the value function's basis
    law: Array = _UNUSED  # the weights of the law's basis, where it has its own


class Solution(ABC):
    """The unknowns of the design equations at `condition`; exact or a trial."""

    condition: Condition
    unknowns: Unknowns
    differencing: ParameterSteps

    @abstractmethod
    def variation(self, stencil: Stencil[Condition], first: Unknowns | None = None) -> Unknowns:
        """Return the unknowns' Taylor coefficient of t along `stencil`; given that, of t**2."""

    @abstractmethod
    def trial(self, condition: Condition, unknowns: Unknowns) -> "Solution":
        """Return other unknowns at another condition; raise if they destabilise the trim."""

    @abstractmethod
    def corrected(self, precision: float) -> "Solution":
        """Take at least one Newton step, and go on to that relative precision."""

    @abstractmethod
    def relative(self, change: Unknowns, other: "Solution") -> float:
        """Return the size of a change of the unknowns, between here and `other`."""

    @abstractmethod
    def feedback(self, condition: Condition, offset: Array | None, terms: Terms) -> Feedback:
        """Return the law with these terms, for `condition`, which is `offset` from here."""

    @abstractmethod
    def inputs(self, feedback: Feedback) -> Array:
        """Return a law's deviations over the domain, in the form that `largest` measures."""

    @abstractmethod
    def largest(self, inputs: Array) -> float:
        """Return the largest input over the domain."""

    def steadied(self) -> "Solution":
        """Return this after an Euler step, corrected if the next slope needs that."""
        return self

    def law(self) -> Feedback:
        return self.extrapolated(self.condition, None)

    def extrapolated(
        self, condition: Condition, offset: Array | None, *terms: Unknowns
    ) -> Feedback:
        return self.feedback(condition, offset, partial(_column, [self.unknowns, *terms]))

    def slope(self, direction: Array) -> Unknowns:
        return self.variation(self.differencing.along(self.condition, direction))

    def advanced(self, condition: Condition, slope: Unknowns, step: float = 1) -> "Solution":
        return self.trial(condition, combined(self.unknowns, slope, step))

    def distance(self, first: Feedback, second: Feedback) -> float:
        """Return the largest difference over the domain between two laws for one trim."""
        return self.largest(self.inputs(first) - self.inputs(second))

    def curvature(self, direction: Array) -> float:
        """Return the paper's M here: the largest second derivative of the law in `direction`."""
        # A direction of natural size keeps the term well above rounding.
        size = 300 * self.differencing.step(self.condition, direction)
        stencil = self.differencing.along(self.condition, size * direction)
        first = self.variation(stencil)
        terms = (first, self.variation(stencil, first))
        laws = (self.extrapolated(self.condition, size * direction, *terms[:k]) for k in (1, 2))
        straight, curved = map(self.inputs, laws)
        bend = self.largest(curved - straight)
        return 2 * bend / size**2 if bend > 1e-8 * self.largest(straight) else 0.0


def combined(first: Unknowns, second: Unknowns, factor: float) -> Unknowns:
    return Unknowns(*(a + factor * b for a, b in zip(first, second, strict=True)))


def _column(rows: list[Unknowns], name: str) -> list[Array]:
    return [getattr(row, name) for row in rows]
