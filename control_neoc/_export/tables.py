"""A law as arrays and names, and the arithmetic that evaluates it.

    u = clip(u_eq(p) + sum over nodes of weight(p) W_node(p) features_node(z)),  z = dx / scale

The features are 1, z, the last layer of a network and some monomials; a node has either of the
last two, or neither. Outside the polytope ``reach @ z <= 1`` its part grows linearly along rays.
Limits on rates and a guard, if there are any, take the place of the clip.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._model.model import Model, inlined
from .._model.table import Table
from .._model.tracing import is_symbolic
from .._numerics.network import unit
from .._problem.regulator import wrapped
from .._problem.timebase import Timebase
from .._runtime.course import Course
from .._runtime.filter import Filter, Sensed
from .._runtime.foresight import Dynamics, Foresight
from .._runtime.guard import Guard, Limits, Watch
from .._runtime.memory import Memory
from .._tuning.grid import Grid, Share
from .._types import Array, Params

_NONE: Params = {}


@dataclass(frozen=True)
class Piece:
    """The law of one node."""

    reach: Array  # (faces, n)
    layers: tuple[Array, ...]  # each (units, inputs + 1), with the biases last
    fade: Array  # (n,): the linear features are z / (1 + fade . z^2)
    tree: Array  # (terms, 2): each monomial is the latest of one degree less, times one state
    weights: Array  # (features, 1 + parameters, m): the law, then its slope by each parameter

    @cached_property
    def _levels(self) -> list[tuple[Array, Array, Array]]:
        """For each degree: the rows of its monomials, of their parents, and their last factors."""
        degrees, latest, parents = self.tree[:, 0], {0: 0}, []
        for row, degree in enumerate(degrees.tolist(), 1):
            parents.append(latest[degree - 1])
            latest[degree] = row
        members = (np.flatnonzero(degrees == degree) for degree in np.unique(degrees))
        return [(rows + 1, np.array(parents)[rows], self.tree[rows, 1]) for rows in members]

    def features(self, z: Array) -> Array:
        """Return the features at the columns of z, as they are continued beyond `reach`."""
        stretch = (self.reach @ z).max(axis=0, initial=1)
        hidden = z = z / stretch
        for layer in self.layers:
            hidden = unit(layer[:, :-1] @ hidden + layer[:, -1:])
        monomials = np.ones((len(self.tree) + 1, z.shape[1]))
        for rows, parents, factors in self._levels:
            monomials[rows] = monomials[parents] * z[factors]
        return stretch * np.concatenate(
            [
                monomials[:1],
                z / (1 + self.fade @ z**2),
                hidden[: len(hidden) * bool(self.layers)],
                monomials[1:],
            ]
        )


class Operating(NamedTuple):
    """What goes with the trim. In `Tables.trim` these lie end to end; an open limit is zero."""

    x: Array  # all of the law's states
    u: Array  # all of the plant's inputs
    low: Array  # the limits of the controlled ones
    high: Array
    drift: Array  # of the plant's states, in steady motion
    rates: Array  # low and then high, per sample, if there are any
    bounds: Array  # likewise, of a guard's quantities
    resting: Array  # and the rest as in its `Limits`
    metric: Array


@dataclass(frozen=True)
class Guarding:
    """A guard's model: of the plant's states, any time, all inputs, and the parameters."""

    names: tuple[str, ...]
    update: Table
    quantities: Table
    bounded: Array  # (2, q) of bool
    exact: Array  # (q,) of bool
    sight: Foresight


@dataclass(frozen=True)
class Sensing:
    """A filter, whose model is of the estimate, all inputs, and the signals."""

    outputs: tuple[str, ...]
    estimated: tuple[str, ...]
    filter: Filter
    update: Table  # each result follows its gradient by the estimate
    measure: Table

    def model(self, signals: Array) -> Sensed:
        return Sensed(*(partial(_linearised, t, signals) for t in (self.update, self.measure)))


def _linearised(table: Table, signals: Array, estimate: Array, u: Array) -> tuple[Array, Array]:
    rows = table(np.concatenate([estimate, u, signals])[:, None]).reshape(-1, len(estimate) + 1)
    return rows[:, -1], rows[:, :-1]


@dataclass(frozen=True)
class Tables:
    states: tuple[str, ...]  # the plant's, then any integrators, then any remembered inputs
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    timebase: Timebase
    controlled: Array  # (m,) indices
    limited: Array  # (2, m) of bool
    angles: Array  # (n,) of bool
    integrated: Array  # (integrators, plant's states)
    scale: Array  # (n,)
    region: Array  # (2, n): the extent of the tested runs, in z
    defaults: Array  # (parameters,): the nominal values, which may be outside the grid
    grid: Grid
    trim: Array  # (orders of each parameter..., entries): Chebyshev coefficients of `Operating`
    # One for each node, or one for NEOC from the defaults; without parameters, any number to add.
    pieces: tuple[Piece, ...]
    memory: Memory
    rate_limited: Array  # (2, m) of bool
    error: float = 0.0
    guarding: Guarding | None = None
    sensing: Sensing | None = None
    course: Course | None = None  # in place of pieces; the one parameter is then the time

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @property
    def nplant(self) -> int:
        return self.integrated.shape[1]

    @property
    def signals(self) -> list[str]:
        """The parameters that are given, not estimated."""
        return [p for p in self.parameters if not (self.sensing and p in self.sensing.estimated)]

    @property
    def measured(self) -> int:
        """The states that a step is given: in continuous time, it cannot advance integrators."""
        return self.nplant if self.timebase.discrete else len(self.states)

    @cached_property
    def starts(self) -> Operating:
        """Where each part of `Operating` begins, with its whole length in place of the first."""
        m, q = len(self.controlled), len(self.guarding.exact) if self.guarding else 0
        sizes = [len(self.states), len(self.inputs), m, m, self.nplant, 2 * m * self.memory.rated]
        return Operating._make(np.roll(np.cumsum([*sizes, 2 * q, q, m * m * bool(q)]), 1))

    def coordinate(self, j: int, value: float) -> float:
        """Map a parameter's range to (-1, 1)."""
        low, high = self.grid.axes[j][[0, -1]]
        if self.grid.logarithmic[j]:
            return 2 * math.log(value / low) / math.log(high / low) - 1
        return float(2 * (value - low) / (high - low) - 1)

    def operating(self, point: Iterable[float]) -> Operating:
        entries = self.trim
        for j, value in enumerate(point):
            entries = np.tensordot(
                chebvander(self.coordinate(j, value), len(entries) - 1)[0], entries, 1
            )
        return Operating(*np.split(entries, self.starts[1:]))

    @cached_property
    def watch(self) -> tuple[Watch, Model]:
        """The guard's arithmetic, and a pass of it on the model, for NumPy alone."""
        exact, sight = np.zeros(0, bool), None
        if self.guarding:
            exact, sight = self.guarding.exact, self.guarding.sight
        watch = Watch(self.memory, exact, sight, compiled=False)
        return watch, Model(
            partial(self._improved, watch), 2 * len(self.controlled), "", batches=True
        )

    def _improved(self, watch: Watch, *arguments: Any) -> Array:
        *columns, held, _ = arguments
        assert self.guarding

        def call(table: Table, x: Array, controls: Array) -> Array:
            rest = held[:, :1] + 0 * x[:1]
            rest[self.controlled] = controls
            return inlined(table, [x, rest]) if is_symbolic(x) else table(x, rest)

        update, measure = (
            partial(call, t) for t in (self.guarding.update, self.guarding.quantities)
        )
        period = None if self.timebase.stepping_plant else self.timebase.period or 1
        return watch.improved(Dynamics(update, measure, period), *columns)


