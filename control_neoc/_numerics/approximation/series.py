"""Chebyshev series in several variables, whose size grows with their total degree."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..sampling import sobol

_DEGREES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_ALL_CORNERS = 5  # variables; of more, only some corners are tried
_SPARE = 12  # points beyond twice the terms, so that even a short series can be seen to be wrong


class Series(NamedTuple):
    orders: Array  # (terms, variables)
    coefficients: Array  # (terms, entries)

    @classmethod
    def constant(cls, values: Array, variables: int) -> "Series":
        return cls(np.zeros((1, variables), int), values.reshape(1, -1))

    @classmethod
    def from_tensor(cls, tensor: Array) -> "Series":
        """Take an axis for the orders of each variable, and a last one for the entries."""
        count = math.prod(tensor.shape[:-1])
        orders = np.indices(tensor.shape[:-1]).reshape(tensor.ndim - 1, count).T
        return cls(orders.astype(int), tensor.reshape(count, -1))

    def __call__(self, places: Array) -> Array:
        """Evaluate at the columns of `places`, in (-1, 1). A constant gives one column."""
        if len(self.orders) == 1 and not self.orders.any():
            return self.coefficients.T
        return self.coefficients.T @ _basis(self.orders, places)


def _basis(orders: Array, places: Array) -> Array:
    result = np.ones((len(orders), places.shape[1]))
    for order, angles in zip(orders.T, np.arccos(places.clip(-1, 1)), strict=True):
        result *= np.cos(np.outer(np.arange(order.max() + 1), angles))[order]
    return result


def fitted_series(
    function: Callable[[Array], tuple[Array, Array] | None],
    usual: Array,
    sizes: Callable[[Array], Array],
    tolerance: float,
    most_terms: int,
) -> tuple[Series, float]:
    """Raise the degree until a series meets a function of one place; also return its error.

    The function gives a place, which may be a nearby one, and the value there; or None if it has
    none. `sizes` scales the entries, given some of them. However short the series, it is exact at
    the `usual` place.
    """
    if (variables := len(usual)) <= _ALL_CORNERS:
        corners = np.array(list(product([-1.0, 1.0], repeat=variables)))
    else:
        corners = np.sign(sobol(variables, 2**_ALL_CORNERS, 1).T - 0.5)
    places, values, tried = list[Array](), list[Array](), 0
    for degree in _DEGREES:
        words = (
            w for d in range(degree + 1) for w in combinations_with_replacement(range(variables), d)
        )
        if degree > 1 and math.comb(degree + variables, degree) > most_terms:
            break
        orders = np.array([np.bincount(np.array(word, int), minlength=variables) for word in words])
        spread = np.cos(np.pi * sobol(variables, 2 * len(orders) + _SPARE, 0)).T
        wanted = np.vstack([usual, corners, spread])
        for place in wanted[tried:]:
            if (found := function(place)) is not None:
                places.append(found[0])
                values.append(found[1])
        tried, known, basis = len(wanted), np.array(values), _basis(orders, np.transpose(places)).T
        coefficients = np.linalg.lstsq(basis - basis[0], known - known[0], rcond=1e-9)[0]
        coefficients[0], scale = known[0] - basis[0, 1:] @ coefficients[1:], sizes(known)
        if (error := float(np.abs((basis @ coefficients - known) / scale).max())) < tolerance:
            break
    kept = np.abs(coefficients / scale).max(axis=1) > max(tolerance, error) / 100
    kept[0] = True
    coefficients[0] += basis[0, ~kept] @ coefficients[~kept]
    return Series(orders[kept], coefficients[kept]), error
