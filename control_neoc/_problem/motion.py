"""How scaled deviations, and their cost, advance under given inputs."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._numerics.arrays import increment
from .._numerics.steppers import Stepper, classical_step
from .._types import Array, Params
from .regulator import OperatingPoint, RegulatorProblem

UNBOUNDED = 1e150  # stands for a running cost that is infinite or undefined
_HOLD_ERROR = 1e-6  # relative, in a step from one sample to the next
_MOST_TRACED = 24  # states; with more, NumPy's operations on whole vectors are as quick
_SIMPSON = (1 / 6, 4 / 6, 1 / 6)


class Flow:
    """The plant and cost at some `params`, in scaled deviations z. It also runs on symbols.

    A step has these rows: its end, its middle, its cost, and the limited quantities at its start,
    middle and end. The `setting` holds the centre, the update that counts as rest, the inputs
    at which the cost is zero, and whether angles wrap.
    """

    def __init__(
        self,
        problem: RegulatorProblem,
        params: Params,
        setting: Array,
        cost: Callable[..., Array],
    ) -> None:
        self.problem, self.params, self.setting, self._cost = problem, params, setting, cost
        sizes = len(problem.states), len(problem.plant.states), len(problem.plant.inputs)
        self._centre, self.bias, self._trim, self._wraps = np.split(setting, np.cumsum(sizes))
        self._units = problem.units[:, None]

    def states(self, z: Array) -> Array:
        return self._centre + self._units * z

    def plant_update(self, z: Array, inputs: Array) -> Array:
        """Return the plant's rates or, if it is discrete, its next states; then zeros."""
        problem, n, states = self.problem, len(self.bias), self.states(z)
        update = problem.rates(self.params, states[:n], problem.applied(states, inputs))
        update = (update - self.bias) / self._units[:n]
        return update if len(z) == n else np.concatenate([update, 0 * z[n:]])

    def wrap(self, dx: Array) -> Array:
        if len(angles := self.problem.angles):
            dx = dx.copy()
            dx[angles] -= self._wraps * math.tau * np.floor(dx[angles] / math.tau + 0.5)
        return dx

    def running_cost(self, z: Array, inputs: Array) -> Array:
        du = (inputs - self._trim)[self.problem.controlled]
        return self._cost(self.wrap(self._units * z), du)

    def watched(self, z: Array, inputs: Array) -> Array:
        return self.problem.watched(self.params, self.states(z), inputs)

    def stage(self, z: Array, inputs: Array) -> Array:
        """Return the update, the running cost and the limited quantities, at some points."""
        update, cost = self.plant_update(z, inputs), self.running_cost(z, inputs)
        return np.concatenate([update, cost.reshape(1, -1), self.watched(z, inputs)])

    def outcome(
        self, z: Array, middle: Array, end: Array, inputs: Array, h: Array | float
    ) -> Array:
        """Return the rows of a step through these states."""
        points, held = np.concatenate([z, middle, end], 1), np.concatenate([inputs] * 3, 1)
        if self.problem.plant.discrete:
            cost = self.running_cost(z, inputs)
        else:
            first, second, third = self.running_cost(points, held).reshape(3, -1)
            cost = h * (_SIMPSON[0] * (first + third) + _SIMPSON[1] * second)
        rows = [end, middle, cost.reshape(1, -1)]
        if self.problem.constraints.names:
            rows += np.split(self.watched(points, held), 3, axis=1)
        return np.concatenate(rows)

    def explicit_step(self, z: Array, inputs: Array, h: Array | float) -> Array:
        if self.problem.plant.discrete:
            return self.outcome(z, z, self.plant_update(z, inputs), inputs, h)
        rate = partial(self.plant_update, inputs=inputs)
        return self.outcome(z, *classical_step(rate, z, h), inputs, h)


def traced_flow(problem: RegulatorProblem, whole_step: bool, *arguments: Any) -> Array:
    """Return `Flow.explicit_step`, or else `Flow.stage`, at any operating point."""
    z, controls, held, setting, params = arguments  # `held`: the other inputs, the step's length
    flow = Flow(problem, params, setting, problem.running_cost(params))
    inputs = held[:-1] + problem.picks @ controls
    return flow.explicit_step(z, inputs, held[-1]) if whole_step else flow.stage(z, inputs)


