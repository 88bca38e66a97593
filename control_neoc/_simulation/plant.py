"""The plant of a simulation, on which every run may have parameters and steps of its own."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._model.calls import timed_models
from .._model.model import Model
from .._numerics.integration import ESCAPED, integrate_through
from .._numerics.steppers import timed_step
from .._runtime.wiring import Wiring
from .._types import Array, Params

_NUDGE = 1e-6  # of a state's size
_CONFIRMED = 4  # runs of each sample that is compared with the user's own functions
TOLERANCES = 1e-6, 1e-3  # of a state's size: the error of a sample on most runs, and on any
_MOST_SUBSTEPS = 64  # explicit steps in a sample; where those are not enough, the steps adapt
_BLOWING_UP = 100  # times a state's size: the move in a sample at which a hard run is given up


class SimulatedPlant:
    """Its functions take the states, the controller's inputs, and what is `given` to each run.

    That is the time, and then the values of the parameters `names`.
    """

    def __init__(self, wiring: Wiring, params: Params, names: Sequence[str], scale: Array) -> None:
        """`scale` sizes the model's states."""
        plant = wiring.plant
        self.wiring, self.params, self.names = wiring, params, list(names)
        self.scale, self.size = wiring.spread(scale, scale.max()), len(plant.states)
        self._update, self._output = timed_models(plant, self.names, len(plant.outputs or ()))
        self._step = Model(self._classical_step, self.size, "a step", (), True, [self._update])

    @property
    def pointwise(self) -> str:
        return self._update.pointwise

    def require(self, x: Array, u: Array, given: Array, outputs: bool) -> None:
        """Refuse a plant that fails at this one point."""
        arguments = self.params, x, u[self.wiring.inputs], given
        self._update.require(*arguments, where=lambda: "the first start")
        if outputs:
            self._output.require(*arguments, where=lambda: "the first start")

    def update(self, x: Array, u: Array, given: Array) -> Array:
        return self._update.quickly(self.params, x, u[self.wiring.inputs], given)

    def outputs(self, x: Array, u: Array, given: Array) -> Array:
        return self._output.quickly(self.params, x, u[self.wiring.inputs], given)

    def _classical_step(self, x: Array, u: Array, given: Array, h: Array, params: Params) -> Array:
        return timed_step(partial(self._update, params), x, u, given, h)

    def held(self, x: Array, u: Array, given: Array, period: float, substeps: int) -> Array:
        """Return the states after a period. A continuous plant takes it in so many parts."""
        plant, u, given = self.wiring.plant, u[self.wiring.inputs], given.copy()
        substeps = self.wiring.steps if plant.discrete else substeps
        h = np.full((1, 1), period / substeps)
        for _ in range(substeps):
            if plant.discrete:
                x = self._update.quickly(self.params, x, u, given)
            else:
                x = self._step.quickly(self.params, x, u, given, h)
            given[0] += h[0]
        return x

    def confirm(self, x: Array, u: Array, given: Array, outputs: bool) -> bool:
        """Return whether the traces agree with the plant's own functions, on a few runs."""
        usable = np.flatnonzero(np.abs(x / self.scale[:, None]).max(axis=0) < 1e9)
        few = usable[np.argsort(-np.abs(x[0, usable]))[:: max(len(usable) // _CONFIRMED, 1)]]
        arrays = [
            (part + np.zeros(x.shape[1]))[:, few] for part in (x, u[self.wiring.inputs], given)
        ]
        agreed = self._update.confirm(self.params, *arrays)
        return (not outputs or self._output.confirm(self.params, *arrays)) and agreed

    def completed(self, x: Array, u: Array, given: Array) -> Array:
        """Return all states, given the model's. The others are where they come to rest."""
        whole = self.wiring.spread(x, 0)
        others = np.setdiff1d(np.arange(self.size), self.wiring.states)
        u = u[self.wiring.inputs] + np.zeros(x.shape[1])
        for _ in range(8 if len(others) else 0):
            rates, slopes = self._update.jacobian(self.params, _NUDGE * self.scale, whole, u, given)
            if self.wiring.plant.discrete:
                rates, slopes = rates - whole, slopes - np.eye(self.size)
            block, residual = slopes[:, others[:, None], others], rates[others].T[..., None]
            sound = np.isfinite(block.sum(axis=(1, 2)) + residual.sum(axis=(1, 2)))[:, None, None]
            whole[others] -= (
                np.linalg.pinv(np.where(sound, block, 0), 1e-9) @ np.where(sound, residual, 0)
            )[..., 0].T
        return whole


class Substeps:
    """Takes a plant over one period under held inputs.

    The typical run decides the number of steps. A hard one, which needs more, gets them for
    itself, so that one which blows up neither slows nor spoils the others.
    """

    def __init__(
        self, plant: SimulatedPlant, period: float, tolerances: tuple[float, float]
    ) -> None:
        self._plant, self._period, (self._usual, self._worst) = plant, period, tolerances
        self._substeps, self._hard = 1, np.zeros(0, int)

    def __call__(self, x: Array, u: Array, given: Array, check: bool) -> Array:
        """Return the next states. Only a `check` reconsiders the steps."""
        if self._plant.wiring.plant.discrete:
            return self._plant.held(x, u, given, self._period, 1)
        if check:
            ends = self._reconsidered(x, u, given)
        elif self._substeps <= _MOST_SUBSTEPS:
            ends = self._plant.held(x, u, given, self._period, self._substeps)
        if self._substeps > _MOST_SUBSTEPS:
            return self._adaptive(x, u, given, ESCAPED)
        return self._refined(ends, x, u, given)

    def _allowed(self, substeps: int) -> float:
        """A jump in the plant, such as dry friction, keeps any steps from the usual error."""
        return self._usual if substeps < _MOST_SUBSTEPS else self._worst

    def _compared(self, x: Array, u: Array, given: Array, substeps: int) -> tuple[Array, Array]:
        """Return the states after twice so many steps, and what each run gains by those."""
        coarse, fine = (
            self._plant.held(x, u, given, self._period, k) for k in (substeps, 2 * substeps)
        )
        sizes = self._plant.scale[:, None] + 1e-3 * np.abs(x)
        with np.errstate(all="ignore"):
            errors = np.abs((fine - coarse) / sizes).max(axis=0)
        return fine, np.where(np.isnan(errors), np.inf, errors)

    def _reconsidered(self, x: Array, u: Array, given: Array) -> Array:
        running, ends = np.isfinite(x).all(axis=0), x
        while self._substeps <= _MOST_SUBSTEPS and running.any():
            ends, errors = self._compared(x, u, given, self._substeps)
            if np.median(errors[running]) < self._allowed(self._substeps):
                self._hard = np.union1d(
                    self._hard, np.flatnonzero(running & (errors > self._worst))
                )
                break
            self._substeps *= 2
        return ends

    def _refined(self, ends: Array, x: Array, u: Array, given: Array) -> Array:
        """Return `ends`, with those of the hard runs found in as many steps as each needs."""
        ends, substeps = ends.copy(), self._substeps
        runs = self._hard[np.isfinite(x[:, self._hard]).all(axis=0)]
        while runs.size and substeps <= _MOST_SUBSTEPS:
            ends[:, runs], errors = self._compared(x[:, runs], u[:, runs], given[:, runs], substeps)
            runs, substeps = runs[errors > self._allowed(substeps)], 2 * substeps
        if runs.size:
            ends[:, runs] = self._adaptive(x[:, runs], u[:, runs], given[:, runs], _BLOWING_UP)
        return ends

    def _adaptive(self, x: Array, u: Array, given: Array, escape: float) -> Array:
        def rate(elapsed: Array, y: Array, runs: Array, _: Array) -> Array:
            now = given[:, runs]
            now[0] += elapsed
            return self._plant.update(y, u[:, runs], now)

        times, scale = np.array([0, self._period]), self._plant.scale
        stiff = self._substeps > _MOST_SUBSTEPS
        return integrate_through(rate, x, times, scale, self._usual, None, stiff, escape)[:, -1]
