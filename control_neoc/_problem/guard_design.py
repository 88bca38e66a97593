"""How far a problem's guard can look ahead, and the guard itself at any operating point."""

import copy
from functools import partial
from typing import Any

import numpy as np

from .._model.model import Model
from .._runtime.links.guard import Guard, SafetyFilter
from .._runtime.links.horizon import Dynamics, Horizon, look_ahead, responses
from .._types import Array, Params
from .nonlinear_problem import NonlinearPoint
from .operating_point import OperatingPoint
from .regulator import RegulatorProblem

_SAMPLES = (1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16, 16)  # in each step, for a sampled plant
_SPANS = (1, 1, 2, 4, 8)  # of the shortest look ahead, for a continuous one
_MOST_STEPS = 24  # of a discrete plant
_MOST_POINTS = 4  # that a continuous law watches; nearer ones would only make its loop stiff
_REACH = 1.2  # of a step times the plant's fastest pole
_EXACT_REACH = 0.3  # the same, up to the next sample: an error there is one in the limit itself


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


def _improved(problem: RegulatorProblem, safety_filter: SafetyFilter, *arguments: Any) -> Array:
    """The back-off is an argument, so that choosing one needs no new trace and no compiling."""
    *columns, held, backoff, params = arguments
    safety_filter = copy.copy(safety_filter)
    safety_filter.rows = safety_filter.rows._replace(backoff=backoff[:, 0])
    return safety_filter.improved(dynamics(problem, params, held[:, :1]), *columns)


class GuardDesign:
    """The steps that a guard may take, and for each quantity the first that an input affects.

    `shortest` is the least time over which a continuous law may look ahead.
    """

    def __init__(self, problem: RegulatorProblem, shortest: float) -> None:
        self.problem, nominal = problem, problem.nominal
        timebase, delay = nominal.timebase, problem.memory.delay
        self._passes: dict[bytes | None, Model] = {}
        later = _SAMPLES if timebase.sampled else shortest * np.array(_SPANS)
        later = [1] * _MOST_STEPS if timebase.stepping_plant else later
        self.lengths = np.append(np.ones(delay), later)
        fastest = np.abs(np.linalg.eigvals(nominal.plain.A)).max() * (timebase.period or 1)
        self.substeps = np.ones(len(self.lengths), int)
        if not timebase.stepping_plant:
            reach = np.full(len(self.lengths), _REACH)
            if timebase.sampled:
                reach[: delay + 1] = _EXACT_REACH
            self.substeps = np.ceil(self.lengths * fastest / reach).astype(int).clip(1)
        self.exact = problem.constraints.on_inputs & ~problem.constraints.on_states
        x, q = nominal.x[:, None] + problem.scale[:, None] * problem.probes / 3, len(self.exact)
        past = np.tile(nominal.centre[len(x) :, None], x.shape[1])
        whole = Horizon(self.lengths, self.substeps, *np.zeros((3, q), int))
        model = dynamics(problem, nominal.params, held_at(nominal))
        tried = problem.nudged_inputs(nominal.u, 2 * x.shape[1], 1e-4)[problem.controlled]
        with np.errstate(all="ignore"):
            looks = [
                look_ahead(model, whole, problem.memory, x, past, u)
                for u in np.split(tried, 2, axis=1)
            ]
        self.first, direct, moved = responses(looks[0], looks[1], q)
        self._movable = moved & ~self.exact
        self.direct = direct & self._movable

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

    def guard(self, point: NonlinearPoint, inputs: Array | None, horizon: Horizon | None) -> Guard:
        """Return the guard of a law with these limits on its inputs."""
        problem = self.problem
        safety_filter = SafetyFilter(self.problem.memory, self.exact, horizon)
        key = horizon and np.concatenate(horizon._replace(backoff=0 * horizon.backoff)).tobytes()
        if key not in self._passes:
            models = [problem.rates, problem.constraints.quantities]
            function, size = partial(_improved, problem, safety_filter), 2 * problem.memory.width
            self._passes[key] = Model(function, size, "", problem.rates.names, True, models)
        fixed = [held_at(point), safety_filter.rows.backoff[:, None]]
        improved = partial(self._passes[key].quickly, point.params)
        return Guard(safety_filter, point.guarded(inputs), improved, fixed)
