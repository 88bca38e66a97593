"""A law as arrays and names, and the arithmetic that evaluates it.

    u = clip(u_eq(p) + sum over nodes of weight(p) W_node(p) features_node(z)),  z = dx / scale

The features are 1, z, the last layer of a network and some monomials; a node has either of the
last two, or neither. Outside the polytope ``reach @ z <= 1`` its part grows linearly along rays.
A law that was fitted to exact runs is a `GatedLaw` instead. Limits on rates and a guard, if
there are any, take the place of the clip.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._model.kernels import Kernel
from ..._model.model import MOST_WORK, Model, inlined
from ..._model.table import Table
from ..._model.tracing import is_symbolic
from ..._numerics.approximation.gated_network import GatedNetwork
from ..._numerics.approximation.grid import Grid
from ..._numerics.approximation.network import unit
from ..._numerics.approximation.series import Series
from ..._types import Array
from ..links.filter import Filter
from ..links.guard import SafetyFilter
from ..links.horizon import Dynamics, Horizon
from ..links.memory import Memory
from ..links.time_varying import TimeVaryingLaw
from ..links.timebase import Timebase
from ..online.plan import CLOCK
from ..online.planner import Planner

LinkFunction = Table | Callable[..., Array]
"""A trace or, in a controller that cannot be exported, what calls the user's function instead."""


@dataclass(frozen=True)
class NodeLaw:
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
        linear, learned = z / (1 + self.fade @ z**2), hidden if self.layers else hidden[:0]
        return stretch * np.concatenate([monomials[:1], linear, learned, monomials[1:]])


@dataclass(frozen=True)
class GatedLaw:
    """du = saturated(-K(p) z) + gate(z) W(p) h(z, p)."""

    network: GatedNetwork
    gain: Series  # K, row by row
    weights: Array  # (features, 1 + parameters, m), as a piece's


@dataclass(frozen=True)
class PlanTables:
    """An online law."""

    planner: Planner
    sources: Array  # for each parameter of its model, the place among the law's; -1 if it is fixed
    values: Array  # at which those are
    weights: Series
    ahead: int = 0  # samples of each signal that it knows beyond the present one


class MovingLimits(NamedTuple):
    """The entries of the trim that are limits, where they follow the parameters exactly."""

    table: Table  # of one unused argument, and then of the parameters
    places: Array


class TrimEntries(NamedTuple):
    """What goes with the trim. In `Tables.trim` these lie end to end; an open limit is zero."""

    x: Array  # all of the law's states
    u: Array  # all of the plant's inputs
    low: Array  # the limits of the controlled ones
    high: Array
    drift: Array  # of the plant's states, in steady motion
    rates: Array  # low and then high, per sample, if there are any
    bounds: Array  # likewise, of a guard's quantities
    resting: Array  # and the rest as in its `GuardLimits`
    metric: Array


@dataclass(frozen=True)
class GuardTables:
    """A guard's model: of the plant's states, any time, all inputs, and the parameters."""

    names: tuple[str, ...]
    update: LinkFunction
    quantities: LinkFunction
    bounded: Array  # (2, q) of bool
    exact: Array  # (q,) of bool
    horizon: Horizon
    margins: Array  # (q,), or (q, runs): how far inside its limits each quantity is kept


@dataclass(frozen=True)
class FilterTables:
    """A filter, whose model is of the estimate, all inputs, and the signals."""

    outputs: tuple[str, ...]
    estimated: tuple[str, ...]
    filter: Filter
    update: LinkFunction  # each result follows its gradient by the estimate
    measure: LinkFunction


