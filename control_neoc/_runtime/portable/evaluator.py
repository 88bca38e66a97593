"""The arrays of a portable law as the links of a `Controller`."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._errors import warn
from ..._model.model import MOST_WORK
from ..._model.reading.parameters import real_number
from ..._numerics.approximation.grid import NodeShare
from ..._types import Array, Params
from ..controller import Call, Controller, Estimator, Layout
from ..links.filter import FilterModel, wrapped
from ..links.guard import Guard, GuardLimits, narrowed
from ..links.policy import TrimColumns
from ..links.targeting import SHORT, Target, iterated
from ..online.plan import Plans
from ..signals import Placeholders, scheduled_names
from .tables import LinkFunction, Tables, TrimEntries

_NO_PARAMS: Params = {}


class PortablePolicy:
    """The law of some `Tables`, at a column of parameters for every run or at one for all."""

    def __init__(self, tables: Tables, parameters: Any, shift: Array | float = 0.0) -> None:
        self.tables, self.parameters = tables, np.array(parameters, float)
        self.parameters = (
            self.parameters.reshape(-1, 1) if self.parameters.ndim < 2 else self.parameters
        )
        self._places = tables.grid.scaled(self.parameters)
        entries = tables.trim(self._places)
        if tables.moving:
            entries = entries + 0 * self.parameters[:1]
            entries[tables.moving.places] = tables.moving.table(entries[:1], self.parameters)
        self.operating = TrimEntries(*np.split(entries, tables.starts[1:]))
        self.limits = opened(tables.limited, np.concatenate(self.operating[2:4]))
        self.out_of_reach = np.zeros(self.parameters.shape[1], bool)  # whether a set point is
        if tables.targeting:
            self._aim(shift + np.zeros((tables.spare, 1)))
        self.trim = TrimColumns(self.operating.x, self.operating.u, self.operating.drift)
        if law := tables.time_varying:
            x, u, self._gain = law.at(self.parameters[0, 0])
            self.trim = self.trim._replace(states=x[:, None], inputs=u[:, None])

    @classmethod
    def nominal(cls, tables: Tables) -> "PortablePolicy":
        return cls(tables, tables.defaults.clip(*tables.grid.ranges))

    def _aim(self, shift: Array) -> None:
        """Solve for the trim, from the nominal one."""
        tables, operating, targeting = self.tables, self.operating, self.tables.targeting
        assert targeting
        n, bounds = tables.nplant, operating.bounds
        if tables.guarding:
            bounds = bounds + np.concatenate([self._margins, -self._margins])
        given = operating.low, operating.high, bounds, shift, self.parameters
        count = max(part.shape[1] for part in given)
        guess = np.concatenate([operating.x[:n], operating.u]) + np.zeros(count)
        rows = iterated(lambda w: tables.evaluate(targeting.step, w, *given), guess)
        target = Target.of(rows, n, len(tables.inputs), len(targeting.setpoints))
        remembered = [target.u[tables.controlled]] * tables.memory.depth
        x = np.concatenate([target.x, np.zeros((len(tables.integrated), count)), *remembered])
        self.operating = operating._replace(
            x=x, u=target.u, drift=target.drift, resting=target.resting
        )
        self.out_of_reach = ~(np.maximum(target.shortfall, target.size)[0] < SHORT)
        reached, given_too = self.parameters + np.zeros(count), targeting.setpoints >= 0
        reached[targeting.setpoints[given_too]] = target.held[given_too]
        self._places = tables.grid.scaled(reached)

    @cached_property
    def _margins(self) -> Array:
        """Where each run has its own, they serve for each sample that is known ahead."""
        guarding = self.tables.guarding
        assert guarding
        margins = guarding.margins.reshape(len(guarding.exact), -1)
        repeats = self.parameters.shape[1] // margins.shape[1]
        return np.tile(margins, repeats) if repeats > 1 < margins.shape[1] else margins

    @cached_property
    def given(self) -> Array:
        tables, operating, planning = self.tables, self.operating, self.tables.planning
        assert planning
        parts = [self.limits, opened(tables.rate_limited, operating.rates)]
        if tables.guarding:
            inwards = np.array([self._margins, -self._margins])
            parts.append(opened(tables.guarding.bounded, operating.bounds) + inwards)
        runs = np.zeros(max(part.shape[-1] for part in (*parts, self.parameters)))
        bounds = np.concatenate([part + runs for part in parts], axis=1)
        params = planning.values[:, None] + np.zeros(self.parameters.shape[1])
        params[planning.sources >= 0] = self.parameters[planning.sources[planning.sources >= 0]]
        trim = operating.x[: tables.nplant], operating.u, tables.controlled, operating.drift
        return planning.planner.model.given(*trim, params, bounds)

    @cached_property
    def weights(self) -> Array:
        assert self.tables.planning
        return self.tables.planning.weights(self._places)

    def planned(self, x: Array, plan: Array | None, given: Array | None = None) -> Plans:
        assert self.tables.planning
        given = self.given if given is None else given
        return self.tables.planning.planner(x, given, self.weights, plan)

    @cached_property
    def _shares(self) -> list[NodeShare]:
        tables = self.tables
        if tables.parameters and len(tables.pieces) > 1:
            return tables.grid.shares(self.parameters.clip(*tables.grid.ranges[:, :, None]))
        offset = self.parameters - tables.defaults[:, None]
        return [NodeShare(k, np.ones(1), offset) for k in range(max(len(tables.pieces), 1))]

    def deviation(self, dx: Array) -> Array:
        tables = self.tables
        if tables.time_varying:
            return self._gain @ dx
        if tables.planning:
            inputs = self.planned(self.trim.states + dx, None).inputs
            return inputs - self.trim.inputs[tables.controlled]
        z = dx / tables.scale[:, None]
        if gated := tables.gated:
            network = gated.network
            K = gated.gain(self._places).reshape(len(tables.controlled), len(z), -1)
            features = network.gate(z) * network.hidden(z, self._places)
            linear = network.saturated(-(K * z).sum(axis=1))
            return linear + _weighted(gated.weights, self._shares[0].offset, features)
        parts = (
            weight * _weighted(tables.pieces[node].weights, offset, tables.pieces[node].features(z))
            for node, weight, offset in self._shares
        )
        return sum(parts, np.zeros(()))

    @cached_property
    def guard(self) -> Guard:
        tables, operating, m = self.tables, self.operating, len(self.tables.controlled)
        bounds, metric = np.zeros((2, 0, 1)), np.eye(m)[:, :, None]
        if guarding := tables.guarding:
            bounds = narrowed(
                opened(guarding.bounded, operating.bounds), operating.resting, self._margins
            )
            metric = operating.metric.reshape(m, m, -1)
        rates = opened(tables.rate_limited, operating.rates)
        trim = operating.u[tables.controlled]
        parts = self.limits, rates, bounds, operating.resting, trim, metric
        runs = np.zeros(max(part.shape[-1] for part in (*parts, self.parameters)))
        safety_filter, model = tables.safety_filter
        held = np.concatenate([operating.u + runs, self.parameters + runs])
        limits = GuardLimits(*(part + runs for part in parts))
        return Guard(safety_filter, limits, partial(_improved, tables, model), [held])

    def restrained(self, x: Array, demand: Array) -> Array:
        tables = self.tables
        if (tables.guarding or tables.memory.rated) and not tables.planning:
            plant = x[: tables.nplant]
            if tables.time_varying:
                plant = np.vstack([plant, np.full(len(plant.T), self.parameters[0, 0])])
            demand = self.guard(plant, tables.memory.of(x), demand)
        return np.minimum(np.maximum(demand, self.limits[0]), self.limits[1])

    def __call__(self, x: Array) -> Array:
        """Return all of the plant's inputs, at one state or at columns."""
        tables, seen = self.tables, x.reshape(len(x), -1)
        dx, u = seen - self.trim.states, self.trim.inputs + np.zeros(seen.shape[1])
        if tables.angles.any():
            dx[tables.angles] = wrapped(dx[tables.angles])
            seen = dx + self.trim.states
        u[tables.controlled] = self.restrained(seen, u[tables.controlled] + self.deviation(dx))
        return u.reshape(-1, *x.shape[1:])