class Evaluator:
    """The law of some `Tables` at one point of their parameters."""

    def __init__(self, tables: Tables, point: Iterable[float]) -> None:
        self.tables, self.point = tables, np.array(list(point), float)
        self.trim = tables.operating(self.point.tolist())
        self.limits = _opened(tables.limited, np.array([self.trim.low, self.trim.high]))
        shares = [Share(k, 1, self.point - tables.defaults) for k in range(len(tables.pieces))]
        if tables.parameters and len(shares) > 1:
            shares = tables.grid.shares(self.point.tolist())
        self._parts = [
            (tables.pieces[node], weight * (np.append(1, offset) @ tables.pieces[node].weights).T)
            for node, weight, offset in shares
        ]

    def wrapped(self, x: Array) -> Array:
        dx = (x.T - self.trim.x).T
        dx[self.tables.angles] = wrapped(dx[self.tables.angles])
        return dx

    def deviation(self, dx: Array) -> Array:
        if course := self.tables.course:
            return (course(self.point[0], (dx.T + self.trim.x).T).T - self.trim.u).T
        z = dx.reshape(len(dx), -1) / self.tables.scale[:, None]
        du = sum((weights @ piece.features(z) for piece, weights in self._parts), np.zeros(()))
        return du.reshape(-1, *dx.shape[1:])

    @cached_property
    def guard(self) -> Guard:
        tables, trim, m = self.tables, self.trim, len(self.tables.controlled)
        bounded = tables.guarding.bounded if tables.guarding else np.zeros((2, 0), bool)
        limits = Limits(
            self.limits,
            _opened(tables.rate_limited, trim.rates),
            _opened(bounded, trim.bounds),
            trim.resting,
            trim.u[tables.controlled],
            trim.metric.reshape(m, m) if tables.guarding else np.eye(m),
        )
        (watch, model), held = tables.watch, np.append(trim.u, self.point)[:, None]
        return Guard(watch, limits, lambda *columns: model.tabled(_NONE, *columns, held))

    def __call__(self, x: Array) -> Array:
        tables, u, dx = self.tables, np.tile(self.trim.u, (*x.shape[1:], 1)), self.wrapped(x)
        demand = u[..., tables.controlled] + self.deviation(dx).T
        if tables.guarding or tables.memory.rated:
            seen = ((dx.T + self.trim.x).T if tables.angles.any() else x).reshape(len(x), -1)
            plant = seen[: tables.nplant]
            if tables.course:
                plant = np.vstack([plant, np.full(len(plant.T), self.point[0])])
            moved = self.guard(
                plant, tables.memory.of(seen), demand.reshape(-1, demand.shape[-1]).T
            )
            demand = moved.T.reshape(demand.shape)
        u[..., tables.controlled] = demand.clip(*self.limits)
        return u.T


def closed(edges: Array) -> Array:
    """Return limits as `Operating` holds them."""
    return np.where(np.isfinite(edges), edges, 0)


def _opened(limited: Array, values: Array) -> Array:
    return np.where(limited, np.resize(values, limited.shape), [[-np.inf], [np.inf]])
