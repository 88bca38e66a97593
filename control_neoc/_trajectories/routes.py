"""Direct solutions where angles leave a choice of routes, such as how often to swing.

A local solver keeps to the route of its first guess. So each start gets several: the law's own
run, runs that begin with a random push and then follow the law, and runs found without the law.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import increment
from .._numerics.runs import HOME
from .._problem.laws.feedback import Feedback
from .._problem.regulator import OperatingPoint, RegulatorProblem
from .._simulation.model_loop import ModelLoop
from .._types import Array
from .direct import ROUGH, Extremals
from .ilqr import Effort, optimise
from .mesh import duration
from .transcription import Mesh, Paths, Penalty, Transcription

_WIDE_ANGLE = 1.0  # radians from the trim, from where another route may be better
_PUSHES = 24  # tried from each start, of which the best are optimised
# A push lasts at least this many swings; a strong input changes the route in a moment.
_SHORTEST = 0.04
_LONGEST = 1.5  # and at most this many
_MOST_INTERVALS = 200
_EXTENSIONS = 7  # how often the horizon grows, while a route is sought without the law
_EXTENSION = 1.6  # the factor by which it grows
_FROM_SCRATCH = Effort(3e-3, 25, 0.1, damping=5.0)

InputSchedule = Callable[[float, Array], Array]
"""The time and scaled states -> scaled inputs."""


class RivalGuesses(NamedTuple):
    """How many guesses each start gets, besides the law's own run."""

    pushed: int
    fresh: int


def has_routes(problem: RegulatorProblem, starts: Array) -> bool:
    angles = problem.angles
    return bool((np.abs(starts[angles].T * problem.units[angles]) > _WIDE_ANGLE).any())


