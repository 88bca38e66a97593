"""A law in closed loop with the real plant: where it rests, and how it gets there."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._errors import pole_text, warn
from .._numerics.differences import jacobian
from .._numerics.matrix_equations import Lyapunov
from .._numerics.riccati import growth
from .._numerics.sampling import quadratic_form
from .._numerics.simulation import HOME, Runs, iterate, simulate
from .._problem.regulator import Condition
from .._tuning.feedback import Feedback, LinearFeedback
from .._types import Array, Params


class Loop:
    """`feedback` on the plant at `params`, studied near `near` or the law's own trim."""

    def __init__(self, feedback: Feedback, params: Params, near: Array | None = None) -> None:
        self.feedback, self.params = feedback, params
        self.problem = problem = feedback.condition.problem
        self.near = feedback.condition.centre if near is None else near
        self.discrete = problem.plant.discrete
        self.is_linear = problem.linear and isinstance(feedback, LinearFeedback)

    def update(self, states: Array, inputs: Array | None = None) -> Array:
        inputs = self.feedback(states) if inputs is None else inputs
        rates = self.problem.rates(self.params, states[: len(self.problem.scale)], inputs)
        return np.vstack([rates, self.feedback.condition.integrator_update(states)])

    def _jacobian(self, state: Array) -> Array:
        if self.is_linear:
            return self.update(np.eye(len(state))) - self.update(np.zeros((len(state), 1)))
        scale = np.concatenate([self.problem.scale, np.ones(len(self.problem.integrated))])
        return jacobian(self.update, state, np.maximum(scale, 1e-3 * np.abs(state)))[0]

    @cached_property
    def _rest(self) -> tuple[Array | None, Array]:
        """The loop's equilibrium, by Newton's method, and the Jacobian there."""
        with np.errstate(all="ignore"):
            state, first = self.near, self._jacobian(self.near)
            for iteration in range(10):
                matrix = self._jacobian(state) if iteration else first
                residual = self.update(state[:, None])[:, 0] - self.discrete * state
                if not residual.any():
                    return state, matrix
                try:
                    step = np.linalg.solve(matrix - self.discrete * np.eye(len(state)), residual)
                except np.linalg.LinAlgError:
                    break
                state = state - step
                if np.abs(step / self.problem.units).max() < 1e-7:
                    return state, matrix
        return None, np.nan_to_num(first)

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self._rest[1]).astype(complex)

    @cached_property
    def unstable_pole(self) -> complex | None:
        excess = growth(self.poles, self.discrete)
        floor = max(1e-9 * np.abs(self.poles).max(), 1e-12)
        return self.poles[excess.argmax()] if excess.max() > floor else None

    def warn_if_unstable(self, what: str) -> None:
        if self.unstable_pole is not None:
            warn(
                f"{what} is locally unstable at {self.problem.parameters.describe(self.params)}, "
                f"with a pole at {pole_text(self.unstable_pole)}; for a change this large use "
                "homotopy() or recalculate()"
            )

    def offset(self, target: Condition) -> Array:
        """Return where the plant's states rest relative to the trim; NaN if nowhere near."""
        rest = self._rest[0]
        return np.nan * target.x if rest is None else rest[: len(target.x)] - target.x

    def rate(self, target: Condition, z: Array) -> Array:
        """Return the update of scaled deviations from the rest state, then the running cost."""
        problem, rest = self.problem, self._rest[0]
        centre = (target.centre if rest is None else rest)[:, None]
        units = problem.units[:, None]
        states = centre + units * z
        inputs = self.feedback(states)
        cost = target.running_cost(units * z, (inputs - target.u[:, None])[problem.controlled])
        return np.vstack([(self.update(states, inputs) - self.discrete * centre) / units, cost])

    def run(self, target: Condition, starts: Array) -> Runs:
        """Run from `starts`. Only coming to rest at the trim of `target` counts as settling."""
        offset = np.abs(self.offset(target) / self.problem.units[: len(target.x)]).max()
        if not offset < HOME or self.unstable_pole is not None:
            return Runs.without_history(starts, np.full(starts.shape[1], np.inf))
        if self.is_linear:
            return Runs.without_history(starts, self._linear_cost(target, starts))
        if self.discrete:
            runs = iterate(lambda z: self.rate(target, z), starts, self.poles)
        else:
            runs = simulate(lambda z: self.rate(target, z), starts, self.poles)
        rest = self.feedback.value(self.problem.units[:, None] * runs.ends)
        return replace(runs, cost=runs.cost + rest)

    def _linear_cost(self, target: Condition, starts: Array) -> Array:
        identity = np.eye(len(starts))
        closing = np.vstack([identity, self.feedback.deviation(identity)])
        P = Lyapunov(self._rest[1], self.discrete)(closing.T @ target.local.W @ closing)
        return np.nan_to_num(quadratic_form(P, starts), nan=np.inf)
