"""Many runs from random starts, each on a plant of its own if need be."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import SynthesisError
from .._model.calls import with_parameters
from .._numerics.simulation import HOME, iterate, simulate
from .._numerics.steppers import classical_step
from .._numerics.threads import blocks
from .._problem.condition import Condition
from .._problem.constraints import SLACK
from .._tuning.feedback import Feedback
from .._tuning.loop import Loop
from .._types import Array, Params, Tick
from .gap import hopeless
from .verdicts import Verdict

_BATCH = 1000  # runs at a time
_GROUPS = 8  # of failed runs with like parameters, which share a direct solution's plant


class Trials(NamedTuple):
    """Each has a last axis for the runs."""

    states: Array  # at the start, in the user's own states
    failed: Array
    infeasible: Array

    @classmethod
    def joined(cls, parts: list["Trials"]) -> "Trials":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def on_one_plant(law: Feedback, target: Condition, starts: Array, tick: Tick) -> Trials:
    bad, count, problem = np.zeros(starts.shape[1], bool), starts.shape[1], target.problem
    for block in blocks(count, _BATCH):
        tick(0.8 * block.start / count, "simulating")
        verdict = Verdict(law, target, starts[:, block])
        bad[block] = ~(verdict.settled & verdict.within_limits)
    tick(0.8, "seeking inputs for the runs that failed")
    infeasible = np.zeros(count, bool)
    infeasible[bad] = hopeless(law, target, starts[:, bad])
    states = target.centre[:, None] + problem.units[:, None] * starts
    return Trials(states[: len(problem.own)], bad & ~infeasible, infeasible)


def on_drawn_plants(
    law: Feedback, params: Params, draws: Mapping[str, Array], starts: Array, tick: Tick
) -> Trials:
    """A plant that has no trim within its limits counts as infeasible."""
    problem, values, count = law.condition.problem, np.array(list(draws.values())), starts.shape[1]
    targets, bad = [], np.ones(count, bool)
    for k, column in enumerate(values.T.tolist()):
        tick(0.2 * k / count, "trimming")
        try:
            targets.append(problem.at(params | dict(zip(draws, column, strict=True))))
        except SynthesisError:
            targets.append(law.condition)
    infeasible = np.array([target is law.condition for target in targets])
    for block in blocks(count, _BATCH):
        tick(0.2 + 0.6 * block.start / count, "simulating")
        bad[block] = _Plants(law, params, list(draws), values[:, block], targets[block]).failed(
            starts[:, block]
        )
    suspects = np.flatnonzero(bad & ~infeasible)
    for group in _alike(values, suspects, _GROUPS) if problem.constraints.names else ():
        tick(0.8, "seeking inputs for the runs that failed")
        middle = (
            np.abs(values[:, group].T - np.median(values[:, group], axis=1)).sum(axis=1).argmin()
        )
        infeasible[group] = hopeless(law, targets[group[middle]], starts[:, group])
    states = np.array([target.centre for target in targets]).T + problem.units[:, None] * starts
    return Trials(states[: len(problem.own)], bad & ~infeasible, infeasible)


def _alike(values: Array, runs: Array, count: int) -> list[Array]:
    """Split some runs into groups, by each parameter in turn."""
    if count == 1 or len(runs) < 2:
        return [runs] if len(runs) else []
    halves = np.array_split(runs[np.argsort(values[count.bit_length() % len(values), runs])], 2)
    return [group for half in halves for group in _alike(values, half, count // 2)]


class _Plants:
    """One law on a plant for each run. `values` holds their parameters `names`, by columns."""

    def __init__(
        self,
        law: Feedback,
        params: Params,
        names: list[str],
        values: Array,
        targets: list[Condition],
    ) -> None:
        self._law, self._params, self._values, self._targets = law, params, values, targets
        self._problem = problem = law.condition.problem
        self._n, self._units = len(problem.scale), problem.units[:, None]
        self._rates, self._quantities = (
            with_parameters(model, self._n, names)
            for model in (problem.rates, problem.constraints.quantities)
        )
        self._loop = Loop(law, law.condition.params)
        self._centres = centres = np.array([target.centre for target in targets]).T
        if count := len(
            problem.integrated
        ):  # they rest where the law gives each plant's trim input
            own, gain = slice(self._n, self._n + count), law.deviation(np.eye(len(centres)))
            lacking = (np.array([target.u for target in targets]).T - law(centres))[
                problem.controlled
            ]
            centres[own] = np.linalg.lstsq(gain[:, own], lacking)[0]

    def _under(self, inputs: Array, runs: Array, x: Array) -> Array:
        return self._rates(self._params, np.vstack([x, self._values[:, runs]]), inputs)

    def _update(self, parts: int, z: Array, runs: Array) -> Array:
        problem, trim, n = self._problem, self._law.condition, self._n
        states, timebase = self._centres[:, runs] + self._units * z, trim.timebase
        commands = self._law(states)
        rate, x = partial(self._under, problem.applied(states, commands), runs), states[:n]
        for _ in range(parts * timebase.sampled):
            x = classical_step(rate, x, timebase.period / parts)[1]
        x = (
            x - timebase.period * trim.drift[:, None]
            if timebase.sampled
            else rate(x) - trim.drift[:, None]
        )
        own = (
            trim.integrator_update(states),
            problem.memory.pushed(states, commands[problem.controlled]),
        )
        update = np.vstack([x, *own]) - timebase.discrete * self._centres[:, runs]
        return np.vstack([update / self._units, 0 * z[:1]])

    def failed(self, starts: Array) -> Array:
        problem, trim, poles = self._problem, self._law.condition, self._loop.poles
        motion, period = self._loop.motion(trim, starts), trim.timebase.period
        update = partial(
            self._update, 2 * motion.parts + int(period * np.abs(motion.stepper.poles).max())
        )
        for _ in range(2):  # once more if the runs show that a trace is wrong
            if period:
                runs = iterate(update, starts, poles, period, fold=problem.fold, indexed=True)
            else:
                runs = simulate(update, starts, poles, 5e-6, fold=problem.fold, indexed=True)
            z, firsts = runs.between(4)
            owners = np.searchsorted(firsts, np.arange(z.shape[1]), "right") - 1
            x = self._centres[:, owners] + self._units * z
            few = np.flatnonzero(np.abs(z).max(axis=0) < 1 / HOME**0.5)[
                :: max(len(owners) // 600, 1)
            ]
            both = np.vstack([x[: self._n], self._values[:, owners]])
            models = self._rates, self._quantities
            if all(m.confirm(self._params, both[:, few], self._law(x[:, few])) for m in models):
                break
        if not problem.constraints.names:
            return ~runs.settled
        with np.errstate(all="ignore"):
            inputs = (
                self._law(x) if problem.constraints.on_inputs.any() else trim.u[:, None] + 0 * z[0]
            )
            values = self._quantities(self._params, both, problem.applied(x, inputs))
        extremes = np.array([side.reduceat(values, firsts, axis=1) for side in (np.fmin, np.fmax)])
        usages = [target.usage(extremes[..., [k]]).max() for k, target in enumerate(self._targets)]
        return ~(runs.settled & (np.array(usages) <= 1 + SLACK))
