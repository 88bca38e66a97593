"""The one closed loop of a controller and a plant. Every array has a last axis for the run."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._numerics.integration import ESCAPED, RunRate, integrate_through
from .._numerics.threads import blocks
from .._runtime.controller import Action, Call, Controller
from .._types import Array
from .plant import TOLERANCES, SimulatedPlant, Substeps

_CHECKED = 8  # one in so many samples is taken twice, and compared with the user's functions

Observer = Callable[[Array, Array, Array, Array, Array], None]
"""Takes points of continuous runs: times, the plant's states, inputs, runs, and weights in time."""


class Rollouts(NamedTuple):
    """Each is (rows, samples, runs), but for the times."""

    times: Array
    states: Array  # the plant's
    inputs: Array  # as they act
    outputs: Array  # without noise; empty under state feedback
    estimates: Array
    deviations: Array  # the filter's standard deviation of each estimate

    @classmethod
    def joined(cls, parts: Sequence["Rollouts"]) -> "Rollouts":
        times, *others = zip(*parts, strict=True)
        return cls(np.concatenate(times), *(np.concatenate(each, axis=1) for each in others))


class WrongTrace(Exception):
    """A trace differed from the user's function. It has been given up; start again."""


class ClosedLoop:
    """Its state is the plant's, and then the controller's.

    `values` are those of the plant's own parameters for each run. A continuous loop is shown
    every `spacing`, over which its noise is held.
    """

    def __init__(
        self,
        plant: SimulatedPlant,
        controller: Controller,
        spacing: float = 0,
        tolerances: tuple[float, float] = TOLERANCES,
    ) -> None:
        self.plant, self.controller, timebase = plant, controller, controller.layout.timebase
        self.discrete, self.period = timebase.discrete, timebase.period or spacing
        self._substeps, self._tolerance = Substeps(plant, self.period, tolerances), tolerances[0]

    def initial(self, x: Array, u: Array, values: Array, t: float = 0.0) -> Array:
        """Return the loop's state, given that of the model and an input that has been acting."""
        whole = self.plant.completed(x, u, _given(t, values))
        self.plant.require(
            whole[:, 0], u[:, 0], _given(t, values)[:, 0], bool(self.controller.estimator)
        )
        return np.concatenate([whole, self.controller.initial(x.shape[1])])

    def act(
        self, t: Any, state: Array, signals: Array, values: Array, noise: Array | float = 0.0
    ) -> tuple[Action, Array]:
        """Return what the controller does at a sample, and any outputs that it reads."""
        controller, wiring, call = self.controller, self.plant.wiring, Call(t, {})
        x, own = state[: self.plant.size], state[self.plant.size :]
        if not controller.estimator:
            return controller.act(own, call, x[wiring.states] + noise, signals), x[:0]
        if self.discrete:
            inputs = controller.held(own, call, signals)
            outputs = self.plant.outputs(x, inputs, _given(t, values))[wiring.outputs]
            return controller.act(own, call, outputs + noise, signals), outputs
        action = controller.act(own, call, np.zeros((len(wiring.outputs), x.shape[1])), signals)
        outputs = self.plant.outputs(x, action.inputs, _given(t, values))[wiring.outputs]
        return action._replace(y=outputs + noise), outputs

    def update(
        self,
        t: Any,
        state: Array,
        action: Action,
        values: Array,
        check: bool = False,
        acting: Array | None = None,
    ) -> Array:
        """Return the loop's next state or, in continuous time, its rate.

        The plant may get other inputs, `acting`, than the controller gave.
        """
        x, given = state[: self.plant.size], _given(t, values)
        u = action.acting if acting is None else acting
        if check:
            self._confirm(x, u, given)
        x = self._substeps(x, u, given, check) if self.discrete else self.plant.update(x, u, given)
        return np.concatenate([x, self.controller.update(action)])

    def _confirm(self, x: Array, u: Array, given: Array) -> None:
        if not self.plant.confirm(x, u, given, bool(self.controller.estimator)):
            raise WrongTrace

    def run(
        self,
        t: float,
        state: Array,
        signals: Array,
        values: Array,
        noise: Array,
        observer: Observer | None = None,
    ) -> tuple[Rollouts, Array]:
        """Take a sample for each entry on the middle axis of `noise`; return the last state too.

        `signals` may have such an axis as well. The `observer` sees a continuous loop in between.
        """
        times, size = t + self.period * np.arange(noise.shape[1] + 1), self.plant.size
        if signals.ndim < 3:
            signals = np.broadcast_to(signals[:, None], (len(signals), *noise.shape[1:]))
        escape = ESCAPED * np.fmax.reduce(
            np.abs(state[:size].T / self.plant.scale), None, initial=1
        )
        if not self.discrete:
            flow = self._flow(times, state, signals, values, noise, observer, escape)
        rows, estimator = [], self.controller.estimator
        for k, now in enumerate(times[:-1].tolist()):
            x, check = state[:size], k % _CHECKED == 0 or k < 3
            action, outputs = self.act(now, state, signals[:, k], values, noise[:, k])
            estimate = estimator.kalman.inside(action.estimate) if estimator else action.estimate
            rows.append((x, action.acting, outputs, estimate, self.controller.deviations(action)))
            if self.discrete:
                state = self.update(now, state, action, values, check)
                near = np.abs(state[:size] - x) < escape * self.plant.scale[:, None]
                state = np.where(near.all(axis=0), state, np.nan)
            else:
                if check:
                    self._confirm(x, action.acting, _given(now, values))
                state = flow[:, k + 1]
        columns = (np.stack(part, axis=1) for part in zip(*rows, strict=True))
        return Rollouts(times[:-1], *columns), state

    def _flow(
        self,
        times: Array,
        start: Array,
        signals: Array,
        values: Array,
        noise: Array,
        observer: Observer | None,
        escape: float,
    ) -> Array:
        """Return the states of a continuous loop at these times."""

        def action_at(t: Array, y: Array, runs: Array, sample: Array) -> Action:
            return self.act(
                t, y, signals[:, sample, runs], values[:, runs], noise[:, sample, runs]
            )[0]

        def rates(t: Array, y: Array, runs: Array, sample: Array) -> Array:
            return self.update(t, y, action_at(t, y, runs, sample), values[:, runs])

        def inputs(t: Array, y: Array, runs: Array, sample: Array) -> Array:
            return action_at(t, y, runs, sample).acting

        def evaluated(function: RunRate, t: Array, y: Array, runs: Array, sample: Array) -> Array:
            if self.controller.differs_by_run:
                return _in_own_columns(function, start, t, y, runs, sample)
            return function(t, y, runs, sample)

        def visit(t: Array, y: Array, runs: Array, weights: Array) -> None:
            assert observer
            u = evaluated(inputs, t, y, runs, times[1:-1].searchsorted(t))
            observer(t, y[: self.plant.size], u, runs, weights)

        scale = self.sizes(np.ones(1))  # a continuous controller remembers no inputs
        return integrate_through(
            partial(evaluated, rates),
            start,
            times,
            scale,
            self._tolerance,
            visit if observer else None,
            escape=escape,
        )

    def sizes(self, input_scale: Array) -> Array:
        """Return a size for each state, given those of the controlled inputs."""
        own = self.controller.sizes(self.plant.scale[self.plant.wiring.states], input_scale)
        return np.append(self.plant.scale, own)