def _improved(tables: Tables, model: Any, *columns: Array) -> Array:
    found = model.trace(_NO_PARAMS, columns)
    fast = tables.compiled and found and found.table.work <= MOST_WORK
    return (model.quickly if fast else model.tabled)(_NO_PARAMS, *columns)


def _weighted(weights: Array, offset: Array, features: Array) -> Array:
    """Return a law on its features, with its slopes carried by `offset`."""
    terms = np.tensordot(weights, features, (0, 0))
    return terms[0] + (offset[:, None] * terms[1:]).sum(axis=0)


def opened(limited: Array, values: Array) -> Array:
    """Return limits, (2, count, runs), that are infinite where there are none."""
    values = values.reshape(*limited.shape, -1) if len(values) else np.zeros(1)
    return np.where(limited[:, :, None], values, [[[-np.inf]], [[np.inf]]])


class _Links:
    """Supplies the law and the filter's model, for the estimates and the signals."""

    def __init__(self, tables: Tables, scheduled: Sequence[str]) -> None:
        self._tables, self._warned, self._placeholders = tables, False, Placeholders()
        estimated, names = tables.sensing.estimated if tables.sensing else (), tables.parameters
        self._given = [names.index(name) for name in (*estimated, *scheduled)]
        self._scheduled = self._given[len(estimated) :]
        self._signals = [names.index(name) for name in tables.signals]
        free = np.isin(names, [*estimated, *tables.unclamped])
        self._ranges = np.where(free, [[-np.inf], [np.inf]], tables.grid.ranges.reshape(2, -1))[
            :, :, None
        ]
        self._latest: tuple[bytes, PortablePolicy] | None = None

    def _parameter_values(self, rows: list[int], values: Array, params: Params) -> Array:
        tables = self._tables
        parameters = tables.defaults[:, None] + np.zeros(values.shape[1] if len(values) else 1)
        for j, name in enumerate(tables.parameters if params else ()):
            parameters[j] = real_number(name, params[name]) if name in params else parameters[j]
        if rows:
            parameters[rows] = np.where(np.isfinite(values), values, tables.defaults[rows, None])
        return parameters

    def _clamped(self, parameters: Array) -> Array:
        return np.minimum(np.maximum(parameters, self._ranges[0]), self._ranges[1])

    def __call__(self, values: Array, call: Call) -> PortablePolicy:
        tables, parameters = self._tables, self._parameter_values(self._given, values, call.params)
        if tables.clocked:
            parameters[-1] = call.t
        provisional = self._placeholders.possible(not values.all(), call)
        clamped = self._clamped(parameters)
        quiet = self._warned or provisional or tables.time_varying
        if not quiet and (beyond := clamped != parameters).any():
            shown = np.where(beyond[:, 0], parameters[:, 0], tables.grid.ranges[0])
            if fault := tables.grid.outside(tables.parameters, shown):
                self._warned = warn(f"{fault}, so the controller keeps the law of the nearest edge")
        key = clamped.tobytes() + np.asarray(call.shift).tobytes()
        if not (latest := self._latest) or latest[0] != key:
            latest = self._latest = key, PortablePolicy(tables, clamped, call.shift)
        return latest[1]

    @property
    def signal_ranges(self) -> Array:
        return self._ranges[:, self._scheduled]

    def model(self, present: Array) -> FilterModel:
        tables, sensing = self._tables, self._tables.sensing
        assert sensing
        signals = self._clamped(self._parameter_values(self._scheduled, present, {}))[self._signals]
        return FilterModel(
            *(partial(_linearised, tables, f, signals) for f in (sensing.update, sensing.measure))
        )

    def settled(self, y: Array, present: Array, applied: Array) -> tuple[Array, Array]:
        """An input that is NaN is taken as that which would hold the outputs where they are."""
        tables, sensing, targeting = self._tables, self._tables.sensing, self._tables.targeting
        assert sensing and targeting and targeting.settle
        parameters = self._clamped(self._parameter_values(self._scheduled, present, {})) + np.zeros(
            y.shape[1]
        )
        signals, given = parameters[self._signals], targeting.setpoints >= 0
        parameters[targeting.setpoints[given]] = y[targeting.outputs[given]]
        trim, settle = PortablePolicy(tables, parameters).trim, targeting.settle
        u = np.where(np.isfinite(applied), applied, trim.inputs)
        guess = sensing.filter.start[:, None] + np.zeros(y.shape[1])
        guess[: tables.nplant] = trim.states[: tables.nplant]
        rows = iterated(lambda estimate: tables.evaluate(settle, estimate, u, y, signals), guess)
        return np.where(rows[-1] < SHORT, rows[:-1], guess), u


