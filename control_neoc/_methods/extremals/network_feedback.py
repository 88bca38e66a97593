"""The law of the extremals method: LQR, plus weights on a learned basis.

    du = -K dx + C phi(dx),      phi = h - h(0) - h'(0) dx,      V = dx'S dx exp(w'(h - h(0)))

So the law and its value are exactly LQR's at the trim, whatever the weights are.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.approximation.network import Network
from ..._numerics.sampling import quadratic_form
from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.operating_point import OperatingPoint
from ..._runtime.links.horizon import Horizon
from ..._types import Array
from ..tuning.solution import Unknowns, column


class LawStructure(NamedTuple):
    """All of a law but its weights."""

    basis: Network  # a function of dx
    clipped: bool  # whether the plant clips an input; the law then stops where it does
    horizon: Horizon | None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that the basis takes: none."""
        return ()

    @property
    def size(self) -> int:
        return self.basis.size

    def feedback(self, point: OperatingPoint, terms: Terms) -> "NetworkFeedback":
        return NetworkFeedback(point, terms, self)

    def law(self, point: OperatingPoint, unknowns: Unknowns) -> "NetworkFeedback":
        return NetworkFeedback(point, partial(column, [unknowns]), self)

    def features(self, point: OperatingPoint, dx: Array) -> tuple[Array, Array]:
        """Return the bases of the value and of the law, at the rows of dx."""
        tangent = self.basis.tangent
        plain = self.basis(dx) - tangent.biases
        return plain, plain - self.basis.faded(dx) @ tangent.weights.T


class LearnedFeedback(Feedback):
    """Weights on a basis that was learned from optimal runs."""

    laborious = True

    def __init__(self, point: OperatingPoint, terms: Terms, structure: Any) -> None:
        self.point, self._terms, self.structure = point, terms, structure
        self.basis, self.horizon = structure.basis, structure.horizon

    @cached_property
    def limits(self) -> Array | None:
        point = self.point
        if not self.structure.clipped:
            return point.limits.inputs
        levels = point.u[point.problem.controlled] + point.authority
        return levels if point.limits.inputs is None else levels.clip(*point.limits.inputs)

    @property
    def is_linear(self) -> bool:
        return False

    def total(self, name: str) -> Array:
        return sum(self._terms(name), np.zeros(()))


class NetworkFeedback(LearnedFeedback):
    @cached_property
    def coefficients(self) -> tuple[Array, Array, Array]:
        """The weights on h and on dx, by columns, and the constant."""
        C, tangent = self.total("law"), self.basis.tangent
        return C.T.copy(), -(self.total("K") + C @ tangent.weights).T, -C @ tangent.biases

    def deviation(self, dx: Array) -> Array:
        on_basis, on_state, constant = self.coefficients
        return (self.basis(dx.T).dot(on_basis) + self.basis.faded(dx.T).dot(on_state) + constant).T

    def value(self, dx: Array) -> Array:
        exponent = (self.basis(dx.T) - self.basis.tangent.biases) @ self.total("value")
        return quadratic_form(self.total("S"), dx) * np.exp(np.clip(exponent, -30, 30))
