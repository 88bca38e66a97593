"""The simulator's one rule for the steps within a sample: halve them until nothing changes."""

import numpy as np

from .._numerics.integration import ESCAPED, integrate_through
from .._types import Array
from .plant import SimulatedPlant

TOLERANCES = 1e-6, 1e-3  # of a state's size: the error of a sample on most runs, and on any
_MOST_SUBSTEPS = 64  # explicit steps in a sample; where those are not enough, the steps adapt
_BLOWING_UP = 100  # times a state's size: the move in a sample at which a hard run is given up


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
