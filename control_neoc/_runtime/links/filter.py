"""An extended Kalman filter on a plant's states, and then some of its parameters.

In steps it carries a triangular root of the covariance, which no rounding can make indefinite.
The last axis of every array is the run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics.steppers import classical_step
from ..._types import Array

UNBOUNDED = 1e30  # the range of a disturbance
Linearised = Callable[[Array, Array], tuple[Array, Array]]
"""Estimates and the plant's inputs -> a function there, and its Jacobian by the estimate."""


class FilterModel(NamedTuple):
    """The model, at the values of any parameters that arrive as signals."""

    update: Linearised
    outputs: Linearised


def wrapped(angles: Array) -> Array:
    """Return the same angles in [-pi, pi)."""
    return angles - math.tau * np.floor(angles / math.tau + 0.5)


@dataclass(frozen=True)
class Filter:
    start: Array  # the first estimate
    start_root: Array  # roots of P0, QN and RN; the first two may differ between runs
    process_root: Array
    noise_root: Array
    ranges: Array  # (2, parameters)
    period: float  # of a sampled plant; otherwise 0
    substeps: int  # steps of its integration
    # The outputs that wrap, as an encoder does, and the states that nothing sees but modulo a turn.
    wrapping: Array = field(default_factory=lambda: np.zeros(0, int))
    periodic: Array = field(default_factory=lambda: np.zeros(0, int))
    # For each of the first parameters, a column of the disturbances that do at rest what it does,
    # and a row that undoes that. What passes the end of its range is moved to them, and back.
    spill: Array = field(default_factory=lambda: np.zeros((0, 0)))
    recall: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def nplant(self) -> int:
        return len(self.start) - self.ranges.shape[1]

    @cached_property
    def widest(self) -> Array:
        """The largest standard deviation of each parameter, which nothing may show at rest."""
        first, step = (_lengths(by_run(root)) for root in (self.start_root, self.process_root))
        widest = np.maximum(first, 10 * step)[self.nplant :]
        return np.where(self.ranges[1, :, None] == UNBOUNDED, UNBOUNDED, widest)

    def with_reserve(self, spill: Array, recall: Array) -> "Filter":
        """Return this with more disturbances, which move only by what is spilt to them."""
        more = len(spill) + len(recall) - self.ranges.shape[1]
        start_root, process_root = (
            np.pad(root, [(0, more), (0, more), (0, 0)][: root.ndim])
            for root in (self.start_root, self.process_root)
        )
        return replace(
            self,
            start=np.pad(self.start, (0, more)),
            start_root=start_root,
            process_root=process_root,
            ranges=np.hstack([self.ranges, np.outer([-UNBOUNDED, UNBOUNDED], np.ones(more))]),
            spill=spill,
            recall=recall,
        )

    def on_edge(self, estimate: Array) -> Array:
        parameters, (low, high) = estimate[self.nplant :], self.ranges[:, :, None]
        return (parameters <= low) | (parameters >= high)

    def inside(self, estimate: Array) -> Array:
        (low, high), parameters = self.ranges[:, :, None], estimate[self.nplant :].copy()
        if count := len(self.recall):
            own = parameters[:count] + self.recall @ parameters[count:]
            own = own.clip(low[:count], high[:count])
            parameters[count:] += self.spill @ (parameters[:count] - own)
            parameters[:count] = own
        return np.concatenate([estimate[: self.nplant], parameters.clip(low, high)])

    def innovation(self, y: Array, expected: Array) -> Array:
        difference = y - expected
        difference[self.wrapping] = wrapped(difference[self.wrapping])
        return difference

    def corrected(
        self, model: FilterModel, estimate: Array, root: Array, y: Array, u: Array
    ) -> tuple[Array, Array]:
        """Take in the channels of a measurement that are finite."""
        expected, H = model.outputs(estimate, u)
        innovation, count, size = self.innovation(y, expected), len(y), len(estimate)
        both = np.zeros((count + size, count + size, estimate.shape[1]))
        both[:count, :count], both[:count, count:] = by_run(self.noise_root), _product(H, root)
        both[count:, count:] = root
        if (missing := ~np.isfinite(innovation + H.sum(axis=1))).any():
            # A missing channel is replaced by pure noise, which moves no estimate.
            both[:count] = np.where(missing[:, None], 0, both[:count])
            own = np.eye(count + size, count)[:, :, None] * missing
            both, innovation = np.concatenate([both, own], axis=1), np.where(missing, 0, innovation)
        both = triangular(both)
        for i in range(count):
            explained = (both[i, :i] * innovation[:i]).sum(axis=0)
            innovation[i] = (innovation[i] - explained) / both[i, i]
        change = (both[count:, :count] * innovation).sum(axis=1)
        return self._sound(estimate + change, both[count:, count:])

    def advanced(
        self, model: FilterModel, estimate: Array, errors: Array, u: Array
    ) -> tuple[Array, Array]:
        """Return the estimate one sample on, and what becomes of the columns of `errors`."""
        n, both = self.nplant, np.concatenate([estimate[:, None], errors], axis=1)

        def rate(y: Array) -> Array:
            value, slopes = model.update(y[:, 0], u)
            result = np.zeros_like(y)
            result[:n, 0], result[:n, 1:] = value, _product(slopes, y[:, 1:])
            return result

        if self.period:
            for _ in range(self.substeps):
                both = classical_step(rate, both, self.period / self.substeps)[1]
        else:
            both[:n] = rate(both)[:n]
        return both[:, 0], both[:, 1:]

    def predicted(
        self, model: FilterModel, estimate: Array, root: Array, u: Array
    ) -> tuple[Array, Array]:
        estimate, root = self.advanced(model, estimate, root, u)
        process = np.broadcast_to(by_run(self.process_root), root.shape)
        root = triangular(np.concatenate([root, process], axis=1))
        sizes = _lengths(root[self.nplant :])
        root[self.nplant :] *= (self.widest / np.maximum(sizes, self.widest + 1e-300))[:, None]
        return self._sound(estimate, root)

    def _sound(self, estimate: Array, root: Array) -> tuple[Array, Array]:
        """Start again if the estimate has left the region in which the model is defined."""
        if (lost := ~np.isfinite(estimate.sum(axis=0) + root.sum(axis=(0, 1)))).any():
            estimate = np.where(lost, self.start[:, None], estimate)
            root = np.where(lost, by_run(self.start_root), root)
        return self.inside(estimate), root

    def rates(
        self, model: FilterModel, estimate: Array, P: Array, y: Array, u: Array
    ) -> tuple[Array, Array]:
        """Return those of the estimate and of its covariance, in continuous time."""
        n, inside = self.nplant, self.inside(estimate)
        (value, slopes), (expected, H) = model.update(inside, u), model.outputs(inside, u)
        innovation = self.innovation(y, expected)
        seen = np.isfinite(innovation)
        HP, innovation = _product(np.where(seen[:, None], H, 0), P), np.where(seen, innovation, 0)
        noise = by_run(self.noise_root @ self.noise_root.T)
        noise = np.where(seen[:, None] & seen, noise, by_run(np.eye(len(y))))
        gain = np.linalg.solve(noise.transpose(2, 0, 1), HP.transpose(2, 0, 1)).T
        change, spread = (gain * innovation).sum(axis=1), np.zeros_like(P)
        change[:n] += value
        spread[:n] = _product(slopes, P)
        inwards = change[n:] * (inside[n:] - self.ranges.mean(axis=0)[:, None]) < 0
        if not self.spill.size:
            change[n:] = np.where(self.on_edge(estimate) & ~inwards, 0, change[n:])
        # A parameter's drift fades out as its variance nears the widest.
        room = np.ones_like(estimate)
        room[n:] = 10 * (1 - np.diagonal(P).T[n:] / (self.widest**2 + 1e-300)).clip(0, 0.1)
        process = np.sqrt(room)[:, None] * by_run(self.process_root)
        drift = _product(process, process.swapaxes(0, 1))
        return change, spread + spread.swapaxes(0, 1) + drift - _product(gain, HP)