def _given(t: Any, values: Array) -> Array:
    return np.concatenate([np.full((1, values.shape[1]), t), values])


def _in_own_columns(
    function: RunRate, filler: Array, t: Array, y: Array, runs: Array, sample: Array
) -> Array:
    """Call a function that needs every run, in order, for `runs` that may be few or repeated."""
    every, results = np.arange(filler.shape[1]), []
    for block in blocks(len(runs), len(np.unique(runs))):
        own, times, states, samples = runs[block], 0.0 * every, filler.copy(), 0 * every
        times[own], states[:, own], samples[own] = t[block], y[:, block], sample[block]
        results.append(function(times, states, every, samples)[:, own])
    return np.hstack(results)


def simulate(
    plant: SimulatedPlant,
    controller: Controller,
    starts: Array,
    noise: Array,
    *,
    signals: Array | None = None,
    values: Array | None = None,
    spacing: float = 0,
    t: float = 0.0,
) -> Rollouts:
    """Run from the model's states `starts`, for as many samples as `noise` has."""
    loop, none = ClosedLoop(plant, controller, spacing), np.zeros((0, starts.shape[1]))
    signals, values = none if signals is None else signals, none if values is None else values
    while True:
        try:
            state = loop.initial(starts, controller.layout.trim[:, None], values, t)
            return loop.run(t, state, signals, values, noise)[0]
        except WrongTrace:
            continue
