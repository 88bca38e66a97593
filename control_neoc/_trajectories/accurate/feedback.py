"""A law along a trajectory, with its guard, and what it does on the user's own plant."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from ..._errors import warn
from ..._problem.finite.manoeuvre import Manoeuvre
from ..._problem.laws.feedback import Feedback
from ..._runtime.controller import Controller, Estimator, Layout
from ..._runtime.links.guard import Guard
from ..._runtime.links.memory import Memory
from ..._runtime.links.time_varying import TimeVaryingLaw
from ..._runtime.links.timebase import Timebase
from ..._runtime.timed import at_time
from ..._types import Array, Params
from .path_guard import PathGuard
from .real_time import law_in_real_time, optimum_in_real_time
from .refining import excesses
from .variations import Variations

_SAMPLES = 4  # in each interval, at which a run is examined
_REPLAYED = 9  # points in each interval, for a replay
_BUMP = 0.05  # of an input's range
_MOST_STEPS = 100  # of the integrator, from one of those points to the next


class TrajectoryRun(NamedTuple):
    """One run; after a failure, the rest is NaN."""

    times: Array
    states: Array
    inputs: Array
    cost: float
    path: Array  # (q,): the most by which each quantity passes its bounds, as a share of its range
    ends: Array  # and the same at the end


def _integrate(
    rate: Callable[[float, Array], Array], times: Array, y: Array, sizes: Array, longest: float
) -> None:
    """Fill the later columns of y, as far as they are finite, with bounded work."""
    started = partial(LSODA, rate, t_bound=times[-1], max_step=longest, rtol=1e-6, atol=sizes)
    solver = started(times[0], y[:, 0].copy())
    for k, goal in enumerate(times.tolist()[1:], 1):
        for _ in range(_MOST_STEPS):
            if solver.t >= goal or solver.status != "running":
                break
            solver.step()
        if solver.t >= goal:
            y[:, k] = solver.dense_output()(goal)
        else:  # it slides along a switch of the input, which only fixed steps get through
            y[:, k], step = solver.y, (goal - solver.t) / _MOST_STEPS
            for t in solver.t + step * np.arange(_MOST_STEPS):
                y[:, k] += step * rate(t + step / 2, y[:, k] + step / 2 * rate(t, y[:, k]))
        if not np.isfinite(y[:, k]).all():
            return
        if solver.t < goal:
            solver = started(goal, y[:, k].copy())


class TrajectoryFeedback:
    """A time-varying law for the plant at `params`, with the input limits and any guard.

    It is given the law in the solver's time. All but its `variations` are then in real time.
    """

    regulator: Callable[[Array], Array] | None = None  # that takes over at the end

    def __init__(
        self, problem: Manoeuvre, variations: Variations, law: TimeVaryingLaw, params: Params
    ) -> None:
        self.problem, self.variations, self.params = problem, variations, params
        self.optimum = optimum_in_real_time(problem, variations.optimum)
        self.time_varying = law_in_real_time(problem, law)
        self.breaks, self.times = self.time_varying.breaks[:-1], problem.times
        if problem.stretch is not None:
            self.times = problem.times_over(np.ptp(self.breaks))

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
        x, u = np.transpose(states), np.clip(inputs, *self.box).T
        if self.problem.timebase.sampled:  # the law knows the states only at its samples
            sampled = self.breaks[self.breaks.searchsorted(times + self._rounding, "right") - 1]
            for k in np.flatnonzero(times - sampled > self._rounding):
                rate = partial(self.problem.update, u=u[:, k], params=self.params.copy())
                held = Timebase(times[k] - sampled[k], True)
                x[:, k] = held.hold(rate, sampled[k], x[:, k], self.optimum.scale[: len(x)], False)
        return x, u

    def inputs(self, times: Array) -> Array:
        return np.clip([self.time_varying.at(t)[1] for t in times.tolist()], *self.box).T

    def replay_times(self) -> Array:
        """Return times between which the inputs are as good as straight."""
        timebase, breaks = self.problem.timebase, self.breaks
        if timebase.stepping_plant:
            return breaks.copy()
        shares = np.linspace(0, 1 - 1e-6, 2 if timebase.sampled else _REPLAYED)
        return np.append(breaks[:-1, None] + np.outer(np.diff(breaks), shares), breaks[-1])

    def handing_over(self, regulator: Feedback) -> "TrajectoryFeedback":
        problem, point = self.problem, regulator.point
        own = len(problem.start), len(problem.plant.inputs)
        if (len(point.problem.states), len(point.u)) != own or point.problem.trim.moving.any():
            raise ValueError(
                f"the regulator has the states {point.problem.states}, but must hold just "
                f"{problem.plant.states} at rest, with the same inputs. One with a memory of its "
                "own follows the manoeuvre through controller(applied=True) or NAME_observe"
            )
        if point.timebase.period != problem.timebase.period:
            raise ValueError(
                f"the regulator's time is {point.timebase}, but the trajectory's is "
                f"{problem.timebase}; give both the same sample_time"
            )
        x = self.planned(self.times[-1:])[0][:, 0]
        last = self.inputs(self.breaks[-1:] - 2 * self._rounding)[:, 0]
        scale = self.optimum.scale[len(x) :]
        # A held input steps at every sample, and an input at its limit must leave it by a jump.
        usual = 0
        if point.timebase.discrete:
            usual = np.abs(np.diff(self.inputs(self.breaks[:-1][-2:]))).sum(axis=1)
        free = np.abs(self.box - last).min(axis=0) > _BUMP * scale
        jumps = np.abs(regulator(x) - last)
        for j in np.flatnonzero(free & (jumps > _BUMP * scale + 2 * usual))[:1]:
            warn(
                f"{problem.plant.inputs[j]} jumps by {jumps[j]:.3g} at the hand-over; make the "
                "terminal cost the regulator's value, x'Sx, and leave the final state free"
            )
        other = copy.copy(self)
        other.regulator = regulator
        return other

    def gains(self, times: Array) -> Array:
        """Return K of du = -K dx, (m, n, times). An input that a limit holds has none."""
        _, demands, gains = zip(*map(self.time_varying.at, times.tolist()), strict=True)
        free = np.clip(demands, *self.box) == demands
        return np.where(free[..., None], np.negative(gains), 0).transpose(1, 2, 0)

    @property
    def _rounding(self) -> float:
        return 1e-6 * self.problem.timebase.period

    def handed_over(self, t: float) -> bool:
        return self.regulator is not None and t >= self.times[-1] - self._rounding

    def __call__(self, t: float, x: Array) -> Array:
        if len(self.problem.angles):
            x = self.problem.beside(x, self.time_varying.at(t)[0])
        if self.regulator and self.handed_over(t):
            return self.regulator(x)
        return self.restrained(t, x, self.time_varying(t, x))

    def controller(self, estimator: Estimator | None = None, applied: bool = False) -> Controller:
        plant, (_, u, _) = self.problem.plant, self.time_varying.at(self.problem.times[0])
        n, m, angles = len(plant.states), len(plant.inputs), self.problem.angles
        links = self.problem.timebase, Memory(m), np.arange(m), u, np.zeros((0, n)), angles
        layout = Layout(plant.states, plant.inputs, np.zeros(n, bool), *links)
        readings = plant.readings(self.problem.start, u, self.params, self.optimum.scale[:n])
        layout = layout._replace(readings=readings)
        return Controller(
            layout, partial(at_time, self), (), estimator, applied=applied, timed=True
        )

    def restrained(self, t: float, x: Array, demand: Array) -> Array:
        low, high = self.box
        if not self._guard:
            return np.minimum(np.maximum(demand.T, low), high).T
        both = np.empty((len(x) + 1, x.size // len(x)))
        both[:-1] = x.reshape(len(x), -1)
        both[-1] = min(max(t, self.times[0]), self.times[-1])
        return self._guard(both, both[:0], demand.reshape(len(demand), -1)).reshape(demand.shape)

    def rollout(self, start: Array, params: Params, first: int = 0) -> TrajectoryRun:
        """Close the loop on the user's own functions, from the `first` interval on."""
        optimum, problem, n, breaks = self.optimum, self.problem, len(start), self.breaks[first:]
        theta = problem.parameters.offset(params) + problem.parameters.values
        task = optimum.task._replace(theta=theta)

        def rows(t: float, y: Array) -> Array:
            w, given = np.concatenate([y[:n], self(t, y[:n])]), task.given(np.array([t]))[:, 0]
            return problem.stage.each([(w, task.theta, given, params.copy())])[0, : n + 1]

        times = breaks
        if not task.discrete:
            places = np.arange(_SAMPLES * (len(breaks) - 1) + 1) / _SAMPLES
            times = np.interp(places, range(len(breaks)), breaks)
        y = np.full((n + 1, len(times)), np.nan)
        with np.errstate(all="ignore"):
            y[:, 0] = np.append(start, 0)
            if task.discrete:
                for k, t in enumerate(times[:-1].tolist()):
                    y[:, k + 1] = rows(t, y[:, k]) + np.append(0 * start, y[n, k])
            else:
                sizes = 1e-7 * np.append(optimum.scale[:n], self.variations.unit)
                _integrate(rows, times, y, sizes, 2 * optimum.nodes.lengths.max())
            inputs = np.transpose(
                [self(t, x) for t, x in zip(times.tolist(), y[:n].T, strict=True)]
            )
            arguments = task.arguments(np.vstack([y[:n], inputs]), times)
            path = np.zeros((0, len(times)))
            if problem.path_names:
                path = excesses(self.variations, problem.stage.plain(params, arguments)[n + 1 :])
            end = problem.final.plain(params, [part[:, -1:] for part in arguments])[:, 0]
            missed = np.maximum(task.ends[0] - end[1:], end[1:] - task.ends[1])
            missed /= self.variations.end_ranges
        watched = path[:, :-1] if task.discrete and not self.variations.uses_last_input else path
        return TrajectoryRun(
            times, y[:n], inputs, float(y[n, -1] + end[0]), watched.max(axis=1), missed
        )
