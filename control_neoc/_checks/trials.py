"""Many runs from random starts, each on a plant of its own if need be."""

from collections.abc import Mapping
from itertools import count as count_up
from typing import NamedTuple

import numpy as np

from .._controller.systems import frozen
from .._controller.wiring import Wiring
from .._errors import SynthesisError
from .._model.calls import with_parameters
from .._numerics.simulation import HOME, integrate, iterate
from .._numerics.threads import blocks
from .._problem.constraints import SLACK
from .._problem.operating_point import OperatingPoint
from .._simulator.plant import SimulatedPlant
from .._simulator.simulation import ClosedLoop, WrongTrace
from .._tuning.feedback import Feedback
from .._tuning.loop import Loop
from .._types import Array, Params, Tick
from .gap import hopeless
from .verdicts import Verdict

_BATCH = 1000  # runs at a time
_CHECKED = 25  # one in so many calls of the plant checks its substeps and its trace
_STILL = 1e-2  # of the pace at which the slowest mode would close it: an offset that lasts
_GROUPS = 8  # of failed runs with like parameters, which share a direct solution's plant


class Trials(NamedTuple):
    """Each has a last axis for the runs."""

    states: Array  # at the start, in the user's own states
    kind: Array  # an index of OUTCOMES
    overshoot: Array  # past the worst limit, as a share of its distance from the trim
    offset: Array  # of a run that comes to rest, as a share of the domain

    @classmethod
    def joined(cls, parts: list["Trials"]) -> "Trials":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def _kinds(settled: Array, offset: Array, overshoot: Array, infeasible: Array) -> Array:
    resting = settled | np.isfinite(offset)
    return np.select([infeasible, ~resting, overshoot > SLACK, ~settled], [4, 1, 3, 2], 0)


def on_one_plant(law: Feedback, target: OperatingPoint, starts: Array, tick: Tick) -> Trials:
    count, problem = starts.shape[1], target.problem
    settled, overshoot, offset = np.zeros(count, bool), np.zeros(count), np.full(count, np.nan)
    for block in blocks(count, _BATCH):
        tick(0.8 * block.start / count, "simulating")
        verdict = Verdict(law, target, starts[:, block])
        settled[block], overshoot[block] = verdict.settled, verdict.overshoot
    rest = np.abs(verdict.loop.offset(target) / problem.scale).max()
    offset[settled] = 0
    if rest >= HOME and verdict.loop.unstable_pole is None:
        offset[:] = rest
    tick(0.8, "seeking inputs for the runs that failed")
    infeasible, bad = np.zeros(count, bool), ~settled | (overshoot > SLACK)
    infeasible[bad] = hopeless(law, target, starts[:, bad])
    states = target.centre[:, None] + problem.units[:, None] * starts
    return Trials(
        states[: len(problem.own)],
        _kinds(settled, offset, overshoot, infeasible),
        overshoot,
        offset,
    )


def on_drawn_plants(
    law: Feedback, params: Params, draws: Mapping[str, Array], starts: Array, tick: Tick
) -> Trials:
    """A plant whose trim is beyond its limits counts as infeasible. One with no trim just fails."""
    problem, values, count = law.condition.problem, np.array(list(draws.values())), starts.shape[1]
    targets, infeasible = [], np.zeros(count, bool)
    for k, column in enumerate(values.T.tolist()):
        tick(0.2 * k / count, "trimming")
        own = params | dict(zip(draws, column, strict=True))
        try:
            targets.append(problem.at(own))
        except SynthesisError:
            targets.append(law.condition)
            infeasible[k] = problem.at(own, strict=False).is_trim
    settled, (offset, overshoot) = np.zeros(count, bool), np.zeros((2, count))
    for block in blocks(count, _BATCH):
        tick(0.2 + 0.6 * block.start / count, "simulating")
        plants = _DrawnPlants(law, params, list(draws), values[:, block], targets[block])
        settled[block], offset[block], overshoot[block] = plants.outcomes(starts[:, block])
    bad = ~settled | (overshoot > SLACK)
    suspects = np.flatnonzero(bad & ~infeasible)
    for group in _alike(values, suspects, _GROUPS) if problem.constraints.names else ():
        tick(0.8, "seeking inputs for the runs that failed")
        middle = (
            np.abs(values[:, group].T - np.median(values[:, group], axis=1)).sum(axis=1).argmin()
        )
        infeasible[group] = hopeless(law, targets[group[middle]], starts[:, group])
    states = np.array([target.centre for target in targets]).T + problem.units[:, None] * starts
    return Trials(
        states[: len(problem.own)],
        _kinds(settled, offset, overshoot, infeasible),
        overshoot,
        offset,
    )