def _linearised(
    tables: Tables, function: LinkFunction, signals: Array, estimate: Array, u: Array
) -> tuple[Array, Array]:
    rows = tables.evaluate(function, estimate, u, signals)
    rows = rows.reshape(-1, len(estimate) + 1, estimate.shape[1])
    return rows[:, -1], rows[:, :-1]


def controller_of(tables: Tables, scheduled: Any = None, applied: bool = False) -> Controller:
    """Return the controller whose signals are any set points, and then the `scheduled` ones."""
    timed, targeting, estimator = tables.time_varying is not None, tables.targeting, None
    setpoints = [tables.parameters[j] for j in targeting.setpoints if j >= 0] if targeting else []
    named = scheduled_names(scheduled, tables.signals, tables.states)
    signals = setpoints + [name for name in named if name not in setpoints]
    links = _Links(tables, tables.parameters if timed else signals)
    if sensing := tables.sensing:
        settled = links.settled if targeting and targeting.settle else None
        estimator = Estimator(
            sensing.filter, links.model, sensing.outputs, sensing.estimated, settled
        )
    drifts = tables.trim.coefficients[:, tables.starts.drift : tables.starts.rates]
    moving = np.count_nonzero(drifts, axis=0) > 0
    trim = PortablePolicy.nominal(tables).trim.inputs[:, 0]
    rest = tables.memory, tables.controlled, trim, tables.integrated, np.flatnonzero(tables.angles)
    plan = tables.planning.planner.size if tables.planning else 0
    layout = Layout(list(tables.states), list(tables.inputs), moving, tables.timebase, *rest, plan)
    layout = layout._replace(spare=tables.spare)
    preview = tables.preview
    if preview is not None:
        preview = preview[:, [tables.signals.index(name) for name in signals]]
    lookahead = tables.ahead if plan and signals else 0
    chain = layout, links, [] if timed else signals, estimator
    return Controller(*chain, preview, applied, timed, False, lookahead, links.signal_ranges)
