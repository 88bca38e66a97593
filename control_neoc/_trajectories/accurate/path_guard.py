"""The guard of a law along a trajectory. Its model has the time as a last state."""

from functools import partial
from typing import Any

import numpy as np

from ..._model.model import Model
from ..._numerics.arrays import scattered, unbounded
from ..._problem.finite.manoeuvre import Manoeuvre
from ..._runtime.links.guard import Guard, GuardLimits, SafetyFilter
from ..._runtime.links.horizon import Dynamics, Horizon, responses
from ..._runtime.links.memory import Memory
from ..._types import Array, Params
from .real_time import optimum_in_real_time
from .variations import Variations

# A limit is eased by this share of its range, so that the mesh's error is not fought.
_TOLERATED = 4e-4
_POINTS = 3  # points of a look ahead
_LOOKS = (1 / 40, 1 / 120, 1 / 400, 1 / 1200)  # that are tried, as shares of the horizon
_TRIED = 0.3  # of each range: how far beside the optimum the guard's models are compared


class PathGuard:
    """The guard of a problem's laws. It looks as far ahead as leaves the optimum alone."""

    def __init__(self, problem: Manoeuvre, variations: Variations) -> None:
        optimum = optimum_in_real_time(problem, variations.optimum)
        self._timebase = problem.timebase
        n, m, q = len(problem.start), len(problem.plant.inputs), len(problem.path_names)
        names = problem.parameters.varied
        self.models = (
            Model(problem.timed_update, n + 1, "the plant's update", names),
            Model(problem.timed_quantities, q, "trajectory_constraints", names),
        )
        (low, high), room = problem.path, variations.path_ranges
        bounds = np.where(low < high, problem.path, [[-np.inf], [np.inf]])
        x, u = np.vstack([optimum.w[:n], optimum.nodes.times])[:, :-1], optimum.w[n:, :-1]
        params = {name: optimum.task.params[name] for name in problem.parameters.nominal}
        moves = scattered(n + m, len(x.T))
        moves *= _TRIED * optimum.scale[:, None]
        beside = x + np.vstack([moves[:n], 0 * x[-1]]), u + moves[n:]
        for traced in self.models:
            traced.confirm(params, np.hstack([x, beside[0]]), np.hstack([u, beside[1]]))
        values = self.models[1](params, x, u)
        elsewhere = self.models[1](params, beside[0][:, ::-1], u)
        self.exact = (elsewhere == values).all(axis=1) & (low < high)
        anchor = self._anchor(problem, params, x[:, :1], u)
        nearer_high = high - values.max(axis=1) < values.min(axis=1) - low
        with np.errstate(invalid="ignore"):
            beside_limit = np.where(nearer_high, high - room, low + room)
            resting = np.where(high - low < 2 * room, (low + high) / 2, beside_limit)
        resting[self.exact] = self.models[1](params, x[:, :1], anchor[:, None])[self.exact, 0]
        curvatures = (variations.input_curvatures / optimum.nodes.weights)[:, :-1].mean(axis=1)
        reach = curvatures**-0.5 if (curvatures > 0).all() else optimum.scale[n:]
        reach = reach * np.linalg.norm(optimum.scale[n:] / reach)
        free = unbounded(m)
        self.limits = GuardLimits(optimum.task.box, free, bounds, resting, anchor, np.diag(reach))
        model, memory = self._dynamics(params), Memory(m)
        for lengths, points in self._looks(np.ptp(optimum.nodes.breaks), n):
            count, substeps = len(lengths), np.full(len(lengths), problem.substeps)
            nudge = 1e-4 * optimum.scale[n:, None] * np.cos(np.arange(m))[:, None]
            first, _, movable = responses(
                model, (lengths, substeps), memory, x, x[:0], u, u + nudge
            )
            last = np.where(first > 0, first + points - 1, 0).clip(0, count)
            last = np.where(movable & (low < high) & ~self.exact, last, -1)
            self.horizon = Horizon(
                lengths, substeps, first, last, np.full(q, -_TOLERATED)
            ).shortened()
            safety_filter = SafetyFilter(memory, np.zeros(q, bool), self.horizon)
            if (
                not len(safety_filter.rows.ahead)
                or safety_filter.linearised(model, self.limits.as_columns(), x, x[:0], u)[0].max()
                < 0
            ):
                break
        self._safety_filter = SafetyFilter(memory, self.exact, self.horizon)
        self._pass = Model(self._improved, 2 * m, "", names, True, self.models)

    def _looks(self, duration: float, n: int) -> list[tuple[Array, int]]:
        """Return the steps of each look ahead, longest first, and how many points it watches."""
        timebase, steps = self._timebase, [share * duration / _POINTS for share in _LOOKS]
        if not timebase.discrete:
            return [(np.full(_POINTS, step), _POINTS) for step in steps]
        samples = [step // timebase.period for step in steps if timebase.sampled]
        looks = [(np.full(_POINTS, count), _POINTS) for count in samples if count]
        return [*looks, (np.ones(_POINTS + n), 1)]

    def _anchor(self, problem: Manoeuvre, params: Params, x: Array, inputs: Array) -> Array:
        """Return an input well inside the limits on inputs alone, for the guard to retreat to."""
        if not self.exact.any():
            return np.zeros(len(inputs))
        scatter = np.random.default_rng(0).normal(size=(len(inputs), 200))
        middle = inputs.mean(axis=1, keepdims=True)
        tried = np.hstack([0 * middle, middle, inputs, middle + np.abs(inputs).max() * scatter / 2])
        tried = tried.clip(*problem.box[:, :, None])
        values = self.models[1](params, x + 0 * tried[0], tried)[self.exact]
        low, high = problem.path[:, self.exact, None]
        room = np.minimum(values - low, high - values) / (np.ptp(values, axis=1)[:, None] + 1e-300)
        room = np.where(np.isfinite(values), room, -np.inf).min(axis=0)
        self.exact &= room.max() > 0
        return tried[:, room.argmax()]

    def _dynamics(self, params: Params) -> Dynamics:
        update, measure = (partial(model, params) for model in self.models)
        timebase = self._timebase
        return Dynamics(update, measure, None if timebase.stepping_plant else timebase.period or 1)

    def _improved(self, *arguments: Any) -> Array:
        return self._safety_filter.improved(self._dynamics(arguments[-1]), *arguments[:-1])

    def at(self, params: Params) -> Guard | None:
        if not len(self._safety_filter.rows.ahead):
            return None
        return Guard(self._safety_filter, self.limits, partial(self._pass.quickly, params))