@dataclass(frozen=True)
class TargetTables:
    """Finds the trim for set points and disturbances, in place of that in `Tables.trim`."""

    # Of a trim, the inputs' limits, the quantities' and the parameters: the rows of a `Target`.
    step: LinkFunction
    setpoints: Array  # for each held output, its place among the parameters; -1 if it is fixed
    outputs: Array  # and among the plant's outputs
    yielding: Array  # and whether it gives way to the others, at a limit
    # Of an estimate, all inputs, a measurement and the signals: a step to the steady state that
    # explains them, and its size.
    settle: LinkFunction | None = None
    shifts: bool = False  # whether `step` takes, after the limits, a shift of where inputs rest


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
    trim: Series  # of `TrimEntries`
    # One for each node, or one for NEOC from the defaults; without parameters, any number to add.
    pieces: tuple[NodeLaw, ...]
    memory: Memory
    rate_limited: Array  # (2, m) of bool
    error: float = 0.0
    guarding: GuardTables | None = None
    sensing: FilterTables | None = None
    time_varying: TimeVaryingLaw | None = (
        None  # in place of pieces; the one parameter is then the time
    )
    gated: GatedLaw | None = None  # in place of pieces
    targeting: TargetTables | None = None
    preview: Array | None = None  # as a `Controller`'s
    planning: PlanTables | None = None  # in place of pieces
    moving: MovingLimits | None = None
    # These two are not saved:
    compiled: bool = False  # whether CasADi may speed up the tables
    unclamped: tuple[str, ...] = ()  # signals whose ranges are only a guess

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @property
    def nplant(self) -> int:
        return self.integrated.shape[1]

    @property
    def untraced(self) -> bool:
        """Whether some link calls the user's own function."""
        links = (
            vars(link).values() for link in (self.guarding, self.sensing, self.targeting) if link
        )
        return any(
            callable(part) and not isinstance(part, Table) for parts in links for part in parts
        )

    @property
    def signals(self) -> list[str]:
        """The parameters that are given, not estimated."""
        return [p for p in self.parameters if not (self.sensing and p in self.sensing.estimated)]

    @property
    def clocked(self) -> bool:
        """Whether its last parameter is the time, for a plan that reads it."""
        receding = self.planning and self.planning.planner.model.receding
        return bool(receding and self.parameters[-1:] == (CLOCK,))

    @property
    def spare(self) -> int:
        """The length of the shift that moves where spare inputs rest; 0 if there are none."""
        return len(self.controlled) if self.targeting and self.targeting.shifts else 0

    @property
    def ahead(self) -> int:
        """How many values of each signal it takes beyond the present one."""
        if self.planning:
            return self.planning.ahead
        return 0 if self.preview is None else self.preview.shape[2]

    @property
    def measured(self) -> int:
        """The states that a step is given: in continuous time, it cannot advance integrators."""
        return self.nplant if self.timebase.discrete else len(self.states)

    @cached_property
    def starts(self) -> TrimEntries:
        """Where each part of `TrimEntries` begins, with its whole length in place of the first."""
        m, q = len(self.controlled), len(self.guarding.exact) if self.guarding else 0
        rates, metric = 2 * m if self.memory.rated else 0, m * m if q else 0
        sizes = [len(self.states), len(self.inputs), m, m, self.nplant, rates, 2 * q, q, metric]
        return TrimEntries._make(np.roll(np.cumsum(sizes), 1))

    def sharing(self, **changes: Any) -> "Tables":
        """Return these with other numbers but the same functions, whose traces and kernels stay."""
        other = replace(self, **changes)
        vars(other).update(_kernels=self._kernels, safety_filter=self.safety_filter)
        return other

    @cached_property
    def _kernels(self) -> dict[Table, Kernel]:
        return {}

    def evaluate(self, function: LinkFunction, *arrays: Array) -> Array:
        """Call one of the links' functions. Arrays after the first may have one column."""
        if not (self.compiled and isinstance(function, Table) and function.work <= MOST_WORK):
            return function(*arrays)
        if function not in self._kernels:
            self._kernels[function] = Kernel(function)
        return self._kernels[function](arrays).T

    @cached_property
    def safety_filter(self) -> tuple[SafetyFilter, Model]:
        """The guard's arithmetic, and a pass of it on the model."""
        exact, horizon = np.zeros(0, bool), None
        if self.guarding:
            exact, horizon = self.guarding.exact, self.guarding.horizon
        safety_filter = SafetyFilter(self.memory, exact, horizon, compiled=False)
        return safety_filter, Model(
            partial(self._improved, safety_filter), 2 * len(self.controlled), "", batches=True
        )

    def _improved(self, safety_filter: SafetyFilter, *arguments: Any) -> Array:
        *columns, held, _ = arguments
        assert self.guarding

        def call(table: LinkFunction, x: Array, controls: Array) -> Array:
            rest = np.tile(held, len(x.T) // len(held.T))
            rest[self.controlled] = controls
            if is_symbolic(x) and isinstance(table, Table):
                return inlined(table, [x, rest])
            return table(x, rest)

        update, measure = (
            partial(call, t) for t in (self.guarding.update, self.guarding.quantities)
        )
        period = None if self.timebase.stepping_plant else self.timebase.period or 1
        return safety_filter.improved(Dynamics(update, measure, period), *columns)


def closed(edges: Array) -> Array:
    """Return limits as `TrimEntries` holds them."""
    return np.where(np.isfinite(edges), edges, 0)
