"""A small network of smooth units, used as a basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..threads import blocks

_ROWS = 256  # points at a time, so that a layer's values stay in the processor's cache


def unit(a: Array) -> Array:
    """A rounded ramp. It suits laws with corners, and needs only a square root."""
    root = a * a
    root += 1.0
    np.sqrt(root, root)
    root += a
    return root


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
        if z.ndim > 1 and len(z) > _ROWS:
            return np.concatenate([self(z[part]) for part in blocks(len(z), _ROWS)])
        for weights, biases in self.layers:
            z = z.dot(weights.T)
            z += biases
            z = unit(z)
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
