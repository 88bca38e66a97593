"""The last step of a law: the least move of its input with which the model keeps every limit.

Each limit, at each point of the look ahead, is a row: its excess, as a share of its room. A pass
linearises the rows in the input, and projects the input on them. Rows that depend on the state
share one slack, so there is always an answer. A pass has no branch, so it is traced whole.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .horizon import Dynamics, Horizon, look_ahead
from .memory import Memory
from .projection import least_distance

_PASSES = 3  # linearisations of the limits in one sample
_EXACT_PASSES = 8  # with limits on the inputs alone; each at least halves the way to a curved one
HALVINGS = 30  # of the way to an input that is known to be allowed
SOFTNESS = 1e-4  # a slack of this size weighs as much as a move of the input by its whole reach
NUDGE = 0.004  # a row's slope is a difference over this share of the input's reach
# An exact limit is moved in by this share of its room, so that rounding cannot pass it.
INSIDE = 2e-6
SETTLED = 1e-3  # passes stop once the input moves by less than this share of a nudge
SNAP = 1e-7  # an input within this share of its reach from a bound is put on it
LEAST_ROOM = 0.02  # the share of its room that a limit keeps, however large its margin
OPEN = 1e20  # stands for an infinite limit


class GuardLimits(NamedTuple):
    """What a guard needs. An open side is infinite. All may have a last axis, for the run."""

    inputs: Array  # (2, m)
    rates: Array  # (2, m): per sample
    quantities: Array  # (2, q)
    resting: Array  # (q,): their values at the trim
    trim: Array  # (m,)
    metric: Array  # (m, m): maps the unit ball to the moves of equal cost in R

    def column(self) -> Array:
        """Return these as one argument of a trace, with one over its room for each bound."""
        nearness = 1 / (self.quantities - self.resting)
        parts = self._replace(quantities=nearness)
        count = self.trim.size // len(self.trim)
        return np.concatenate([part.reshape(-1, count) for part in parts]).clip(-OPEN, OPEN)

    def as_columns(self) -> "GuardLimits":
        return GuardLimits.of(self.column(), len(self.trim), len(self.resting))

    @classmethod
    def of(cls, column: Array, m: int, q: int) -> "GuardLimits":
        """Undo `column`, but for the rooms. Each part keeps a last axis."""
        shapes = (2, m), (2, m), (2, q), (q,), (m,), (m, m)
        parts = np.split(column, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return cls(
            *(part.reshape(*s, column.shape[1]) for part, s in zip(parts, shapes, strict=True))
        )


class Rows(NamedTuple):
    """What a guard watches: first the quantities of the inputs alone, which it keeps exactly."""

    exact: int
    quantity: Array
    ahead: Array  # its point of the look ahead
    base: Array  # the last point that the input cannot move
    backoff: Array
    fading: Array  # the share of an excess there that may be left

    @classmethod
    def of(cls, exact: Array, horizon: Horizon | None, delay: int) -> "Rows":
        rows = [(j, 0, 0, INSIDE, 0.0) for j in np.flatnonzero(exact).tolist()]
        watched = zip(horizon.first, horizon.last, horizon.backoff, strict=True) if horizon else ()
        for j, (first, last, backoff) in enumerate(watched):
            count = last - first + 1
            for k in range(1, count + 1):
                fading = 1 - k / (2 * count - 1) if first > delay else 0.0
                rows.append((j, first + k - 1, max(first - 1, 0), backoff * k / count, fading))
        table = np.array(rows).reshape(-1, 5).T
        return cls(int(np.count_nonzero(exact)), *table[:3].astype(int), *table[3:])


class SafetyFilter:
    """A guard's arithmetic for any parameters. All arguments have a column for each state."""

    def __init__(
        self, memory: Memory, exact: Array, horizon: Horizon | None, compiled: bool = True
    ) -> None:
        self.memory, self.exact, self.horizon, self._compiled = memory, exact, horizon, compiled
        self.rows = Rows.of(exact, horizon, memory.delay)
        self.passes = _EXACT_PASSES if self.rows.exact else _PASSES

    def box(self, limits: GuardLimits, past: Array) -> tuple[Array, Array]:
        """Return the range of each input. Its own limits come before those on its rate."""
        low, high = limits.inputs
        if self.memory.rated:
            last = past[: self.memory.width]
            low, high = (_clip(last + rate, low, high) for rate in limits.rates)
        return low, high

    def _usage(self, limits: GuardLimits, values: Array, quantity: Array) -> Array:
        moved = values - limits.resting[quantity]
        return np.maximum(*(moved * nearness[quantity] for nearness in limits.quantities))

    def linearised(
        self, model: Dynamics, limits: GuardLimits, x: Array, past: Array, u: Array
    ) -> tuple[Array, Array]:
        """Return each row's excess, (rows, k), and its slopes by the inputs, (rows, m, k)."""
        rows, m, q = self.rows, len(u), len(self.exact)
        reach = np.sqrt((limits.metric * limits.metric).sum(axis=1))
        nudges = NUDGE * np.minimum(reach, limits.inputs[1] - limits.inputs[0])
        nudges = np.where(u + nudges > limits.inputs[1], -nudges, nudges)  # the plant may clip
        tried = np.concatenate([u + unit[:, None] * nudges for unit in np.eye(m + 1, m)], axis=1)
        x, past = (np.concatenate([part] * (m + 1), axis=1) for part in (x, past))
        values = model.measure(x, tried)[rows.quantity[: rows.exact]]
        allowed = 1 - rows.backoff[:, None]
        if self.horizon and len(rows.ahead) > rows.exact:
            eased = partial(_eased, limits) if self.horizon.easing.any() else None
            ahead = look_ahead(model, self.horizon, self.memory, x, past, tried, eased)
            later = slice(rows.exact, None)
            values = np.concatenate([values, ahead[(q * rows.ahead + rows.quantity)[later]]])
            # A state that is already past its limit is brought back over the whole look ahead.
            base = self._usage(
                limits, ahead[q * rows.base + rows.quantity, -len(u.T) :], rows.quantity
            )
            allowed = allowed + rows.fading[:, None] * np.maximum(base - 1, 0)
        values = values.reshape(len(values), m + 1, -1)
        moved = values[:, -1] - limits.resting[rows.quantity]
        low, high = limits.quantities[:, rows.quantity]
        nearness = np.where(moved > 0, high, low)
        slopes = (values[:, :-1] - values[:, -1:]) * nearness[:, None] / nudges
        known = np.abs(slopes.sum(axis=1)) < OPEN
        return np.where(known, moved * nearness - allowed, -1), np.where(known[:, None], slopes, 0)

    def improved(
        self, model: Dynamics, x: Array, past: Array, wanted: Array, u: Array, column: Array
    ) -> Array:
        """Take one pass towards the allowed input nearest to `wanted`, linearising at `u`.

        Return that input, and below it one near it that keeps the exact limits to rounding.
        """
        limits = GuardLimits.of(column, len(u), len(self.exact))
        (low, high), metric = self.box(limits, past), limits.metric + 0 * u[0]
        excess, slopes = self.linearised(model, limits, x, past, u)
        excess = excess + (slopes * (wanted - u)).sum(axis=1)
        rows = np.concatenate([(slopes[:, :, None] * metric).sum(axis=1), -metric, metric])
        soft = [self.rows.exact <= i < len(excess) for i in range(len(rows))]
        slack = 0 * rows[:, :1] - SOFTNESS * np.array(soft)[:, None, None]
        rows = np.concatenate([rows, slack], axis=1) if any(soft) else rows
        y = least_distance(
            rows, np.concatenate([excess, low - wanted, wanted - high]), self._compiled
        )
        near = SNAP * metric.diagonal().T
        if any(soft):  # the rounding of the solution grows with the slack
            near = near * _clip(SOFTNESS * y[-1], 1, 1 / SOFTNESS)
        u = wanted + (metric * y[: len(u)]).sum(axis=1)
        u = np.where(u > high - near, high, np.where(u < low + near, low, u))
        if not self.rows.exact:
            return np.concatenate([u, u])
        kept = self._drawn(model, limits, x, u, trim := limits.trim + 0 * u)
        if self.memory.rated:
            last = self._drawn(model, limits, x, _clip(past[: len(u)], *limits.inputs), trim)
            kept = self._drawn(model, limits, x, _clip(kept, low, high), last)
        return np.concatenate([u, kept])

    def _drawn(
        self, model: Dynamics, limits: GuardLimits, x: Array, u: Array, anchor: Array
    ) -> Array:
        """Return the furthest input on the way from `anchor` to `u` that keeps the exact limits."""
        quantity = self.rows.quantity[: self.rows.exact]

        def allowed(u: Array) -> Array:
            return self._usage(limits, model.measure(x, u)[quantity], quantity).max(axis=0) <= 1

        fine, good, bad = allowed(u), anchor, u
        if u.dtype != object and fine.all():
            return u
        for _ in range(HALVINGS):
            kept = allowed(middle := (good + bad) / 2)
            good, bad = np.where(kept, middle, good), np.where(kept, bad, middle)
        return np.where(fine, u, good)


