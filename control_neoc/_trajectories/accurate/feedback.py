"""A law along a trajectory, with its guard, and what it does on the user's own plant."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from ..._controller.controller import Controller, Layout
from ..._controller.timed import at_time
from ..._model.model import Model
from ..._problem.manoeuvre import Manoeuvre
from ..._runtime.guard import Guard, Limits, SafetyFilter
from ..._runtime.horizon import Dynamics, Horizon, look_ahead, responses
from ..._runtime.memory import Memory
from ..._runtime.time_varying import TimeVaryingLaw
from ..._types import Array, Params
from .refining import excesses
from .variations import Variations

_TOLERATED = 4e-4  # of a quantity's range; minding the mesh's error would spoil the cost
_POINTS, _LOOKS = 3, (1 / 40, 1 / 120, 1 / 400)  # of the look ahead, and its shares of the horizon
_TRIED = 0.3  # of each range: how far beside the optimum the guard's models are compared
_SAMPLES = 4  # in each interval, at which a run is examined
_MOST_CALLS = 400  # of the plant, for each interval


class PathGuard:
    """The guard of a problem's laws. It looks as far ahead as leaves the optimum alone."""

    def __init__(self, problem: Manoeuvre, variations: Variations) -> None:
        optimum, n, m = variations.optimum, len(problem.start), len(problem.plant.inputs)
        names, self._discrete, q = (
            problem.parameters.varied,
            problem.plant.discrete,
            len(problem.path_names),
        )
        self.models = (
            Model(problem.timed_update, n + 1, "the plant's update", names),
            Model(problem.timed_quantities, q, "trajectory_constraints", names),
        )
        (low, high), room = problem.path, variations.path_ranges
        bounds = np.where(low < high, problem.path, [[-np.inf], [np.inf]])
        x, u = np.vstack([optimum.w[:n], optimum.nodes.times])[:, :-1], optimum.w[n:, :-1]
        params = {name: optimum.task.params[name] for name in problem.parameters.nominal}
        moves = np.cos(np.outer(np.arange(1, n + m + 1), np.arange(len(x.T))))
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
            resting = np.where(
                high - low < 2 * room,
                (low + high) / 2,
                np.where(nearer_high, high - room, low + room),
            )
        resting[self.exact] = self.models[1](params, x[:, :1], anchor[:, None])[self.exact, 0]
        curvatures = (variations.input_curvatures / optimum.nodes.weights)[:, :-1].mean(axis=1)
        reach = curvatures**-0.5 if (curvatures > 0).all() else optimum.scale[n:]
        reach = reach * np.linalg.norm(optimum.scale[n:] / reach)
        free = np.outer([-np.inf, np.inf], np.ones(m))
        self.limits = Limits(optimum.task.box, free, bounds, resting, anchor, np.diag(reach))
        model, memory = self._dynamics(params), Memory(m)
        for share in _LOOKS:
            count = _POINTS + n * self._discrete
            lengths = (
                np.ones(count)
                if self._discrete
                else np.full(count, share * np.ptp(problem.times) / count)
            )
            ahead = partial(
                look_ahead,
                model,
                Horizon(lengths, np.ones(count, int), *np.zeros((3, q), int)),
                memory,
                x,
                x[:0],
            )
            first, _, movable = responses(
                ahead(u),
                ahead(u + 1e-4 * optimum.scale[n:, None] * np.cos(np.arange(m))[:, None]),
                q,
            )
            last = np.where(first > 0, first + (_POINTS - 1) * (not self._discrete), 0).clip(
                0, count
            )
            self.horizon = Horizon(
                lengths,
                np.ones(count, int),
                first,
                np.where(movable & (low < high) & ~self.exact, last, -1),
                np.full(q, -_TOLERATED),
            ).shortened()
            safety_filter = SafetyFilter(memory, np.zeros(q, bool), self.horizon)
            if (
                not len(safety_filter.rows.point)
                or safety_filter.linearised(model, self.limits.as_columns(), x, x[:0], u)[0].max()
                < 0
            ):
                break
        self._safety_filter = SafetyFilter(memory, self.exact, self.horizon)
        self._pass = Model(self._improved, 2 * m, "", names, True, self.models)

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
        return Dynamics(update, measure, None if self._discrete else 1)

    def _improved(self, *arguments: Any) -> Array:
        return self._safety_filter.improved(self._dynamics(arguments[-1]), *arguments[:-1])

    def at(self, params: Params) -> Guard | None:
        if not len(self._safety_filter.rows.point):
            return None
        return Guard(self._safety_filter, self.limits, partial(self._pass.quickly, params))


class Rollout(NamedTuple):
    """One run; after a failure, the rest is NaN."""

    times: Array
    states: Array
    inputs: Array
    cost: float
    path: Array  # (q,): the most by which each quantity passes its bounds, as a share of its range
    ends: Array  # and the same at the end


