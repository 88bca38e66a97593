"""The plant of a simulation, on which every run may have parameters of its own."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._model.calls import timed_models
from .._model.model import Model
from .._numerics.steppers import timed_step
from .._runtime.wiring import Wiring
from .._types import Array, Params

_NUDGE = 1e-6  # of a state's size
_CONFIRMED = 4  # runs of each sample that is compared with the user's own functions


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
