"""The inputs that a law remembers: for a delay, all that are on their way; for a rate, the last."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.linear_quadratic import LinearQuadratic
from ..._types import Array

MOST_REMEMBERED = 100  # numbers; each is a state of the problem


@dataclass(frozen=True)
class Memory:
    """The controlled inputs of the last `depth` samples, newest first, end a law's states."""

    width: int
    delay: int = 0
    rated: bool = False  # whether its moves are limited or paid for

    @property
    def depth(self) -> int:
        return max(self.delay, int(self.rated))

    @property
    def size(self) -> int:
        return self.depth * self.width

    def names(self, controls: list[str]) -> list[str]:
        return [f"past{age + 1}_{name}" for age in range(self.depth) for name in controls]

    def of(self, states: Array) -> Array:
        return states[len(states) - self.size :]

    def applied(self, states: Array, command: Array, later: int = 0) -> Array:
        """Return the input that acts `later` samples from now, if `command` is given and held."""
        age = self.delay - later
        return self.of(states)[(age - 1) * self.width :][: self.width] if age > 0 else command

    def pushed(self, states: Array, command: Array) -> Array:
        """Return what is remembered at the next sample."""
        return np.concatenate([command, self.of(states)])[: self.size]

    def extended(self, plain: LinearQuadratic, move_weight: Array) -> LinearQuadratic:
        """Return a problem with the remembered inputs as states, which do not move yet.

        An input is paid for when it is given, so that R stays positive.
        """
        if not self.size:
            return plain
        n, N = len(plain.Z), len(plain.Z) + self.size
        both = np.eye(N + self.width)
        acting = np.vstack([both[:n], self.applied(both[:N], both[N:])])
        result = LinearQuadratic.zeros(N, self.width, plain.discrete)
        unpaid = plain.W.copy()
        unpaid[n:, n:] = 0
        result.Z[:n], result.W[:] = plain.Z @ acting, acting.T @ unpaid @ acting
        result.R[:] += plain.R
        move = both[N:] - both[n : n + self.width]
        result.W[:] += move.T @ move_weight @ move
        return result

    def shifting(self, local: LinearQuadratic) -> LinearQuadratic:
        """Return an `extended` problem in steps, with its remembered inputs moving along."""
        if not self.size:
            return local
        both, Z = np.eye(len(local.W)), local.Z.copy()
        Z[-self.size :] = self.pushed(both[: len(Z)], both[len(Z) :])
        return LinearQuadratic(Z, local.W, True)
