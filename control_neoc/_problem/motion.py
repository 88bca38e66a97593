"""How scaled deviations, and their cost, advance under given inputs."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._numerics.steppers import Stepper
from .._types import Array
from .condition import Condition

UNBOUNDED = 1e150  # stands for a running cost that is infinite or undefined
_HOLD_ERROR = 1e-6  # relative, in a step from one sample to the next


class Motion:
    """The plant and cost of `target`, in scaled deviations z from `centre`.

    The frame travels with the trim of `frame`, whose integrators are the ones in use.
    """

    def __init__(self, target: Condition, frame: Condition, centre: Array) -> None:
        self.target, self.frame, self.problem = target, frame, target.problem
        self.timebase, n = target.timebase, len(target.x)
        self._centre, self._units = centre[:, None], self.problem.units[:, None]
        self.bias = (frame.drift + self.timebase.stepping_plant * centre[:n])[:, None]
        self.wrap: Callable[[Array], Array] = self.problem.wrap
        self.parts = 1  # steps to a sample period

    def states(self, z: Array) -> Array:
        return self._centre + self._units * z

    @cached_property
    def stepper(self) -> Stepper:
        n, units = len(self.target.x), self._units
        return Stepper(self.target.linearisation.A[:n, :n] * units[:n].T / units[:n])

    def plant_update(self, z: Array, inputs: Array) -> Array:
        """Return the plant's rates or, if it is discrete, its next states, then the integrators'.

        Those of a sampled law do not move between samples.
        """
        problem, n, states = self.problem, len(self.bias), self.states(z)
        update = problem.rates(self.target.params, states[:n], inputs)
        update -= self.bias
        if len(z) > n:
            rest = 0 * z[n:] if self.timebase.sampled else self._integrators(states)
            update = np.vstack([update, rest])
        update /= self._units
        return update

    def _integrators(self, states: Array) -> Array:
        centre = self._centre[len(self.bias) :]
        return self.frame.integrator_update(states) - self.timebase.discrete * centre

    def close_sample(self, z: Array, following: Array) -> Array:
        """Add the step of a sampled law's integrators to the states `following` z."""
        if self.timebase.sampled and len(z) > len(self.bias):
            following[len(self.bias) : len(z)] = self._integrators(self.states(z))
        return following

    def running_cost(self, z: Array, inputs: Array) -> Array:
        du = (inputs - self.target.u[:, None])[self.problem.controlled]
        return self.target.running_cost(self.wrap(self._units * z), du)

    def _with_cost(self, inputs: Array, y: Array) -> Array:
        z = y[: len(self._units)]
        cost = self.running_cost(z, inputs)
        if not np.isfinite(cost.sum()):  # that is no reason to stop following a run
            cost[~np.isfinite(cost)] = UNBOUNDED
        return np.concatenate([self.plant_update(z, inputs), cost[None]])

    def __call__(self, z: Array, inputs: Array) -> Array:
        """Return the update in the law's time base, then the cost per unit of time or step."""
        if not self.timebase.sampled:
            return self._with_cost(inputs, z)
        y, rate = np.vstack([z, 0 * z[:1]]), partial(self._with_cost, inputs)
        return self.close_sample(z, self.stepper(rate, y, self.timebase.period, self.parts)[1])

    def calibrate(self, z: Array, inputs: Array) -> None:
        """Make the steps between samples short enough for states and inputs like these."""
        if self.timebase.sampled:
            rate, period = partial(self.plant_update, inputs=inputs), self.timebase.period
            self.parts = self.stepper.parts_needed(rate, z, period, _HOLD_ERROR)
