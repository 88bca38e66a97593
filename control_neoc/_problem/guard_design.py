"""How far a problem's guard can look ahead, and the guard itself at any operating point."""

import copy
from functools import partial
from typing import Any

import numpy as np

from .._model.model import Model
from .._numerics.arrays import unbounded
from .._numerics.riccati import solve_riccati
from .._numerics.steppers import ACCURATE, COARSE, substeps_for
from .._runtime.links.guard import Guard, GuardLimits, SafetyFilter
from .._runtime.links.horizon import Dynamics, Horizon, responses
from .._types import Array, Params
from .regulator import OperatingPoint, RegulatorProblem

_SAMPLES = (1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16, 16)  # in each step, for a sampled plant
_SPANS = (1, 1, 2, 4, 8)  # of the shortest look ahead, for a continuous one
_MOST_STEPS = 24  # of a discrete plant
_MOST_POINTS = 4  # that a continuous law watches; nearer ones would only make its loop stiff
_SHORTEST = 1 / 75  # of LQR's slowest time constant: a continuous guard's least look ahead
_FAR_INPUT = 20  # times its typical size: the reach of an input without limits


def _under(
    function: Model, problem: RegulatorProblem, params: Params, held: Array, x: Array, u: Array
) -> Array:
    return function(params, x, held + problem.picks @ u)


def dynamics(problem: RegulatorProblem, params: Params, held: Array) -> Dynamics:
    """`held` is a column of the uncontrolled inputs, and then the unit of a step's length."""
    models = problem.rates, problem.constraints.quantities
    update, measure = (partial(_under, model, problem, params, held[:-1]) for model in models)
    return Dynamics(update, measure, None if problem.plant.discrete else held[-1:])


def held_at(point: OperatingPoint) -> Array:
    return np.append(point.held, point.timebase.period or 1)[:, None]


def guard_limits(point: OperatingPoint, inputs: Array | None) -> GuardLimits:
    """Return what a guard needs at a point, for a law with these limits on its inputs."""
    problem, free = point.problem, unbounded(len(point.problem.controls))
    inputs, steps = (free if edges is None else edges for edges in (inputs, point.steps))
    reach = np.minimum(_FAR_INPUT * problem.input_scale, (inputs[1] - inputs[0]) / 2)
    R = problem.effort(point.R, point.params)
    metric = np.sqrt((np.diag(R) * reach**2).sum()) * np.linalg.inv(np.linalg.cholesky(R)).T
    trim = point.u[problem.controlled]
    return GuardLimits(inputs, steps, point.limits.quantities, point.resting, trim, metric)


def _improved(problem: RegulatorProblem, safety_filter: SafetyFilter, *arguments: Any) -> Array:
    """The back-off is an argument, so that choosing one needs no new trace and no compiling."""
    *columns, held, backoff, params = arguments
    safety_filter = copy.copy(safety_filter)
    safety_filter.rows = safety_filter.rows._replace(backoff=backoff[:, 0])
    return safety_filter.improved(dynamics(problem, params, held[:, :1]), *columns)


class GuardDesign:
    """The steps that a guard may take, and for each quantity the first that an input affects."""

    def __init__(self, problem: RegulatorProblem) -> None:
        self.problem, nominal = problem, problem.nominal
        self._passes: dict[bytes | None, Model] = {}
        if nominal.timebase.stepping_plant:
            later = np.ones(_MOST_STEPS)
        elif nominal.timebase.sampled:
            later = np.array(_SAMPLES)
        else:
            riccati = solve_riccati(nominal.local)
            poles = riccati.lyapunov.poles if riccati else nominal.plant_poles
            later = _SHORTEST / np.abs(poles.real).min() * np.array(_SPANS)
        self.lengths = np.append(np.ones(problem.memory.delay), later)
        self.substeps = self._substeps(nominal)
        self.exact = problem.constraints.on_inputs & ~problem.constraints.on_states
        x = nominal.x[:, None] + problem.scale[:, None] * problem.probes / 3
        past = np.tile(nominal.centre[len(x) :, None], x.shape[1])
        model = dynamics(problem, nominal.params, held_at(nominal))
        tried = problem.nudged_inputs(nominal.u, 2 * x.shape[1], 1e-4)[problem.controlled]
        self.first, direct, moved = responses(
            model, (self.lengths, self.substeps), problem.memory, x, past, *np.hsplit(tried, 2)
        )
        self._movable = moved & ~self.exact
        self.direct = direct & self._movable

    def _substeps(self, point: OperatingPoint) -> Array:
        """Up to the next sample, an error of integration is one in the limit itself."""
        timebase = point.timebase
        if timebase.stepping_plant:
            return np.ones(len(self.lengths), int)
        near = timebase.sampled & (np.arange(len(self.lengths)) <= self.problem.memory.delay)
        pace = np.abs(point.plant_poles).max() * (timebase.period or 1)
        return substeps_for(self.lengths * pace, np.where(near, ACCURATE, COARSE))

    def suiting(self, horizon: Horizon, *points: OperatingPoint) -> Horizon:
        """Return a look ahead in finer steps, if the plant is much faster at some of these points.

        They are doubled, so that a parameter that keeps moving seldom needs a new trace.
        """
        for point in points if len(horizon.lengths) else ():
            needed = self._substeps(point)[: len(horizon.lengths)]
            doublings = np.floor(np.log2(needed / horizon.substeps)).astype(int).clip(0)
            horizon = horizon._replace(substeps=horizon.substeps * 2**doublings)
        return horizon

    @property
    def options(self) -> list[int]:
        """The numbers of points that are worth a try."""
        counts = (1, 2, 3, 4, 5) if not self.problem.nominal.timebase.discrete else ()
        most = len(self.lengths) - self.problem.memory.delay
        return [count for count in counts or (1, 2, 3, 5, 7, 9, 12, 16, 24) if count <= most]

    def horizon(self, counts: Array | int, backoff: Array | float = 0.0) -> Horizon:
        """Return the look ahead that watches each quantity at so many points."""
        last = np.where(self._movable, np.minimum(self.first + counts - 1, len(self.lengths)), -1)
        first = np.where(self._movable, self.first, 0)
        if not self.problem.nominal.timebase.discrete:
            first = np.where(first > 0, np.maximum(first, last - _MOST_POINTS + 1), 0)
        # Where easing off is enough to keep the limits, holding a slow input is far too cautious.
        easing = (
            self.problem.nominal.steps is not None and (self.direct | (last <= self.first)).all()
        )
        return Horizon(
            self.lengths, self.substeps, first, last, backoff + 0.0 * last, np.array([easing])
        ).shortened()

    def guard(self, point: OperatingPoint, inputs: Array | None, horizon: Horizon | None) -> Guard:
        """Return the guard of a law with these limits on its inputs."""
        problem, horizon = self.problem, horizon and self.suiting(horizon, point)
        safety_filter = SafetyFilter(problem.memory, self.exact, horizon)
        key = horizon and np.concatenate(horizon._replace(backoff=0 * horizon.backoff)).tobytes()
        if key not in self._passes:
            models = [problem.rates, problem.constraints.quantities]
            function, size = partial(_improved, problem, safety_filter), 2 * problem.memory.width
            self._passes[key] = Model(function, size, "", problem.rates.names, True, models)
        fixed = [held_at(point), safety_filter.rows.backoff[:, None]]
        improved = partial(self._passes[key].quickly, point.params)
        return Guard(safety_filter, guard_limits(point, inputs), improved, fixed)