def _alike(values: Array, runs: Array, count: int) -> list[Array]:
    """Split some runs into groups, by each parameter in turn."""
    if count == 1 or len(runs) < 2:
        return [runs] if len(runs) else []
    halves = np.array_split(runs[np.argsort(values[count.bit_length() % len(values), runs])], 2)
    return [group for half in halves for group in _alike(values, half, count // 2)]


class _DrawnPlants:
    """One law on a plant for each run. `values` holds their parameters `names`, by columns."""

    def __init__(
        self,
        law: Feedback,
        params: Params,
        names: list[str],
        values: Array,
        targets: list[OperatingPoint],
    ) -> None:
        self._law, self._params, self._values, self._targets = law, params, values, targets
        self._problem = problem = law.condition.problem
        self._n, self._units = len(problem.scale), problem.units[:, None]
        point, controller = law.condition, frozen(law)
        wiring = Wiring.of(problem.plant, controller, point.x, point.u, params)
        self._loop = ClosedLoop(SimulatedPlant(wiring, params, names, problem.scale), controller)
        self._quantities = with_parameters(problem.constraints.quantities, self._n, names)
        self._calls = count_up()
        self._centres = centres = np.array([target.centre for target in targets]).T
        if count := len(
            problem.integrated
        ):  # they rest where the law gives each plant's trim input
            own, gain = slice(self._n, self._n + count), law.deviation(np.eye(len(centres)))
            lacking = (np.array([target.u for target in targets]).T - law(centres))[
                problem.controlled
            ]
            centres[own] = np.linalg.lstsq(gain[:, own], lacking)[0]

    def _update(self, z: Array, runs: Array) -> Array:
        """Return that of scaled deviations, in a frame that travels with the law's trim."""
        point, loop, centres = self._law.condition, self._loop, self._centres[:, runs]
        timebase, memory = point.timebase, self._problem.memory
        anchor = np.pad(memory.of(point.centre), (len(z) - memory.size, 0))[:, None]
        state, values = centres + self._units * z - anchor, self._values[:, runs]
        state = np.vstack([state, loop.controller.initial(len(runs))[len(z) - self._n :]])
        action = loop.act(0, state, values[:0], values)[0]
        update = loop.update(0, state, action, values, next(self._calls) % _CHECKED == 0)[: len(z)]
        update[: self._n] -= point.drift[:, None] * (timebase.period if timebase.sampled else 1)
        if timebase.discrete:
            update += anchor - centres
        return np.vstack([update / self._units, 0 * z[:1]])

    def outcomes(self, starts: Array) -> tuple[Array, Array, Array]:
        """Return which runs settle, how far off any rests, and by how much each passes a limit."""
        problem, point = self._problem, self._law.condition
        poles, period = Loop(self._law, point.params).poles, point.timebase.period
        try:
            if period:
                runs = iterate(self._update, starts, poles, period, fold=problem.fold, indexed=True)
            else:
                runs = integrate(self._update, starts, poles, 5e-6, fold=problem.fold, indexed=True)
        except WrongTrace:
            return self.outcomes(starts)
        ends = runs.states[-1, :-1]
        moves = self._update(ends, np.arange(len(ends.T)))[:-1] - (ends if period else 0)
        speed, distance = np.abs(poles - bool(period)).min(), np.abs(problem.fold(ends)).max(axis=0)
        offset = np.where(np.abs(moves).max(axis=0) < _STILL * speed * distance, distance, np.nan)
        offset[runs.settled] = 0
        if not problem.constraints.names:
            return runs.settled, offset, np.full(len(offset), -1.0)
        z, firsts = runs.between(4)
        owners = np.searchsorted(firsts, np.arange(z.shape[1]), "right") - 1
        x = self._centres[:, owners] + self._units * z
        both = np.vstack([x[: self._n], self._values[:, owners]])
        inputs = (
            self._law(x) if problem.constraints.on_inputs.any() else point.u[:, None] + 0 * z[0]
        )
        inputs, few = problem.applied(x, inputs), slice(None, None, max(len(owners) // 600, 1))
        self._quantities.confirm(self._params, both[:, few], inputs[:, few])
        values = self._quantities(self._params, both, inputs)
        extremes = np.array([side.reduceat(values, firsts, axis=1) for side in (np.fmin, np.fmax)])
        usages = [target.usage(extremes[..., [k]]).max() for k, target in enumerate(self._targets)]
        return runs.settled, offset, np.array(usages) - 1