class Motion(Flow):
    """The flow of `actual` about `centre`, in a frame that travels with the trim of `frame`.

    The integrators and the uncontrolled inputs are those of `frame`. A `balanced` motion rests
    at the trim exactly; any trim does so only to a tolerance, which would add up along a run.
    """

    def __init__(
        self,
        actual: OperatingPoint,
        frame: OperatingPoint,
        centre: Array,
        balanced: bool = False,
        wraps: bool = True,
    ) -> None:
        problem, n = actual.problem, len(actual.x)
        self.actual, self.frame, self.timebase = actual, frame, actual.timebase
        bias = frame.drift + centre[:n] if self.timebase.stepping_plant else frame.drift
        if balanced:
            bias = problem.rates(actual.params, actual.x[:, None], actual.u[:, None])[:, 0]
        setting = np.concatenate([centre, bias, actual.u, [wraps]])[:, None]
        super().__init__(problem, actual.params, setting, actual.running_cost)
        self._held = (frame.u - problem.picks @ frame.u[problem.controlled])[:, None]
        self._integrals = slice(n, n + len(problem.integrated))
        self.substeps = 1  # steps to a sample period

    @cached_property
    def stepper(self) -> Stepper:
        n, units = len(self.actual.x), self._units
        A = self.actual.linearisation.A[:n, :n] * units[:n].T / units[:n]
        return Stepper(A, self.actual.plant_poles)

    def plant_update(self, z: Array, inputs: Array) -> Array:
        """As a flow's, with the integrators'. Those of a sampled law rest between samples."""
        update = super().plant_update(z, inputs)
        if len(self.problem.integrated) and not self.timebase.sampled:
            update[self._integrals] = self._integrators(z)
        return update

    def running_cost(self, z: Array, inputs: Array) -> Array:
        """As a flow's, less what any opponent pays."""
        cost = super().running_cost(z, inputs)
        if opponent := self.problem.opponent:
            w = (inputs - self._trim)[opponent.indices]
            cost = cost - self.actual.gamma**2 * (w**2).sum(axis=0)
        return cost

    def _integrators(self, z: Array) -> Array:
        centre = self._centre[self._integrals]
        return increment(
            self.frame.integrator_update(self.states(z)), centre, self.timebase.discrete
        )

    def close_sample(self, z: Array, inputs: Array, following: Array) -> Array:
        """Add what the law's own states do at a sample to the states `following` z."""
        problem, memory = self.problem, self.problem.memory
        if self.timebase.sampled and len(problem.integrated):
            following[self._integrals] = self._integrators(z)
        if memory.size:
            pushed = memory.pushed(self.states(z), inputs[problem.controlled])
            own = slice(len(z) - memory.size, len(z))
            following[own] = (pushed - self._centre[own]) / self._units[own]
        return following

    def arguments(self, z: Array, inputs: Array, h: Array | float) -> list[Array]:
        """Return those of `traced_flow`."""
        held = np.empty((len(self._held) + 1, getattr(h, "size", 1)))
        held[:-1], held[-1] = self._held, h
        return [z, inputs[self.problem.controlled], held, self.setting]

    def is_traced(self, h: float) -> bool:
        """Whether CasADi takes a step of this length."""
        return self._traced and (self.timebase.stepping_plant or self.stepper.is_explicit(h))

    @cached_property
    def _traced(self) -> bool:
        model, example = self.problem.step, self.arguments(self._units, self._trim, 0)
        small = len(self._units) <= _MOST_TRACED + self.problem.memory.size
        return bool(model and small and model.trace(self.params, example))

    def step(self, z: Array, inputs: Array, h: float) -> Array:
        if self.is_traced(h) and (model := self.problem.step):
            return model.quickly(self.params, *self.arguments(z, inputs, h))
        if self.timebase.stepping_plant:
            return self.explicit_step(z, inputs, h)
        rate = partial(self.plant_update, inputs=inputs)
        return self.outcome(z, *self.stepper(rate, z, h), inputs, h)

    def interval(self, z: Array, inputs: Array, h: float, substeps: int) -> Array:
        """Return the rows of one step that is taken in `substeps`, and closed at a sample."""
        steps = [self.step(z, inputs, h / substeps)]
        while len(steps) < substeps:
            steps.append(self.step(steps[-1][: len(z)], inputs, h / substeps))
        return self.close_sample(z, inputs, joined(steps, len(z)))

    def __call__(self, z: Array, inputs: Array) -> Array:
        """Return the update in the law's time base, then the cost per unit of time or step."""
        if self.timebase.discrete:
            rows = self.interval(z, inputs, self.timebase.period, self.substeps)
            update, cost = rows[: len(z)], rows[2 * len(z)]
        else:
            update, cost = self.plant_update(z, inputs), self.running_cost(z, inputs)
        if not np.isfinite(cost.sum()):  # that is no reason to stop following a run
            cost[~np.isfinite(cost)] = UNBOUNDED
        return np.concatenate([update, cost[None]])

    def quickly(self, z: Array, inputs: Array) -> Array:
        """As a call, for work that repays CasADi."""
        model = self.problem.stage
        if model and self._traced and not self.timebase.discrete:
            rows = model.quickly(self.params, *self.arguments(z, inputs, 0))[: len(z) + 1]
            if np.isfinite(rows.sum()):
                return rows
        return self(z, inputs)

    def calibrate(self, z: Array, inputs: Array) -> None:
        """Make the steps between samples short enough for states and inputs like these."""
        if self.timebase.sampled:
            self.substeps = self.substeps_needed(z, inputs, self.timebase.period, _HOLD_ERROR)

    def substeps_needed(self, z: Array, inputs: Array, h: float, tolerance: float) -> int:
        """Return into how many steps h must be cut, by comparing with twice as many."""
        n, substeps = len(self.bias), 1
        with np.errstate(all="ignore"):
            coarse = self.interval(z, inputs, h, 1)
            while substeps < 64 and not self.timebase.stepping_plant:
                fine = self.interval(z, inputs, h, 2 * substeps)
                before, after, errors = (
                    np.linalg.norm(v[:n], axis=0) for v in (z, fine, fine - coarse)
                )
                sizes = np.maximum(before, after)
                usual = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else 0
                if np.mean(errors <= tolerance * (sizes + usual)) >= 0.9:
                    break
                coarse, substeps = fine, 2 * substeps
        return substeps


def joined(steps: list[Array], n: int) -> Array:
    """Return the rows, or their slopes, of one step or an even number taken as one."""
    if len(steps) == 1:
        return steps[0]
    first, half, last = steps[0], steps[len(steps) // 2 - 1], steps[-1]
    q, cost = (len(last) - 2 * n - 1) // 3, sum(step[2 * n : 2 * n + 1] for step in steps)
    ends = (step[len(step) - q :] for step in (half, last))
    return np.concatenate([last[:n], half[:n], cost, first[2 * n + 1 :][:q], *ends])