class RouteSearch:
    """Finds extremals on an even mesh, fine enough for `law` to act at its nodes."""

    def __init__(
        self,
        law: Feedback,
        actual: OperatingPoint,
        starts: Array,
        S: Array,
        penalty: Penalty,
        seed: int = 0,
    ) -> None:
        self._law = law
        self._actual = actual
        self._starts = starts
        self._S = S
        self._penalty = penalty
        self._rng, loop = np.random.default_rng(seed), ModelLoop(law, actual.params, actual.centre)
        motion, period = loop.motion(actual, starts), actual.timebase.period
        near = 0.05 * starts[:, :16] / np.abs(starts[:, :16]).max(axis=0).clip(HOME)
        self._settling = duration(loop.run(actual, near, rough=True), 0.5, 1e-2)
        stepping = actual.timebase.stepping_plant
        with np.errstate(divide="ignore"):
            fastest = np.abs(np.log(loop.poles) / period if period else loop.poles).max()
        natural = np.abs(increment(motion.stepper.poles, 1, stepping)).max() / (
            period if stepping else 1
        )
        self._swing = min(np.pi / (natural + 1e-300), 2 * self._settling)
        h = max(min(0.3 / fastest, self._swing / 12), 4 * self._settling / _MOST_INTERVALS)
        if period:
            every_sample = stepping or len(starts) > len(actual.x)
            h = period if every_sample else period * max(math.floor(h / period), 1)
        self._h = h
        self._substeps = motion.substeps_needed(starts, law(motion.states(starts)), self._h, 1e-3)

    def _stages(self, horizon: float) -> Transcription:
        count = min(math.ceil(horizon / self._h - 1e-9), 3 * _MOST_INTERVALS)
        mesh = Mesh(self._h * np.arange(count + 1), np.full(count, self._substeps))
        return Transcription(self._actual, mesh, self._S, self._penalty)

    def best(self, rivals: RivalGuesses, effort: Effort, horizon: float = 0) -> Extremals:
        """Return the best route from each start. Without fresh rivals, give a `horizon`."""
        count, guesses = self._starts.shape[1], []
        if rivals.fresh:
            fresh = self._fresh(rivals.fresh)
            horizon = max(horizon, fresh.stages.mesh.times[-1] + self._settling)
            guesses.append(self._extended(fresh, self._stages(horizon)))
        stages = self._stages(horizon)
        guesses.insert(0, self._pushed(stages, rivals.pushed))
        paths = Paths(*(np.concatenate(parts, axis=-1) for parts in zip(*guesses, strict=True)))
        # A guess that is far behind its start's best will not catch up.
        costs = paths.cost.reshape(-1, count)
        paths.costs[-1, (costs > 1.5 * costs.min(axis=0)).ravel()] = np.inf
        optimise(stages, paths, ROUGH._replace(iterations=8))
        tried = Extremals(stages, paths)
        costs = np.where(tried.arrived, 1, 3) * paths.cost
        return tried.take(costs.reshape(-1, count).argmin(axis=0) * count + np.arange(count)).moved(
            stages, effort
        )

    def _following(self, stages: Transcription, z: Array) -> Array:
        problem = self._actual.problem
        du = self._law(stages.motion.states(z)) - self._actual.u[:, None]
        return du[problem.controlled] / problem.input_scale[:, None]

    def _pushes(self, stages: Transcription, count: int) -> tuple[Array, Array]:
        """Return random inputs, and when each is reversed and when it ends."""
        reach = stages.reach[:, None]
        inputs = reach * self._rng.choice([-1, -1, -0.4, 0.4, 1, 1], (len(reach), count))
        lengths = (
            self._swing * _SHORTEST * (_LONGEST / _SHORTEST) ** self._rng.uniform(size=(2, count))
        )
        lengths[1] *= self._rng.uniform(size=count) < 0.5
        return inputs, np.cumsum(lengths, axis=0)

    def _pushed(self, stages: Transcription, rivals: int) -> Paths:
        """Return the law's own runs, then the best of those that begin with a push."""
        count = self._starts.shape[1]
        pushes, ends = self._pushes(stages, count * (1 + _PUSHES))
        ends[:, :count] = 0

        def run(chosen: Array) -> Iterator[tuple[Array, Array, Array]]:
            def policy(t: float, z: Array) -> Array:
                push = np.where(t < ends[0, chosen], 1, -1) * pushes[:, chosen]
                return np.where(t < ends[1, chosen], push, self._following(stages, z))

            return _steps(stages, self._starts[:, chosen % count], policy)

        chosen = np.arange(count)
        if rivals:
            cost = sum(rows[2 * len(z)] for z, _, rows in run(np.arange(count, len(pushes[0]))))
            order = np.argsort(np.nan_to_num(cost, nan=np.inf).reshape(-1, count), axis=0)[:rivals]
            chosen = np.append(chosen, (order + 1) * count + chosen)
        return _paths(stages, run(chosen))

    def _fresh(self, rivals: int) -> Extremals:
        """Find routes on ever longer horizons; on a long one at once, the search loses its way."""
        count, horizon = self._starts.shape[1], 1.2 * self._swing
        stages, starts = self._stages(horizon), np.tile(self._starts, rivals)
        pushes, ends = self._pushes(stages, starts.shape[1])
        problem = self._actual.problem
        # At first each guess aims at one turn only, which keeps its cost convex in the angles.
        stages, turn = stages.unwrapped(), 2 * np.pi / problem.units[problem.angles, None]
        other_way = np.arange(starts.shape[1]) // count % 3 == 2
        starts[problem.angles] -= turn * np.sign(starts[problem.angles]) * other_way
        paths = _paths(
            stages,
            _steps(stages, starts, lambda t, z: pushes / 2 * (t < ends[0] / 4 + 0.1 * self._swing)),
        )
        for extension in range(_EXTENSIONS):
            optimise(stages, paths, _FROM_SCRATCH)
            found = Extremals(stages, paths)
            if found.arrived.reshape(rivals, -1).any(axis=0).mean() > 0.9:
                break
            horizon *= _EXTENSION
            stages = self._stages(horizon) if extension else self._stages(horizon).unwrapped()
            paths = self._extended(found, stages)
        return Extremals(stages, paths)

    def _extended(self, found: Extremals, stages: Transcription) -> Paths:
        """Go on under the law from where a path arrives, and coast from where it does not."""
        known, arrived = found.paths.inputs, found.arrived

        def policy(t: float, z: Array) -> Array:
            i = round(t / self._h)
            return known[i] if i < len(known) else arrived * self._following(stages, z)

        return _paths(stages, _steps(stages, found.starts, policy))


def _steps(
    stages: Transcription, z: Array, policy: InputSchedule
) -> Iterator[tuple[Array, Array, Array]]:
    for i, t in enumerate(stages.mesh.times[:-1]):
        with np.errstate(all="ignore"):
            v = stages.clip(z, policy(t, z))
            step = stages.advance(i, z, v)
        yield z, v, step
        z = step[: len(z)]


def _paths(stages: Transcription, run: Iterable[tuple[Array, Array, Array]]) -> Paths:
    """Return a run as paths without feedback."""
    states, inputs, rows = map(np.array, zip(*run, strict=True))
    states = np.concatenate([states, rows[-1:, : states.shape[1]]])
    with np.errstate(all="ignore"):
        return stages.paths(states, inputs, rows, np.zeros((*inputs.shape[:2], *states.shape[1:])))
