"""What the shared algorithms need from the solution of one design problem."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from .._problem.regulator import Condition
from .._problem.stencil import Stencil
from .._types import Array
from .feedback import Feedback, Terms
from .stencils import Stencils

Parts = tuple[Array, ...]


class Solution(ABC):
    """The unknowns, `parts`, of the design equations at `condition`; exact or a trial."""

    condition: Condition
    parts: Parts
    stencils: Stencils

    @abstractmethod
    def variation(self, stencil: Stencil[Condition], first: Parts = ()) -> Parts:
        """Return the parts' Taylor coefficient of t along `stencil`; given that, of t**2."""

    @abstractmethod
    def trial(self, condition: Condition, parts: Parts) -> "Solution":
        """Return other unknowns at another condition; raise if they destabilise the trim."""

    @abstractmethod
    def corrected(self, precision: float) -> "Solution":
        """Take at least one Newton step, and go on to that relative precision."""

    @abstractmethod
    def relative(self, change: Parts, other: "Solution") -> float:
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

    def extrapolated(self, condition: Condition, offset: Array | None, *terms: Parts) -> Feedback:
        return self.feedback(condition, offset, partial(_column, [self.parts, *terms]))

    def slope(self, direction: Array) -> Parts:
        return self.variation(self.stencils.along(self.condition, direction))

    def advanced(self, condition: Condition, slope: Parts, step: float = 1) -> "Solution":
        return self.trial(condition, combined(self.parts, slope, step))

    def distance(self, first: Feedback, second: Feedback) -> float:
        """Return the largest difference over the domain between two laws for one trim."""
        return self.largest(self.inputs(first) - self.inputs(second))

    def curvature(self, direction: Array) -> float:
        """Return the paper's M here: the largest second derivative of the law in `direction`."""
        # A direction of natural size keeps the term well above rounding.
        size = 300 * self.stencils.step(self.condition, direction)
        stencil = self.stencils.along(self.condition, size * direction)
        first = self.variation(stencil)
        terms = (first, self.variation(stencil, first))
        laws = (self.extrapolated(self.condition, size * direction, *terms[:k]) for k in (1, 2))
        straight, curved = map(self.inputs, laws)
        bend = self.largest(curved - straight)
        return 2 * bend / size**2 if bend > 1e-8 * self.largest(straight) else 0.0


def combined(first: Parts, second: Parts, factor: float) -> Parts:
    return tuple(np.asarray(a + factor * b) for a, b in zip(first, second, strict=True))


def _column(rows: list[Parts], part: int) -> list[Array]:
    return [row[part] for row in rows]