class TrajectoryFeedback:
    """A time-varying law for the plant at `params`, with the input limits and any guard."""

    def __init__(
        self,
        problem: Manoeuvre,
        variations: Variations,
        time_varying: TimeVaryingLaw,
        params: Params,
    ) -> None:
        self.problem, self.variations, self.time_varying, self.params = (
            problem,
            variations,
            time_varying,
            params,
        )

    @property
    def box(self) -> Array:
        """The limits of the inputs, or where the plant clips them."""
        return self.variations.optimum.task.box

    @cached_property
    def path_guard(self) -> PathGuard | None:
        return PathGuard(self.problem, self.variations) if self.problem.path_names else None

    @cached_property
    def _guard(self) -> Guard | None:
        return self.path_guard.at(self.params) if self.path_guard else None

    def moved(self, time_varying: TimeVaryingLaw, params: Params) -> "TrajectoryFeedback":
        other = TrajectoryFeedback(self.problem, self.variations, time_varying, params)
        other.path_guard = self.path_guard
        return other

    def planned(self, times: Array) -> tuple[Array, Array]:
        """Return the states and the inputs of the trajectory, by columns."""
        states, inputs, _ = zip(*map(self.time_varying.at, times.tolist()), strict=True)
        return np.transpose(states), np.clip(inputs, *self.box).T

    def __call__(self, t: float, x: Array) -> Array:
        return self.restrained(t, x, self.time_varying(t, x))

    def controller(self) -> Controller:
        plant, (_, u, _) = self.problem.plant, self.time_varying.at(self.problem.times[0])
        n, m, none = len(plant.states), len(plant.inputs), np.zeros(0, int)
        links = self.problem.timebase, Memory(m), np.arange(m), u, np.zeros((0, n)), none
        return Controller(
            Layout(plant.states, plant.inputs, np.zeros(n, bool), *links),
            partial(at_time, self),
            timed=True,
        )

    def restrained(self, t: float, x: Array, demand: Array) -> Array:
        low, high = self.box
        if not self._guard:
            return np.minimum(np.maximum(demand.T, low), high).T
        both = np.empty((len(x) + 1, x.size // len(x)))
        both[:-1], both[-1] = (
            x.reshape(len(x), -1),
            min(max(t, self.problem.times[0]), self.problem.times[-1]),
        )
        return self._guard(both, both[:0], demand.reshape(len(demand), -1)).reshape(demand.shape)

    def rollout(self, start: Array, params: Params, first: int = 0) -> Rollout:
        """Close the loop on the user's own functions, from the `first` interval on."""
        optimum, problem, n = self.variations.optimum, self.problem, len(start)
        breaks, task = (
            optimum.nodes.breaks[first:],
            optimum.task._replace(
                theta=problem.parameters.offset(params) + problem.parameters.values
            ),
        )
        calls = iter(range(_MOST_CALLS * (len(breaks) + 50)))

        def rows(t: float, y: Array) -> Array:
            both = (
                np.concatenate([y[:n], self(t, y[:n])]),
                task.theta,
                task.given(np.array([t]))[:, 0],
            )
            return (
                problem.point.each([(*both, params.copy())])[0, : n + 1]
                if next(calls, -1) >= 0
                else np.nan * y
            )

        times = (
            breaks
            if task.discrete
            else np.interp(
                np.arange(_SAMPLES * (len(breaks) - 1) + 1) / _SAMPLES, range(len(breaks)), breaks
            )
        )
        y = np.full((n + 1, len(times)), np.nan)
        with np.errstate(all="ignore"):
            y[:, 0] = np.append(start, 0)
            if task.discrete:
                for k, t in enumerate(times[:-1].tolist()):
                    y[:, k + 1] = rows(t, y[:, k]) + np.append(0 * start, y[n, k])
            else:
                sizes = 1e-7 * np.append(optimum.scale[:n], self.variations.unit)
                run = solve_ivp(
                    rows,
                    times[[0, -1]],
                    y[:, 0].copy(),
                    "LSODA",
                    times,
                    rtol=1e-6,
                    atol=sizes,
                    max_step=2 * optimum.nodes.lengths.max(),
                )
                y[:, : len(run.t)] = run.y
            inputs = np.transpose(
                [self(t, x) for t, x in zip(times.tolist(), y[:n].T, strict=True)]
            )
            arguments = task.arguments(np.vstack([y[:n], inputs]), times)
            path = np.zeros((0, len(times)))
            if problem.path_names:
                path = excesses(self.variations, problem.point.plain(params, arguments)[n + 1 :])
            end = problem.final.plain(params, [part[:, -1:] for part in arguments])[:, 0]
            missed = (
                np.maximum(task.ends[0] - end[1:], end[1:] - task.ends[1])
                / self.variations.end_ranges
            )
        watched = path[:, :-1] if task.discrete and not self.variations.uses_last_input else path
        return Rollout(times, y[:n], inputs, float(y[n, -1] + end[0]), watched.max(axis=1), missed)
