"""A plant's predictions of a log, and their exact slopes by its start and its parameters.

    x[k+1] = F(x[k] + L[k] (y[k] - h(x[k])), u[k])

Without gains L this is a simulation. With a Kalman filter's, it stays near the log even if the
plant is unstable or the parameters are far off.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from .._model.calls import timed_models
from .._model.model import Model
from .._model.plant import Plant
from .._model.reading.logs import Log
from .._numerics.steppers import timed_step
from .._numerics.threads import blocks
from .._types import Array, Params
from .recursion import Recursion

_CHUNK = 4096  # steps whose slopes are held at once
_NUDGE = 1e-6  # of a variable's size
_WINDOW = 10  # samples, within which a unit of drift shows in a sensor as much as its noise
_ROUNDING = 1e-3  # of a step: times that are nearer are the same
_JUMPS = {"sign", "where", "less", "less_equal", "floor", "ceil"}
_FIRST_DOUBT = 10  # units of drift


class Record(NamedTuple):
    """A log by rows, with as many rows between its samples as the plant needs steps."""

    known: Array  # the time, the step's length, the inputs and their rates
    y: Array  # NaN wherever nothing was measured
    samples: Array  # the rows that are the log's own

    @classmethod
    def of(cls, log: Log, delays: Array, longest: float) -> "Record":
        """Cut it into steps no longer than this, which end wherever a delayed input changes."""
        rounding = _ROUNDING * np.diff(log.t).min()
        changes = np.unique([log.t + delay for delay in delays])
        changes = changes[(changes < log.t[-1]) & (np.diff(changes, prepend=-np.inf) > rounding)]
        after = log.t.searchsorted(changes).clip(1)
        apart = np.minimum(log.t[after] - changes, changes - log.t[after - 1]) > rounding
        breaks = np.union1d(log.t, changes[apart])
        steps = np.append(np.ceil(np.diff(breaks) / longest - _ROUNDING).clip(1), 1).astype(int)
        lengths, firsts = np.diff(breaks) / steps[:-1], np.cumsum(steps) - steps
        h = np.append(lengths, lengths[-1]).repeat(steps)
        times = breaks.repeat(steps) + h * (np.arange(len(h)) - firsts.repeat(steps))
        y, samples = np.full((len(h), len(log.y)), np.nan), firsts[breaks.searchsorted(log.t)]
        y[samples] = log.y.T
        middles = (log.input_at(j, times + h / 2 - delay) for j, delay in enumerate(delays))
        u, rates = np.transpose(list(middles), (1, 0, 2))
        return cls(np.vstack([times, h, u - rates * h / 2, rates]).T, y, samples)


class Prediction(NamedTuple):
    states: Array  # by rows, before each correction
    outputs: Array  # at the log's own samples
    rows: Array  # what else each step was given
    samples: Array


class Predictor:
    """A row of data is the parameters `names`, what is `known`, and then what corrects a step."""

    def __init__(self, plant: Plant, params: Params, names: Sequence[str], noutputs: int) -> None:
        self.plant, self.params, self.names = plant, params, list(names)
        n, p = self._n, self._p = len(plant.states), noutputs
        self._rates = len(names) + 2 + len(plant.inputs)
        self._known = self._rates + len(plant.inputs)
        self.update, self.output = timed_models(plant, self.names, p)
        parts = [self.update, self.output]
        self._open = Model(self._simulated, n + p, "a step", (), True, parts)
        self._closed = Model(self._corrected, n + p, "a prediction", (), True, parts)
        kalman = Model(self._filtered, n + n * n + n * p, "a filter's step", (), True, parts)
        self.sizes = np.ones(n + len(names))  # of the states and parameters, for differences
        self._predict = Recursion(self._closed, params, n, self._known + p + n * p)
        self._filter = Recursion(kalman, params, n + n * n, self._known + 2 * p + n)

    @property
    def jumps(self) -> bool:
        """Whether the update may jump, as dry friction does. A step's slopes miss that."""
        widths = self._n, len(self.plant.inputs), 1 + len(self.names)
        found = self.update.trace(self.params, list(map(np.zeros, widths)))
        return bool(found and _JUMPS & set(found.table.operations))

    def arguments(self, row: Array) -> tuple[Array, Array]:
        """Return the inputs, and the time and parameters, as the plant's functions take them."""
        count = len(self.names)
        return row[count + 2 : self._rates], np.concatenate([row[count : count + 1], row[:count]])

    def _advanced(self, x: Array, row: Array, params: Params) -> Array:
        (u, given), h = self.arguments(row), row[len(self.names) + 1]
        if self.plant.discrete:
            return self.update(params, x, u, given)

        def update(x: Array, first: Array, now: Array) -> Array:
            moved = row[self._rates : self._known] * (now[0] - given[0])
            return self.update(params, x, first + moved, now)

        return timed_step(update, x, u, given, h)

    def _simulated(self, x: Array, row: Array, params: Params) -> Array:
        outputs = self.output(params, x, *self.arguments(row))
        return np.concatenate([self._advanced(x, row, params), outputs])

    def _corrected(self, x: Array, row: Array, params: Params) -> Array:
        y, gain = np.split(row[self._known :], [self._p])
        outputs = self.output(params, x, *self.arguments(row))
        x = x + (gain.reshape(self._n, self._p, -1) * (y - outputs)).sum(axis=1)
        return np.concatenate([self._advanced(x, row, params), outputs])

    def _filtered(self, state: Array, row: Array, params: Params) -> Array:
        """Take one step of an extended Kalman filter, and return its gain too."""
        n, steps, known = self._n, _NUDGE * self.sizes[: self._n], row[: self._known]
        x, P = state[:n], state[n:].reshape(n, n)
        y, weights, drift = np.split(row[self._known :, 0], [self._p, 2 * self._p])
        outputs, (H,) = self.output.jacobian(params, steps, x, *self.arguments(row))
        for slopes, weight in zip(H, weights, strict=True):  # one sensor at a time needs no solve
            shown = P @ slopes
            P = P - np.outer(shown, shown) * (weight / (1 + weight * (slopes @ shown)))
        gain = P @ H.T * weights
        x = x + gain @ (y[:, None] - outputs)
        following, (A,) = self._open.jacobian(params, steps, x, known)
        P = A[:n] @ P @ A[:n].T + np.diag(drift)
        return np.concatenate([following[:n, 0], (P + P.T).ravel() / 2, gain.ravel()])[:, None]

    def _rows(self, record: Record, values: Array, *more: Array) -> Array:
        measured = np.where(np.isnan(record.y), 0, record.y)  # a gap has no gain, and no weight
        return np.hstack([np.tile(values, (len(measured), 1)), record.known, measured, *more])

    def path(self, record: Record, start: Array, values: Array, gains: Array | None) -> Prediction:
        """Any `gains` have a row for each of the log's own samples."""
        n, by_rows = self._n, np.zeros((len(record.y), self._n * self._p))
        by_rows[record.samples] = 0 if gains is None else gains
        results = self._predict(start, rows := self._rows(record, values, by_rows))
        return Prediction(
            np.vstack([start, results[:-1, :n]]), results[record.samples, n:], rows, record.samples
        )

    def gains(
        self, record: Record, start: Array, values: Array, noise: Array, speed: float
    ) -> Array:
        """Return the gains of a filter whose states drift by `speed` units in each sample."""
        A, H = self.local(start[None], np.append(values, record.known[0])[None])
        spacing = int(np.median(np.diff(record.samples)))
        shown, H = np.zeros(self._n), H[0] / noise[:, None]
        for _ in range(_WINDOW * spacing):
            shown, H = np.maximum(shown, np.abs(H).max(axis=0)), H @ A[0]
        units = np.divide(1, shown, out=np.zeros(self._n), where=shown > 0)
        drift = np.tile((speed * units) ** 2 / spacing, (len(record.y), 1))
        rows = self._rows(record, values, np.isfinite(record.y) / noise**2, drift)
        first = np.append(start, np.diag(_FIRST_DOUBT * units) ** 2)
        return self._filter(first, rows)[record.samples, len(first) :]

    def local(self, states: Array, rows: Array) -> tuple[Array, Array]:
        """Return the slopes of the plant's own step and outputs by the state, at each row."""
        steps, known = _NUDGE * self.sizes[: self._n], rows[:, : self._known]
        slopes = self._open.jacobian(self.params, steps, states.T, known.T)[1]
        return slopes[:, : self._n], slopes[:, self._n :]

    def slopes(self, path: Prediction) -> Array:
        """Return those of the outputs, (samples, outputs, states + parameters)."""
        samples = path.samples
        n, steps, found = self._n, _NUDGE * self.sizes, []
        S, (i, j) = np.eye(n, len(steps)), np.indices((n, n))
        for chunk in blocks(len(path.states), _CHUNK):
            J = self._closed.jacobian(self.params, steps, path.states[chunk].T, path.rows[chunk].T)
            (A, H), (B, D) = (np.split(part, [n], axis=1) for part in np.split(J[1], [n], axis=2))
            # S[k+1] - A[k] S[k] = B[k] is one banded triangular system for all the steps.
            band = np.zeros((2 * n, len(A) + 1, n))
            band[n + i - j, :-1, j] = -A.transpose(1, 2, 0)
            right = np.concatenate([S[None], np.pad(B, ((0, 0), (0, 0), (n, 0)))])
            along = dtbtrs(band.reshape(2 * n, -1), right.reshape(-1, len(steps)), "L", "N", "U")
            along = along[0].reshape(right.shape)
            own = samples[slice(*samples.searchsorted([chunk.start, chunk.stop]))] - chunk.start
            found.append(H[own] @ along[own] + np.pad(D[own], ((0, 0), (0, 0), (n, 0))))
            S = along[-1]
        return np.concatenate(found)

    def confirm(self, path: Prediction, count: int) -> bool:
        """Return whether the traces agree with the plant's own functions, at some points."""
        few = np.linspace(0, len(path.states) - 1, count).astype(int)
        x, (u, given) = path.states[few].T, self.arguments(path.rows[few].T)
        # The time and the parameters come last, so their slopes are compared as well.
        n, rest = self._n, np.abs(np.vstack([u, given[:1]])).max(axis=1)
        rest = np.where(rest > 0, rest, 1)
        steps = _NUDGE * np.concatenate([self.sizes[:n], rest, self.sizes[n:]])
        models = self.update, self.output
        agreed = [model.confirm_slopes(self.params, steps, x, u, given) for model in models]
        return all(agreed)
