"""A small network of smooth units, used as a basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array


def unit(a: Array) -> Array:
    """A rounded ramp. It suits laws with corners, and needs only a square root."""
    return a + np.sqrt(a * a + 1)


def unit_slope(h: Array) -> Array:
    """Return the slope of a unit, given its value."""
    return 2 - 2 / (h * h + 1)


class Layer(NamedTuple):
    weights: Array
    biases: Array


@dataclass(frozen=True)
class Network:
    """The functions h(z) = unit(W2 unit(W1 z + b1) + b2), and so on for more layers."""

    layers: tuple[Layer, ...]
    fade: Array  # linear terms that go with it act on z / (1 + fade . z^2)

    @property
    def size(self) -> int:
        return len(self.layers[-1].biases)

    def __call__(self, z: Array) -> Array:
        """Evaluate at one point, (n,), or at the rows of (k, n)."""
        for weights, biases in self.layers:
            z = unit(z.dot(weights.T) + biases)
        return z

    def faded(self, z: Array) -> Array:
        return (z.T / (1 + (z * z).dot(self.fade))).T if self._fades else z

    @cached_property
    def _fades(self) -> bool:
        return bool(self.fade.any())

    @cached_property
    def tangent(self) -> Layer:
        """The Jacobian and the value at z = 0."""
        size = self.layers[0].weights.shape[1]
        value, slope = np.zeros(size), np.eye(size)
        for weights, biases in self.layers:
            value = unit(weights @ value + biases)
            slope = unit_slope(value)[:, None] * (weights @ slope)
        return Layer(slope, value)