def by_run(matrix: Array) -> Array:
    """Give a matrix that all runs share a last axis."""
    return matrix if matrix.ndim == 3 else matrix[:, :, None]


def _product(left: Array, right: Array) -> Array:
    if left.shape[2] == right.shape[2] == 1:
        return (left[:, :, 0] @ right[:, :, 0])[:, :, None]
    # Kernels give a row for each run, on which einsum is several times slower.
    return np.einsum("ijk,jlk->ilk", np.ascontiguousarray(left), right)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ijk,ijk->ik", rows, rows))


def triangular(wide: Array) -> Array:
    """Return the lower triangular L, with no negative diagonal, for which L L' = wide wide'."""
    if wide.shape[2] == 1:
        lower = np.transpose(np.linalg.qr(wide[:, :, 0].T, mode="r"))
        return (lower * np.where(np.diag(lower) < 0, -1, 1))[:, :, None]
    # LAPACK would take the runs one by one; the modified Gram-Schmidt method takes all at once.
    rows, lower = wide.copy(), np.zeros((len(wide), len(wide), wide.shape[2]))
    for i, row in enumerate(rows):
        lower[i, i] = length = np.sqrt(np.einsum("jk,jk->k", row, row))
        row /= np.where(length > 0, length, 1)
        lower[i + 1 :, i] = shares = np.einsum("ijk,jk->ik", rows[i + 1 :], row)
        rows[i + 1 :] -= shares[:, None] * row
    return lower
