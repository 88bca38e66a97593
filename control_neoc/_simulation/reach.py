"""How near the plant itself can rest to some set points. The controller has no say in it."""

import numpy as np

from .._types import Array
from .subject import Bench, Drawn

_STEPS = 40  # of the Levenberg-Marquardt method
_STIFF = 1e3  # the weight of being at rest within the limits, beside that of a set point
_YIELDING = 1e-3  # and that of a set point without priority
_INSIDE = 5e-3  # of its room: a set point that needs more of a limit counts as beyond it
_AT_REST = 1e-4
_NUDGE = 1e-6
_SHARES = (0.15, 0.85)  # of the way between their limits, from which the inputs are tried too


class SteadyStates:
    """For some runs, with their plants' `values`, their `drawn` parameters and `wanted` signals."""

    def __init__(
        self, bench: Bench, values: Array, drawn: Drawn, wanted: Array, units: Array
    ) -> None:
        self._bench, self._subject, self._units = bench, bench.subject, units[:, None]
        self._given, self._wanted = np.pad(values, ((1, 0), (0, 0))), wanted
        self._drawn = {name: row for name, row in drawn.items() if name in bench.subject.params}
        self._controlled = bench.subject.controller.layout.controlled
        limits, scale = bench.subject.input_limits, bench.subject.input_scale
        self._sizes = np.append(bench.plant.scale, np.fmin(scale, np.ptp(limits, axis=0) / 2))
        bounds = bench.subject.limited.bounds(bench.usual, self._drawn)
        self._edges = np.hstack([limits[..., None] + 0 * wanted[0], bounds + 0 * wanted[0]])
        rooms = np.abs(np.hstack([limits, bench.bounds]) - self._resting)
        self._rooms = np.where(np.isfinite(rooms) & (rooms > 0), rooms, 1)[..., None]

    @property
    def _resting(self) -> Array:
        return np.append(self._subject.u[self._controlled], self._bench.resting)

    def _rows(self, z: Array, u: Array) -> Array:
        """Return the plant's motion, what passes each limit, and the errors of the set points."""
        plant, wiring, u = self._bench.plant, self._bench.wiring, u.copy()
        x, u[self._controlled] = np.split(self._sizes[:, None] * z, [plant.size])
        motion = plant.update(x, u, self._given) - wiring.plant.discrete * x
        own = x[wiring.states]
        limited = self._subject.limited.values(self._bench.usual, self._drawn, own, u)
        beyond = (np.vstack([u[self._controlled], limited]) - self._edges) / self._rooms
        beyond = np.maximum(-beyond[0], beyond[1]) + _INSIDE
        signals = np.vstack([plant.outputs(x, u, self._given)[wiring.outputs], own])
        errors = (signals[list(self._subject.held.values())] - self._wanted) / self._units
        return np.vstack([motion, np.maximum(beyond, 0), errors])

    def _slopes(self, z: Array, u: Array, rows: Array) -> Array:
        moved = (self._rows(z + _NUDGE * step[:, None], u) for step in np.eye(len(z)))
        return np.stack([(each - rows).T / _NUDGE for each in moved], axis=2)

    def _solved(self, z: Array, u: Array) -> Array:
        """Return the errors where the search ends; infinite if the plant does not rest there."""
        n, held, rows = self._bench.plant.size, len(self._wanted), self._rows(z, u)
        slopes, damping = self._slopes(z, u, rows), np.full(z.shape[1], 1e-6)
        terms = np.fmax.reduce(np.linalg.norm(slopes[:, :n], axis=2), axis=0, initial=1e-300)
        weights = np.full(len(rows), _STIFF)
        weights[:n] *= (np.abs(slopes[..., :n]) > 0).any(axis=(0, 1)) / terms  # the rest may travel
        weights[-held:] = np.where(self._subject.yielding, _YIELDING, 1)
        for _ in range(_STEPS):
            J, residual = weights[:, None] * slopes, (weights * rows.T)[..., None]
            J[~np.isfinite(J + residual).all(axis=(1, 2))] = 0  # such a run stays where it is
            normal = J.mT @ J + damping[:, None, None] * np.eye(len(z))
            step = np.linalg.solve(normal, -J.mT @ np.where(np.isfinite(residual), residual, 0))
            found = self._rows(z + step[..., 0].T, u)
            # Along a curved valley, a second step with the same slopes returns to its floor.
            missed = np.where(np.isfinite(found), found, 0).T * weights
            step += np.linalg.solve(normal, -J.mT @ missed[..., None])
            found = self._rows(trial := z + step[..., 0].T, u)
            better = ((weights * found.T) ** 2).sum(axis=1) < (residual**2).sum(axis=(1, 2))
            z, rows = np.where(better, trial, z), np.where(better, found, rows)
            damping = np.where(better, damping / 5, damping * 20).clip(1e-8, 1e12)
            slopes = self._slopes(z, u, rows)
        resting = (np.abs(weights * rows.T)[:, :-held] < _AT_REST * _STIFF).all(axis=1)
        return np.where(resting, rows[-held:], np.inf)

    def least_errors(self, x: Array, u: Array) -> Array:
        """Return the least that are found, from the plant's states `x` under `u`, and others."""
        bench, subject, zero = self._bench, self._subject, np.zeros(x.shape[1])
        trim = bench.wiring.spread(subject.x, 0)[:, None] + zero
        inputs, reach = subject.u[self._controlled], self._sizes[len(trim) :]
        low, high = np.where(
            np.isfinite(subject.input_limits),
            subject.input_limits,
            inputs + np.outer([-1, 1], reach),
        )
        others = [inputs, *(low + share * (high - low) for share in _SHARES)]
        starts = [(x, u[self._controlled]), *((trim, each[:, None] + zero) for each in others)]
        with np.errstate(all="ignore"):
            found = np.array([self._solved(np.vstack(w) / self._sizes[:, None], u) for w in starts])
        weights = np.where(subject.yielding, _YIELDING, 1)
        best = np.linalg.norm(found.mT * weights, axis=2).argmin(axis=0)
        return np.take_along_axis(found, best[None, None], axis=0)[0]
