"""An extended Kalman filter on a plant's states, and then some of its parameters.

In steps it carries a triangular root of the covariance, which no rounding can make indefinite.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics.steppers import classical_step
from .._types import Array

Linearised = Callable[[Array, Array], tuple[Array, Array]]
"""An estimate and the plant's inputs -> a function there, and its Jacobian by the estimate."""


class Sensed(NamedTuple):
    """The model, at the values of any parameters that arrive as signals."""

    update: Linearised
    outputs: Linearised


@dataclass(frozen=True)
class Filter:
    start: Array  # the first estimate
    start_root: Array  # roots of P0, QN and RN
    process_root: Array
    noise_root: Array
    ranges: Array  # (2, parameters)
    period: float  # of a sampled plant; otherwise 0
    parts: int  # steps of its integration

    @property
    def nplant(self) -> int:
        return len(self.start) - self.ranges.shape[1]

    @cached_property
    def widest(self) -> Array:
        """The largest standard deviation of each parameter, which nothing may show at rest."""
        first, step = (
            np.linalg.norm(root, axis=1) for root in (self.start_root, self.process_root)
        )
        return np.maximum(first, 10 * step)[self.nplant :]

    def on_edge(self, estimate: Array) -> Array:
        parameters = estimate[self.nplant :]
        return (parameters <= self.ranges[0]) | (parameters >= self.ranges[1])

    def inside(self, estimate: Array) -> Array:
        return np.append(estimate[: self.nplant], estimate[self.nplant :].clip(*self.ranges))

    def corrected(
        self, model: Sensed, estimate: Array, root: Array, y: Array, u: Array
    ) -> tuple[Array, Array]:
        """Take in the channels of a measurement that are finite."""
        expected, H = model.outputs(estimate, u)
        seen = np.isfinite(y - expected + H.sum(axis=1))
        count, noise = np.count_nonzero(seen), self.noise_root[seen]
        both = np.block([[noise, H[seen] @ root], [np.zeros((len(root), len(y))), root]])
        both = triangular(both)
        surprise = np.linalg.solve(both[:count, :count], (y - expected)[seen])
        return self._sound(estimate + both[count:, :count] @ surprise, both[count:, count:])

    def advanced(self, model: Sensed, estimate: Array, u: Array) -> tuple[Array, Array]:
        """Return the estimate one sample on, and its Jacobian."""
        n, both = self.nplant, np.column_stack([estimate, np.eye(len(estimate))])

        def rate(y: Array) -> Array:
            value, slopes = model.update(y[:, 0], u)
            result = np.zeros_like(y)
            result[:n, 0], result[:n, 1:] = value, slopes @ y[:, 1:]
            return result

        if not self.period:
            both[:n] = rate(both)[:n]
        for _ in range(self.parts * bool(self.period)):
            both = classical_step(rate, both, self.period / self.parts)[1]
        return both[:, 0], both[:, 1:]

    def predicted(
        self, model: Sensed, estimate: Array, root: Array, u: Array
    ) -> tuple[Array, Array]:
        estimate, F = self.advanced(model, estimate, u)
        root = triangular(np.hstack([F @ root, self.process_root]))
        sizes = np.linalg.norm(root[self.nplant :], axis=1)
        root[self.nplant :] *= (self.widest / np.maximum(sizes, self.widest + 1e-300))[:, None]
        return self._sound(estimate, root)

    def _sound(self, estimate: Array, root: Array) -> tuple[Array, Array]:
        """Start again if the estimate has left the region in which the model is defined."""
        if np.isfinite(estimate.sum() + root.sum()):
            return self.inside(estimate), root
        return self.start, self.start_root

    def rates(
        self, model: Sensed, estimate: Array, P: Array, y: Array, u: Array
    ) -> tuple[Array, Array]:
        """Return those of the estimate and of its covariance, in continuous time."""
        n, inside = self.nplant, self.inside(estimate)
        (value, slopes), (expected, H) = model.update(inside, u), model.outputs(inside, u)
        seen = np.isfinite(y - expected)
        noise, spread = self.noise_root[seen], np.zeros_like(P)
        gain = np.linalg.solve(noise @ noise.T, H[seen] @ P).T
        change, spread[:n] = gain @ (y - expected)[seen], slopes @ P
        change[:n] += value
        change[n:] *= ~self.on_edge(estimate) | (
            change[n:] * (inside[n:] - self.ranges.mean(0)) < 0
        )
        room = np.append(
            np.ones(n), (1 - np.diag(P)[n:] / (self.widest**2 + 1e-300)).clip(0, 0.1) * 10
        )
        process = np.sqrt(room)[:, None] * self.process_root
        return change, spread + spread.T + process @ process.T - gain @ H[seen] @ P


def triangular(wide: Array) -> Array:
    """Return the lower triangular L, with no negative diagonal, for which L L' = wide wide'."""
    lower = np.transpose(np.linalg.qr(wide.T, mode="r"))
    return lower * np.where(np.diag(lower) < 0, -1, 1)
