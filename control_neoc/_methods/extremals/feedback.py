"""The laws of the extremals method: LQR, plus weights on a learned basis. That is either

    du = -K dx + C phi(dx),      phi = h - h(0) - h'(0) dx,      V = dx'S dx exp(w'(h - h(0)))

or a `GatedNetwork`, which takes some parameters too. Both laws and their values are exactly LQR's
at the trim, whatever the weights are.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.approximation.gated_network import GatedNetwork
from ..._numerics.approximation.grid import Grid
from ..._numerics.approximation.network import Network
from ..._numerics.sampling import quadratic_form
from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.regulator import OperatingPoint
from ..._runtime.links.horizon import Horizon
from ..._types import Array
from ..lqr.lqr_solution import stabilising_solution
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


class GatedStructure(NamedTuple):
    """All of a law but its last weights."""

    basis: GatedNetwork  # of the scaled deviations, with the reach in the inputs' own units
    clipped: bool
    horizon: Horizon | None
    names: tuple[str, ...]  # of the parameters that the network takes
    grid: Grid  # their ranges

    @property
    def size(self) -> int:
        return len(self.basis.layers[-1])

    def feedback(self, point: OperatingPoint, terms: Terms) -> "GatedFeedback":
        return GatedFeedback(point, terms, self)

    def law(self, point: OperatingPoint, unknowns: Unknowns) -> "GatedFeedback":
        return GatedFeedback(point, partial(column, [unknowns]), self)

    def place(self, point: OperatingPoint) -> Array:
        """Return the parameters as the network takes them."""
        targets = point.problem.targets
        params = targets.reached(point.params) if targets else point.params
        return self.grid.scaled(np.array([params[name] for name in self.names], float)[:, None])

    def features(self, point: OperatingPoint, dx: Array) -> tuple[Array, Array]:
        """Return the bases of the value and of the law, at the rows of dx."""
        z = (dx / point.problem.units).T
        gated = (self.basis.gate(z) * self.basis.hidden(z, self.place(point))).T
        return gated, gated


class GatedFeedback(LearnedFeedback):
    """Its value is  dx'S dx exp(gate w'h)."""

    structure: GatedStructure

    @cached_property
    def _local(self) -> tuple[Array, Array]:
        """K and S. Over whole ranges a Taylor step would not do, so they are solved for."""
        point = self.point
        if not self.structure.names:
            return self.total("K"), self.total("S")
        riccati = stabilising_solution(point)
        return riccati.K, riccati.S

    @property
    def K(self) -> Array:
        return self._local[0]

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        return self.total("law"), self.structure.place(self.point)

    def _features(self, dx: Array) -> Array:
        z, basis = dx / self.point.problem.units[:, None], self.structure.basis
        return basis.gate(z) * basis.hidden(z, self._parts[1])

    def deviation(self, dx: Array) -> Array:
        columns = dx.reshape(len(dx), -1)
        du = self.structure.basis.saturated(-self.K @ columns) + self._parts[0] @ self._features(
            columns
        )
        return du.reshape(-1, *dx.shape[1:])

    def value(self, dx: Array) -> Array:
        exponent = self.total("value") @ self._features(dx.reshape(len(dx), -1))
        factor = np.exp(np.clip(exponent, -30, 30)).reshape(dx.shape[1:])
        return quadratic_form(self._local[1], dx) * factor
