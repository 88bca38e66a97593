"""The last step of a law: the least move of its input with which the model keeps every limit.

Each limit, at each point of the look ahead, is a row: its excess, as a share of its room. The
rows are linearised in the input, and the input is projected on them, a fixed number of times.
Rows that depend on the state share one slack, so there is always an answer.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._types import Array
from .foresight import Foresight, Measure
from .memory import Memory

PASSES = 3
HALVINGS = 30  # of the way to an input that is known to be allowed
SOFTNESS = 3e-4  # a slack of this size weighs as much as a move of the input by its whole reach
NUDGE = 0.01  # of that reach, over which a row's slope is taken
INSIDE = 2e-6  # of its room, so that rounding does not put a projection past an exact limit
SETTLED = 1e-7  # of a room; a further pass would move the input by no more than rounding does


class Limits(NamedTuple):
    """What a guard needs at one set of parameters. An open side is infinite."""

    inputs: Array  # (2, m)
    rates: Array  # (2, m): per sample
    quantities: Array  # (2, q)
    resting: Array  # (q,): their values at the trim
    trim: Array  # (m,)
    metric: Array  # (m, m): maps the unit ball to the moves of equal cost in R


class Guard:
    """Takes the plant's states, the remembered inputs and a demand, each by columns."""

    def __init__(
        self,
        limits: Limits,
        memory: Memory,
        exact: Array,
        measure: Measure,
        sight: Foresight | None,
        look: Callable[[Array, Array, Array], Array] | None,
    ) -> None:
        """The `exact` quantities depend on the inputs alone. `look` is as `look_ahead`."""
        self.limits, self._memory, self._measure, self._look = limits, memory, measure, look
        sides, which = np.nonzero(np.isfinite(limits.quantities))
        rows = [
            (side, j, j, j, INSIDE, 0.0) for side, j in zip(sides, which, strict=True) if exact[j]
        ]
        self._exact, q = len(rows), len(exact)
        for side, j in zip(sides, which, strict=True) if sight else ():
            assert sight
            count, start = sight.last[j] - sight.first[j] + 1, q * bool(self._exact) + j
            # A state that is already past its limit is brought back over the whole look ahead.
            for k in range(1, count + 1):
                place, base = start + q * (sight.first[j] + k - 1), start + q * (sight.first[j] - 1)
                fading = (1 - k / (2 * count - 1)) * (sight.first[j] > memory.delay)
                rows.append(
                    (side, j, place, max(base, start), sight.backoff[j] * k / count, fading)
                )
        table = np.array(rows).reshape(-1, 6).T
        sides, which, self._places, self._bases = table[:4].astype(int)
        self._bounds = limits.quantities[sides, which, None]
        self._rooms = self._bounds - limits.resting[which, None]
        self._backoff, self._fading = table[4:, :, None]
        self.rows = len(rows)
        self._soft = SOFTNESS * (np.arange(len(rows)) >= self._exact)

    def box(self, past: Array) -> Array:
        """Return the range of each input. Its own limits come before those on its rate."""
        box = self.limits.inputs[:, :, None]
        if not self._memory.rated:
            return box
        reach = past[: self._memory.width] + self.limits.rates[:, :, None]
        return np.minimum(np.maximum(reach, box[0]), box[1])

    def __call__(self, x: Array, past: Array, demand: Array) -> Array:
        box = self.box(past)
        wanted = np.minimum(np.maximum(demand, box[0]), box[1])
        if not self.rows:
            return wanted
        values = self._values(x, past, wanted)
        excess = (values[self._places] - self._bounds) / self._rooms + self._backoff
        if (passing := np.nonzero((excess > 0).any(axis=0))[0]).size:
            with np.errstate(all="ignore"):
                wanted[:, passing] = self._moved(*_take(passing, x, past, wanted))
        return wanted

    def _values(self, x: Array, past: Array, u: Array) -> Array:
        if self.rows == self._exact:
            return self._measure(x, u)
        assert self._look
        ahead = self._look(x, past, u)
        return np.concatenate([self._measure(x, u), ahead]) if self._exact else ahead

    def _excess(self, values: Array) -> Array:
        past_it = np.maximum((values[self._bases] - self._bounds) / self._rooms, 0)
        excess = (values[self._places] - self._bounds) / self._rooms
        return excess + self._backoff - self._fading * past_it

    @cached_property
    def _nudges(self) -> Array:
        reach = np.sqrt((self.limits.metric**2).sum(axis=1))
        return NUDGE * np.minimum(reach, self.limits.inputs[1] - self.limits.inputs[0])[:, None]

    def linearised(self, x: Array, past: Array, u: Array) -> tuple[Array, Array]:
        """Return each row's excess, (rows, k), and its slopes by the inputs, (k, rows, m)."""
        m, count = u.shape
        # The plant may clip at the limits of its inputs.
        nudges = np.where(u + self._nudges > self.limits.inputs[1, :, None], -1, 1) * self._nudges
        tried = u[:, None] + np.eye(m, m + 1)[:, :, None] * nudges[:, None]
        around = (np.concatenate([part] * (m + 1), axis=1) for part in (x, past))
        excess = self._excess(self._values(*around, tried.reshape(m, -1))).reshape(-1, m + 1, count)
        slopes = ((excess[:, :-1] - excess[:, -1:]) / nudges).transpose(2, 0, 1)
        known = np.isfinite(slopes).all(axis=2)
        return np.where(known.T, excess[:, -1], -1), np.where(known[..., None], slopes, 0)

    def _moved(self, x: Array, past: Array, wanted: Array) -> Array:
        result, busy = self._allowed(x, past, wanted), np.arange(wanted.shape[1])
        u, metric = result.copy(), self.limits.metric
        for _ in range(PASSES):
            excess, slopes = self.linearised(x, past, u)
            box = self.box(past)
            walls = np.concatenate([box[0] - wanted, wanted - box[1]]).T
            rows = np.zeros((len(busy), len(excess) + len(walls.T), len(u) + 1))
            rows[:, : len(excess), :-1], rows[:, : len(excess), -1] = slopes @ metric, -self._soft
            rows[:, len(excess) :, :-1] = np.concatenate([-metric, metric])
            excess = excess.T + (slopes @ (wanted - u).T[:, :, None])[:, :, 0]
            move = metric @ least_distance(rows, np.concatenate([excess, walls], axis=1))[:, :-1].T
            new = self._allowed(x, past, np.minimum(np.maximum(wanted + move, box[0]), box[1]))
            result[:, busy] = new
            going = np.nonzero((np.abs(new - u) > SETTLED / NUDGE * self._nudges).any(axis=0))[0]
            if not going.size:
                break
            busy, (x, past, wanted, u) = busy[going], _take(going, x, past, wanted, new)
        return result

    def _allowed(self, x: Array, past: Array, u: Array) -> Array:
        """Return inputs that keep the exact limits: towards the trim, or else the last input."""
        if not self._exact:
            return u.copy()
        trim = np.broadcast_to(self.limits.trim[:, None], u.shape)
        u = self._drawn(x, u, trim)
        if not self._memory.rated:
            return u
        last = past[: len(u)].clip(*self.limits.inputs[:, :, None])
        return self._drawn(x, u.clip(*self.box(past)), self._drawn(x, last, trim))

    def _drawn(self, x: Array, u: Array, anchor: Array) -> Array:
        """Return the furthest allowed input on the way from `anchor` to `u`."""
        exact = slice(self._exact)

        def allowed(x: Array, u: Array) -> Array:
            values = self._measure(x, u)[self._places[exact]]
            return ((values - self._bounds[exact]) / self._rooms[exact] <= 0).all(axis=0)

        u = u.copy()
        if (outside := np.nonzero(~allowed(x, u) & np.isfinite(u).all(axis=0))[0]).size:
            x, good, bad = _take(outside, x, anchor, u)
            for _ in range(HALVINGS):
                kept = allowed(x, middle := (good + bad) / 2)
                good, bad = np.where(kept, middle, good), np.where(kept, bad, middle)
            u[:, outside] = good
        return u


def _take(columns: Array, *arrays: Array) -> list[Array]:
    return [array[:, columns] for array in arrays]


def least_distance(rows: Array, excess: Array) -> Array:
    """Return the shortest y with ``rows @ y + excess <= 0``, for each of some such problems."""
    lengths = np.sqrt((rows * rows).sum(axis=2)) + 1e-300
    rows, excess = rows / lengths[:, :, None], np.maximum(excess / lengths, -1e9)
    each, worst = np.arange(len(rows)), excess.argmax(axis=1)
    size = np.maximum(excess[each, worst], 0)[:, None]
    y = -size * rows[each, worst]  # most often, one row is all that binds
    left = (rows @ y[:, :, None])[:, :, 0] + excess
    goal = np.append(np.zeros(y.shape[1]), 1)
    for k in np.nonzero((left > 1e-12 * size).any(axis=1))[0]:
        # Lawson and Hanson's reduction to non-negative least squares.
        matrix = np.concatenate([-rows[k].T, excess[k, None] / size[k]])
        residual = matrix @ nnls(matrix, goal, maxiter=30 * len(rows[k]))[0] - goal
        if residual[-1] < -1e-15:
            y[k] = -size[k] * residual[:-1] / residual[-1]
    return y
