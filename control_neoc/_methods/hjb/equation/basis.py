"""Bases for the value function, V(z) = sum of w[k] psi[k](z).

The solvers never see a basis function's gradient, only three products with it
(`Tabulated`), which monomials can form from one table of lower-degree monomials.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from ...._types import Array


class Tabulated(ABC):
    """A basis of N functions evaluated at M fixed points."""

    @abstractmethod
    def gradient(self, weights: Array) -> Array:
        """Return grad V at each point, (n, M)."""

    @abstractmethod
    def adjoint(self, field: Array) -> Array:
        """Return the sum over points of grad psi . field, (N,)."""

    @abstractmethod
    def along(self, field: Array, points: Array) -> Array:
        """Return grad psi . field at the points with these indices, (N, len(points))."""

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Return psi at the points with these indices, (N, len(points))."""


class Functions(ABC):
    """A basis on scaled deviations z."""

    size: int
    degree: int | None = None

    @abstractmethod
    def value(self, weights: Array, z: Array) -> Array:
        """Return V at the columns of `z`."""

    @abstractmethod
    def gradient_function(self, weights: Array) -> Callable[[Array], Array]:
        """Return z -> the gradients of the K rows of `weights`, stacked as (K n, ...)."""

    @abstractmethod
    def tabulate(self, z: Array) -> Tabulated:
        """Prepare for repeated use at the columns of `z`."""


class Extended(Functions):
    """Functions on the polytope ``reach @ z <= 1``, with a gradient linear along rays beyond.

    A polynomial is wild where it was not fitted. This keeps the gain found at the boundary.
    """

    def __init__(self, inner: Functions, reach: Array) -> None:
        self.inner, self.reach = inner, reach
        self.size, self.degree = inner.size, inner.degree

    def _stretch(self, z: Array) -> Array:
        return self.reach.dot(z).max(axis=0, initial=1)

    def value(self, weights: Array, z: Array) -> Array:
        stretch = self._stretch(z)
        return stretch**2 * self.inner.value(weights, z / stretch)

    def gradient_function(self, weights: Array) -> Callable[[Array], Array]:
        return partial(self._gradient, self.inner.gradient_function(weights))

    def _gradient(self, inner: Callable[[Array], Array], z: Array) -> Array:
        if z.ndim == 1 and max(self.reach.dot(z).tolist()) <= 1:
            return inner(z)
        stretch = self._stretch(z)
        return stretch * inner(z / stretch)

    def tabulate(self, z: Array) -> Tabulated:
        return self.inner.tabulate(z)


class GivenFunctions(Functions):
    """A basis given as functions of the unscaled deviation, dx = scale * z."""

    def __init__(
        self, values: Callable[[Array], Array], gradients: Callable[[Array], Array], scale: Array
    ) -> None:
        self._values, self._gradients, self._scale = values, gradients, scale[:, None]
        self.size = len(self.values(np.zeros_like(self._scale)))

    def values(self, z: Array) -> Array:
        return np.asarray(self._values(self._scale * z), float)

    def gradients(self, z: Array) -> Array:
        return np.asarray(self._gradients(self._scale * z), float) * self._scale

    def value(self, weights: Array, z: Array) -> Array:
        return (weights @ self.values(z.reshape(len(z), -1))).reshape(z.shape[1:])

    def gradient_function(self, weights: Array) -> Callable[[Array], Array]:
        return partial(self._gradient, weights)

    def _gradient(self, weights: Array, z: Array) -> Array:
        stacked = np.tensordot(weights, self.gradients(z.reshape(len(z), -1)), 1)
        return stacked.reshape(-1, *z.shape[1:])

    def tabulate(self, z: Array) -> Tabulated:
        return _TabulatedDensely(self.values(z), self.gradients(z))


class _TabulatedDensely(Tabulated):
    def __init__(self, values: Array, gradients: Array) -> None:
        self._values, self._gradients = values, gradients

    def gradient(self, weights: Array) -> Array:
        return np.tensordot(weights, self._gradients, 1)

    def adjoint(self, field: Array) -> Array:
        return np.tensordot(self._gradients, field, 2)

    def along(self, field: Array, points: Array) -> Array:
        return np.einsum("kip,ip->kp", self._gradients[:, :, points], field[:, points])

    def values(self, points: Array) -> Array:
        return self._values[:, points]
