"""The law that is fitted to exact runs, with some parameters among its network's inputs."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...._numerics.approximation.gated_network import GatedNetwork
from ...._numerics.approximation.grid import Grid
from ...._numerics.sampling import quadratic_form
from ...._problem.laws.feedback import Terms
from ...._problem.operating_point import OperatingPoint
from ...._runtime.links.horizon import Horizon
from ...._types import Array
from ...lqr.lqr_solution import stabilising_solution
from ...tuning.solution import Unknowns, column
from ..network_feedback import LearnedFeedback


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
        return self.grid.scaled(
            np.array([point.params[name] for name in self.names], float)[:, None]
        )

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