def _eased(limits: GuardLimits, u: Array, samples: float) -> Array:
    trim, rates = (
        np.tile(part, len(u.T) // len(limits.trim.T)) for part in (limits.trim, limits.rates)
    )
    return u + _clip(trim - u, *(samples * rates))


def _clip(value: Array, low: Array | float, high: Array | float) -> Array:
    return np.minimum(np.maximum(value, low), high)


class Guard:
    """A `SafetyFilter` with its limits.

    `improved` is its method of that name on the model, which takes the `fixed` columns last.
    """

    def __init__(
        self,
        safety_filter: SafetyFilter,
        limits: GuardLimits,
        improved: Callable[..., Array],
        fixed: Sequence[Array] = (),
    ) -> None:
        self.safety_filter, self.limits, self._improved = safety_filter, limits, improved
        self._fixed = [limits.column(), *fixed]
        self._columns = GuardLimits.of(self._fixed[0], len(limits.trim), len(limits.resting))
        self._settled = SETTLED * NUDGE * np.sqrt((self._columns.metric**2).sum(axis=1))

    def narrowed(self, margins: Array) -> "Guard":
        """Return this guard with both limits of each quantity moved inwards."""
        quantities = narrowed(self.limits.quantities, self.limits.resting, margins)
        limits = self.limits._replace(quantities=quantities)
        return Guard(self.safety_filter, limits, self._improved, self._fixed[1:])

    def __call__(self, x: Array, past: Array, demand: Array) -> Array:
        """Take the plant's states, the remembered inputs and the law's demand, by columns."""
        wanted = _clip(demand, *self.safety_filter.box(self._columns, past))
        if not len(self.safety_filter.rows.ahead):
            return wanted
        m, result = len(wanted), self._improved(x, past, wanted, wanted, *self._fixed)
        busy = np.nonzero((result[:m] != wanted).any(axis=0))[0]
        for _ in range(self.safety_filter.passes - 1):
            if not busy.size:
                break
            u = result[:m, busy]
            settled, *fixed = (
                part[:, busy] if part.shape[1] > 1 else part
                for part in (self._settled, *self._fixed)
            )
            # From far outside a curved set, aiming at the demand again would swing around it.
            aim = u if self.safety_filter.rows.exact else wanted[:, busy]
            new = self._improved(x[:, busy], past[:, busy], aim, u, *fixed)
            result[:, busy], busy = new, busy[(np.abs(new[:m] - u) > settled).any(axis=0)]
        return result[m:]


def narrowed(bounds: Array, resting: Array, margins: Array) -> Array:
    """Move limits inwards, but leave each a little room around the trim."""
    nearest = resting + LEAST_ROOM * (bounds - resting)
    low = np.minimum(bounds[0] + margins, nearest[0])
    return np.array([low, np.maximum(bounds[1] - margins, nearest[1])])
