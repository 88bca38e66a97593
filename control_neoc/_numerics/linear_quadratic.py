"""The matrices of a linear-quadratic problem, or their derivatives."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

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
        diagonal = np.abs(np.diag(self.R))
        return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))

    def scaled(self, states: Array, inputs: Array) -> "LinearQuadratic":
        """Return the problem in units of the given size."""
        both = np.concatenate([states, inputs])
        Z, W = self.Z * both / states[:, None], self.W * np.outer(both, both)
        return LinearQuadratic(Z, W, self.discrete)


def held_integral(M: Array, W: Array, period: float) -> tuple[Array, Array]:
    """Return exp(M T), and the integral of exp(M' t) W exp(M t) over T, by Van Loan's method.

    His exponential holds exp(-M' T), which overflows for a stiff M. So it is taken over a
    short time, which is then doubled.
    """
    balanced, (units, _) = scipy.linalg.matrix_balance(M, permute=False, separate=True)
    n, squares = len(M), np.outer(units, units)
    doublings = max(math.ceil(math.log2(np.linalg.norm(balanced, 1) * period + 1e-300)), 0)
    step, size = period / 2**doublings, np.abs(W * squares).max() or 1
    corner = W * squares / size
    whole = scipy.linalg.expm(np.block([[-step * balanced.T, corner], [0 * M, step * balanced]]))
    transition = whole[n:, n:]
    integral = step * size * transition.T @ whole[:n, n:]
    for _ in range(doublings):
        integral = integral + transition.T @ integral @ transition
        transition = transition @ transition
    return transition * units[:, None] / units, (integral + integral.T) / (2 * squares)
