"""The one closed loop of a controller and a plant. Every array has a last axis for the run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.integrate import LSODA, Radau

from .._controller.controller import Action, Call, Controller
from .._types import Array
from .plant import SimulatedPlant

_USUAL, _WORST = 1e-6, 1e-3  # of a state's size: the error of a sample on most runs, and on any
_MOST_PARTS = 64  # of an explicit sample; a plant that needs more is stiff
_CHECKED = 8  # one in so many samples is taken twice, and compared with the user's functions
_ESCAPED = 1e6  # times a state's size: such a run has failed, and is stopped
_MOST_STEPS = 5000  # of the stiff method in one sample


class Rollouts(NamedTuple):
    """Each is (rows, samples, runs), but for the times."""

    times: Array
    states: Array  # the plant's
    inputs: Array  # as they act
    outputs: Array  # without noise; empty under state feedback
    estimates: Array
    deviations: Array  # the filter's standard deviation of each estimate

    @classmethod
    def joined(cls, parts: list["Rollouts"]) -> "Rollouts":
        times, *others = zip(*parts, strict=True)
        return cls(np.concatenate(times), *(np.concatenate(each, axis=1) for each in others))


class WrongTrace(Exception):
    """A trace differed from the user's function. It has been given up; start again."""


class ClosedLoop:
    """Its state is the plant's, and then the controller's.

    `values` are those of the plant's own parameters for each run. A continuous loop is shown
    every `spacing`, over which its noise is held.
    """

    def __init__(self, plant: SimulatedPlant, controller: Controller, spacing: float = 0) -> None:
        self.plant, self.controller, timebase = plant, controller, controller.layout.timebase
        self.discrete, self.period = timebase.discrete, timebase.period or spacing
        self.parts = 1  # of a sample, for the plant that is being run

    def initial(self, x: Array, u: Array, values: Array, t: float = 0.0) -> Array:
        """Return the loop's state, given that of the model and an input that has been acting."""
        whole = self.plant.completed(x, u, _given(t, values))
        self.plant.require(
            whole[:, 0], u[:, 0], _given(t, values)[:, 0], bool(self.controller.estimator)
        )
        return np.concatenate([whole, self.controller.initial(x.shape[1])])

    def act(
        self, t: float, state: Array, signals: Array, values: Array, noise: Array | float = 0.0
    ) -> tuple[Action, Array]:
        """Return what the controller does at a sample, and any outputs that it reads."""
        controller, wiring, call = self.controller, self.plant.wiring, Call(t, {})
        x, own = np.split(state, [self.plant.size])
        if not controller.estimator:
            return controller.act(own, call, x[wiring.states] + noise, signals), x[:0]
        if self.discrete:
            outputs = self.plant.outputs(x, controller.held(own, call, signals), _given(t, values))[
                wiring.outputs
            ]
            return controller.act(own, call, outputs + noise, signals), outputs
        action = controller.act(own, call, np.zeros((len(wiring.outputs), x.shape[1])), signals)
        outputs = self.plant.outputs(x, action.inputs, _given(t, values))[wiring.outputs]
        return action._replace(y=outputs + noise), outputs

    def update(
        self,
        t: float,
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
        if check and not self.plant.confirm(x, u, given, bool(self.controller.estimator)):
            raise WrongTrace
        x = self._sample(x, u, given, check) if self.discrete else self.plant.update(x, u, given)
        return np.concatenate([x, self.controller.update(action)])

    def _sample(self, x: Array, u: Array, given: Array, check: bool) -> Array:
        """The one rule for substeps: double them until twice as many give the same."""
        plant, exploded = self.plant, np.zeros(x.shape[1], bool)
        while self.parts <= _MOST_PARTS:
            coarse = plant.held(x, u, given, self.period, self.parts)
            if plant.wiring.plant.discrete or not check:
                return coarse
            fine = plant.held(x, u, given, self.period, 2 * self.parts)
            sizes = plant.scale[:, None] + 1e-3 * np.abs(x)
            errors = np.abs((fine - coarse) / sizes).max(axis=0)
            # A run that is lost on both meshes says nothing, unless every run is, or coarser
            # meshes showed that it is the method which explodes.
            known = np.isfinite(errors) | np.isfinite(fine).all(axis=0) | exploded
            exploded |= (errors > _ESCAPED) & (np.abs(x / sizes).max(axis=0) < 10)
            errors = np.where(np.isfinite(errors), errors, np.inf)[known]
            if not np.isfinite(x).all(axis=0).any() or (
                known.any() and errors.max() < _WORST and np.median(errors) < _USUAL
            ):
                return fine
            self.parts *= 2

        def rate(elapsed: float, y: Array) -> Array:
            return plant.update(y, u, _given(given[0, 0] + elapsed, given[1:]))

        return integrated(rate, x, self.period, plant.scale, stiff=True)

    def run(
        self, t: float, state: Array, signals: Array, values: Array, noise: Array
    ) -> tuple[Rollouts, Array]:
        """Take a sample for each entry on the middle axis of `noise`; return the last state too.

        `signals` may have such an axis as well.
        """
        rows, times = [], t + self.period * np.arange(noise.shape[1])
        scale = self.plant.scale[:, None]
        for k, now in enumerate(times.tolist()):
            present, check = (
                signals[:, k] if signals.ndim == 3 else signals,
                k % _CHECKED == 0 or k < 3,
            )
            action, outputs = self.act(now, state, present, values, noise[:, k])
            x, estimator = state[: self.plant.size], self.controller.estimator
            estimate = estimator.kalman.inside(action.estimate) if estimator else action.estimate
            rows.append((x, action.acting, outputs, estimate, self.controller.deviations(action)))
            following = self.update(now, state, action, values, check)
            if not self.discrete:
                following = self._flow(now, state, present, values, noise[:, k])
            state = np.where(
                (np.abs(following[: len(x)] - x) < _ESCAPED * scale).all(axis=0), following, np.nan
            )
        return Rollouts(times, *(np.stack(part, axis=1) for part in zip(*rows, strict=True))), state

    def _flow(self, t: float, state: Array, signals: Array, values: Array, noise: Array) -> Array:
        def rate(elapsed: float, y: Array) -> Array:
            return self.update(
                t + elapsed, y, self.act(t + elapsed, y, signals, values, noise)[0], values
            )

        own = np.full(len(state) - self.plant.size, self.plant.scale.min())
        spread = self.controller.parts(own).spread
        spread[:] = 1e-3 * spread**2
        return integrated(rate, state, self.period, np.append(self.plant.scale, own))


def _given(t: float, values: Array) -> Array:
    return np.concatenate([np.full((1, values.shape[1]), t), values])


def integrated(
    rate: Callable[[float, Array], Array],
    start: Array,
    duration: float,
    scale: Array,
    stiff: bool = False,
) -> Array:
    """Integrate all runs as one system, whose Jacobian is banded. Lost runs stand still."""
    (size, count), lost = start.shape, ~np.isfinite(start).all(axis=0)
    first = np.where(lost, 0, start)

    def stacked(t: float, y: Array) -> Array:
        states = y.reshape(count, size).T
        rates = rate(t, states)
        near = (np.abs(states - first) < _ESCAPED * scale[:, None] * 2).all(axis=0)
        return np.where(np.isfinite(rates).all(axis=0) & near & ~lost, rates, 0).T.ravel()

    method, options = LSODA, {"lband": size - 1, "uband": size - 1} if count > 1 else {}
    if stiff:  # on very small motions, LSODA never notices that
        blocks = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((size, size)))
        method, options = Radau, {"jac_sparsity": blocks, "max_step": duration / 4}
    solver = method(
        stacked,
        0,
        first.T.ravel(),
        duration,
        rtol=1e-5,
        atol=np.tile(1e-6 * scale, count),
        **options,
    )
    for _ in range(_MOST_STEPS):
        if solver.status != "running":
            break
        solver.step()
    end = solver.y.reshape(count, size).T
    defined = np.isfinite(rate(duration, end)).all(axis=0) & ~lost & (solver.status == "finished")
    return np.where(defined, end, np.nan)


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
