"""The matrices of a linear-quadratic problem, or their derivatives."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class LinearQuadratic:
    """Dynamics Z = [A B] and weights W = [[Q, N], [N', R]]. The blocks are views."""

    Z: Array
    W: Array
    discrete: bool = False

    @classmethod
    def zeros(cls, nstates: int, ninputs: int, discrete: bool = False) -> "LinearQuadratic":
        size = nstates + ninputs
        return cls(np.zeros((nstates, size)), np.zeros((size, size)), discrete)

    @property
    def A(self) -> Array:
        return self.Z[:, : len(self.Z)]

    @property
    def B(self) -> Array:
        return self.Z[:, len(self.Z) :]

    @property
    def Q(self) -> Array:
        return self.W[: len(self.Z), : len(self.Z)]

    @property
    def N(self) -> Array:
        return self.W[: len(self.Z), len(self.Z) :]

    @property
    def R(self) -> Array:
        return self.W[len(self.Z) :, len(self.Z) :]

    def input_units(self) -> Array:
        """Return the size of each input that costs one unit."""
        diagonal = np.diag(self.R)
        return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))

    def scaled(self, states: Array, inputs: Array) -> "LinearQuadratic":
        """Return the problem in units of the given size."""
        both = np.concatenate([states, inputs])
        Z, W = self.Z * both / states[:, None], self.W * np.outer(both, both)
        return LinearQuadratic(Z, W, self.discrete)
