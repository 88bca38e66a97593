"""The problem behind `RecedingNEOC`: any cost over a horizon that moves on, with no trim.

Its plan has one more stage, in which the plant stands still and the terminal cost is paid.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._model.calls import argument_count, called, quantities_of, read_constraints, sizes_of
from .._model.model import Model, part_of
from .._model.plant import read_system, require_double_precision
from .._model.reading.arguments import row_count, selection, vector
from .._model.reading.constraint_lists import ConstraintEntry
from .._model.reading.parameters import Parameters, evaluated, mapping
from .._model.rewiring import rewired
from .._model.symbols import adopt
from .._model.table import Table
from .._model.tracing import entries, has_symbols, is_symbolic
from .._numerics.arrays import scattered, unbounded
from .._numerics.steppers import classical_step
from .._runtime.links.memory import Memory
from .._runtime.links.timebase import Timebase
from .._runtime.online.plan import CLOCK, PlanModel
from .._types import Array, Params
from .constraints import Constraints, GivenLimits
from .finite.horizon import read_times
from .planning import MOST_STATES, Sample, derived_model, params_column

_MOST_STAGES = 2000
_PROBED = 10  # samples, over which the plant's motion shows the size of its states
_TRIALS = 24  # points at which the traces are compared with the user's functions


class Objective(NamedTuple):
    integral_cost: Any
    trajectory_constraints: Any
    terminal_cost: Any
    terminal_constraints: Any


class _Point(NamedTuple):
    x: Array
    u: Array


class RecedingProblem:
    def __init__(
        self,
        sys: Any,
        timepts: Any,
        objective: Objective,
        initial_state: Any,
        sample_time: Any,
        params: Any,
        angles: Any,
    ) -> None:
        given = np.zeros(1) if initial_state is None else np.ravel(initial_state)
        self.plant = plant = read_system(sys, row_count(given[:, None], "initial_state"), 1)
        if (n := len(plant.states)) > MOST_STATES:
            raise ValueError(f"{n} states are past the size limit of {MOST_STATES}")
        own = plant.params | dict(mapping(params, "params"))
        if CLOCK in own:
            raise ValueError(f"the parameter {CLOCK!r} has the name of the time; rename it")
        self.parameters, self._objective = Parameters(own | {CLOCK: 0.0}, None), objective
        self.times, nominal = read_times(timepts), self.parameters.nominal
        if not plant.discrete and sample_time is None:
            sample_time = float(self.times[1] - self.times[0])
        self.timebase = Timebase.read(plant.dt, sample_time, nominal)
        self.lengths = self._samples_between()
        self.angles = np.zeros(0, int)
        if angles is not None and np.size(angles):
            self.angles = selection(angles, "angles", plant.states)
        self.x = vector(
            0 if initial_state is None else initial_state, "initial_state", plant.states
        )
        self.controlled, m = np.arange(len(plant.inputs)), len(plant.inputs)
        limits, trial = GivenLimits(constraints=objective.trajectory_constraints), np.zeros(m)
        self.constraints = Constraints(
            limits, plant, self.controlled, self.parameters, _Point(self.x, trial)
        )
        self.u, self.input_scale = _usual_inputs(self.bounds(nominal)[:, :m])
        self._make_models()
        self.scale, self.unit = self._sizes()

    def _samples_between(self) -> Array:
        steps = np.diff(self.times)
        samples = steps / (steps.min() if self.timebase.dt is True else self.timebase.period)
        if (np.abs(samples - samples.round()) > 1e-6 * samples).any() or samples.min() < 0.5:
            raise ValueError(
                f"timepts must be whole samples apart, and a sample is {self.timebase.period:g}"
            )
        if len(samples) > _MOST_STAGES:
            raise ValueError(f"timepts has more stages than the size limit of {_MOST_STAGES}")
        return samples.round().astype(int)

    def bounds(self, params: Params) -> Array:
        """Return those of the inputs, of their moves, which are free, and of the quantities."""
        limits, free = self.constraints(params), unbounded(len(self.controlled))
        return np.hstack(
            [free if limits.inputs is None else limits.inputs, free, limits.quantities]
        )

    def _make_models(self) -> None:
        plant, objective, nominal = self.plant, self._objective, self.parameters.nominal
        names, at_start = self.parameters.varied, (self.x, self.u)
        self.rates = Model(self._update, len(self.x), "the plant's update", names)
        self._running, self._final = (
            Model(partial(_cost, getattr(objective, name), name), 1, name, names)
            for name in ("integral_cost", "terminal_cost")
        )
        listed = self._terminal_entries(nominal)
        sizes = sizes_of(listed, *at_start, nominal, "the initial state")
        edges = [entry.edges(size) for entry, size in zip(listed, sizes, strict=True)]
        self._end_sizes, self._end_sides = sizes, np.isfinite(np.hstack([unbounded(0), *edges]))
        self._ends = Model(self._beyond, int(self._end_sides.sum()), "terminal_constraints", names)
        self.models = [self.rates, self._running, self._final, self._ends]
        for model in self.models:
            model.require(nominal, *at_start, where=lambda: "the initial state")
        self.models.append(self.constraints.quantities)
        require_double_precision(plant, nominal, *at_start)

    def _update(self, x: Array, u: Array, params: Params) -> Array:
        return called(self.plant.update, 4, params[CLOCK], x, u, params)

    def _terminal_entries(self, params: Params) -> list[ConstraintEntry]:
        source, name = self._objective.terminal_constraints, "terminal_constraints"
        traced = callable(source) and has_symbols(params)
        return read_constraints(
            rewired(source)(params) if traced else evaluated(name, source, params), name
        )

    def _beyond(self, x: Array, u: Array, params: Params) -> Array:
        """Return by how much each side of a terminal constraint is passed."""
        listed, sides = self._terminal_entries(params), [np.zeros((2, 0))]
        for entry, size in zip(listed, self._end_sizes, strict=True):
            ends = (np.array(list(entries(side)), object) for side in (entry.low, entry.high))
            sides.append(np.array([np.broadcast_to(side, size) for side in ends]))
        side, row = np.nonzero(self._end_sides)
        beyond = (quantities_of(listed, x, u, params)[row] - np.hstack(sides)[side, row]) * (
            2 * side - 1
        )
        return adopt(beyond) if is_symbolic(x) else beyond.astype(float)

    def advanced(self, x: Array, u: Array, params: Params) -> Array:
        """Return some states a sample on, roughly."""
        if self.plant.discrete:
            return self.rates(params, x, u)
        for _ in range(4):
            x = classical_step(lambda y: self.rates(params, y, u), x, self.timebase.period / 4)[1]
        return x

    def _sizes(self) -> tuple[Array, float]:
        """Return how far the states and the cost move, with inputs from across their range."""
        nominal, moves = self.parameters.nominal, np.diag(self.input_scale)
        u = self.u[:, None] + np.hstack([0 * moves[:, :1], moves, -moves])
        run = [self.x[:, None] + 0 * u[0]]
        with np.errstate(all="ignore"):
            for _ in range(min(max(self.lengths.sum(), len(self.x)), _PROBED + len(self.x))):
                following = self.advanced(run[-1], u, nominal)
                growth = (
                    np.abs(following - run[0]) > 1e3 * np.abs(run[-1] - run[0]).max(axis=1)[:, None]
                )
                if len(run) > len(self.x) and growth.any():
                    break
                run.append(following)
            x, u = np.hstack(run), np.tile(u, len(run))
            scale = _spread(x)
            period = self.timebase.period if self.timebase.sampled else 1
            cost = period * self.lengths.sum() * _spread(self._running(nominal, x, u))
            cost += _spread(self._final(nominal, x, u))
        scale = np.where(scale > 0, scale, np.where(self.x, np.abs(self.x), 1))
        return scale, float(cost[0]) or 1.0

    def trial_points(self) -> tuple[Array, Array]:
        shares = scattered(len(self.x) + len(self.u), _TRIALS)
        x, u = np.split(
            np.append(self.scale, self.input_scale)[:, None] * shares / 2, [len(self.x)]
        )
        return self.x[:, None] + x, self.u[:, None] + u

    def confirm(self, params: Params, x: Array, u: Array) -> None:
        """Refuse functions whose traces, or the slopes of those, are not their own here."""
        steps = 1e-6 * np.append(self.scale, self.input_scale)
        for model in self.models:
            if not model.confirm_slopes(params, steps, x, u) or model.pointwise:
                why = model.pointwise or f"the slopes of {model.name} are not those of its trace"
                raise ValueError(
                    f"a plan needs a problem that can be traced, and this cannot: {why}"
                )

    def _sample(self, origin: Array, scale: Array, *arguments: Any) -> Array:
        """Return the scaled update, the cost, the limited quantities, and the terminal rows."""
        w, _, _, _, span, params = arguments
        n, period, ending = len(self.x), self.timebase.period, span[0, 0] < 0.5
        elapsed = np.where(ending, self.lengths.sum(), span[0, 0] - 1)
        params = params | {CLOCK: params[CLOCK] + period * np.asarray(elapsed).item()}
        x, u = np.split(origin[:, None] + scale[:, None] * w, [n])
        rates, running, final, ends, quantities = (model(params, x, u) for model in self.models)
        if self.plant.discrete:
            update = np.where(ending, x, rates) - origin[:n, None]
        else:
            update, final = np.where(ending, 0, rates), final / period
        rows = np.where(ending, ends / self._end_rooms[:, None], -1)
        cost = np.where(ending, final, running)
        return adopt(np.concatenate([update / scale[:n, None], cost, quantities, rows]))

    def plan_model(self) -> tuple[PlanModel, tuple[str, ...]]:
        """Return the model, and the parameters that it is given."""
        nominal, (x, u), m = self.parameters.nominal, self.trial_points(), len(self.u)
        self.confirm(nominal, x, u)
        origin, scale = np.append(self.x, self.u), np.append(self.scale, self.input_scale)
        self._end_rooms = _or_one(_spread(self._ends(nominal, x, u)))
        size = len(self.x) + 1 + len(self.constraints.names) + self._ends.size
        sample = partial(self._sample, origin, scale)
        model = Model(sample, size, "a sample", self.parameters.varied, True, self.models)
        trace = model.trace(nominal, [origin, origin, self.u, self.x, np.ones(1)])
        if not trace or CLOCK not in trace.names:
            why = model.pointwise or model.obstacle or "it needs the time as a plain number"
            raise ValueError(
                f"a plan needs a problem that can be traced, and this cannot: {why}. Give what "
                "changes with time as parameters, with their forecasts as signals"
            )
        bounds, reach = self.bounds(nominal), _spread(self.constraints.quantities(nominal, x, u))
        reach = np.concatenate([self.input_scale, self.input_scale, _or_one(reach)])
        rooms = np.tile(np.minimum(np.ptp(bounds, axis=0) / 2, reach), (2, 1))
        period = self.timebase.period if self.timebase.sampled else 1
        stage = Sample(
            trace.table, origin, scale, self.unit, period, bounds, rooms, np.zeros((m, m))
        )
        found = derived_model(stage, Memory(m), self.timebase.stepping_plant, receding=True)
        self.clocked = _reads(
            trace.table, trace.table.width - len(trace.names) + trace.names.index(CLOCK)
        )
        turns = np.isin(range(len(self.x)), self.angles) * 2 * np.pi / self.scale
        return replace(found, turns=turns), trace.names

    def given(self, model: PlanModel, names: tuple[str, ...], coming: list[Params]) -> Array:
        """Return what a plan is given of each sample, with these parameters."""
        params = np.hstack([params_column(names, each) for each in coming])
        bounds = np.dstack([self.bounds(each) for each in coming])
        trim = self.x[:, None], self.u[:, None], self.controlled, 0 * self.x[:, None]
        return model.given(*trim, params, bounds)

    def forecast(self, params: Mapping[str, Any] | None, lengths: set[int]) -> list[Params]:
        """Return the parameters at each sample. A forecast has one of these `lengths`."""
        given, nominal = dict(mapping(params, "params")), self.parameters.nominal
        rows = {
            k: np.ravel(v) for k, v in given.items() if k in self.parameters.index and np.ndim(v)
        }
        for name, row in rows.items():
            if len(row) not in lengths:
                raise ValueError(
                    f"the forecast of {name} has {len(row)} values, but needs {max(lengths)}: the "
                    "present one, and one for each coming sample"
                )
        coming = [
            given | {name: row[min(k, len(row) - 1)] for name, row in rows.items()}
            for k in range(max(map(len, rows.values()), default=1))
        ]
        return [nominal | self.parameters.changed(each)[0] for each in coming]


def _cost(function: Any, name: str, x: Array, u: Array, params: Params) -> Array:
    if function is None:
        return np.zeros(1)
    if not callable(function):
        raise TypeError(f"{name} must be a function of (x, u), not {function!r:.60}")
    return called(function, argument_count(function), params[CLOCK], x, u, params)


def _usual_inputs(box: Array) -> tuple[Array, Array]:
    """Return inputs that are well inside their limits, and the size of each."""
    width = np.ptp(box, axis=0)
    edge = np.abs(np.where(np.isfinite(box), box, 0)).max(axis=0)
    sizes = np.where(np.isfinite(width), width / 2, _or_one(edge))
    inside = (box[0] < 0) & (box[1] > 0)
    return np.where(inside, 0, np.where(np.isfinite(box[0]), box[0] + sizes, box[1] - sizes)), sizes


def _spread(rows: Array) -> Array:
    """Return how far each row moves from its first value, where it is finite."""
    moves = np.abs(rows - rows[:, :1])
    return moves.max(axis=1, initial=0, where=np.isfinite(moves))


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1)


def _reads(table: Table, slot: int) -> bool:
    table = part_of(table, slice(None))
    sources = (table.sources(row) for row in range(len(table.operations)))
    return slot in table.results or any(slot in each for each in sources)
