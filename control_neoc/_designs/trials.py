"""Candidate laws, ranked by simulation on the control-affine model of the plant."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._numerics.hamiltonian import Hamiltonian
from .._numerics.projection import Iteration, Solver
from .._numerics.sampling import cube_points, quadratic_form
from .._numerics.simulation import Runs, simulate
from .._problem.nonlinear import NonlinearProblem
from .._types import Array
from .local import LocalSolution
from .scheme import Scheme

Policy = Callable[[Array, Array], Array]
"""Scaled deviations, and g at them -> the whitened input v."""

TIE = 1e-5  # relative costs closer than this are within the integration error


@dataclass
class Trial:
    """A law, and how it fared from the test states. Only a given start has no scheme."""

    policy: Policy
    cost: Array  # infinite where it does not settle
    scheme: Scheme | None = None
    weights: Array = field(default_factory=lambda: np.zeros(0))
    history: list[Iteration] = field(default_factory=list)
    converged: bool = False
    solver: Solver | None = None

    @property
    def failures(self) -> int:
        return int(np.isinf(self.cost).sum())

    def excess(self, other: "Trial") -> float:
        """Return the mean relative cost above that of `other`, where both settle."""
        both = np.isfinite(self.cost + other.cost) & (other.cost > 0)
        return float(np.mean(self.cost[both] / other.cost[both]) - 1) if both.any() else 0.0

    def matches(self, other: "Trial") -> bool:
        """Return whether this is at least as good as `other`."""
        if self.failures != other.failures:
            return self.failures < other.failures
        return self.excess(other) < TIE


class Testbed:
    """Simulates policies on the nominal problem."""

    def __init__(
        self, problem: NonlinearProblem, local: LocalSolution | None, constant_gain: bool
    ) -> None:
        self.problem, self.condition, self.constant_gain = problem, problem.nominal, constant_gain
        n = len(problem.scale)
        self.S = local.riccati.S * np.outer(problem.scale, problem.scale) if local else np.zeros((n, n))
        self.poles = local.riccati.lyapunov.poles if local else np.zeros(1, complex)
        values, vectors = np.linalg.eigh(self.S)
        meaningful = values[-1] * np.abs(self.poles).max() > 1e-6 * problem.typical_cost
        values = np.maximum(values, 1e-4 * values[-1]) if meaningful else np.ones(n)
        self.metric = vectors * values @ vectors.T
        # Ordering the Sobol coordinates by cost makes a design independent of the states' order.
        self._order = np.argsort(np.argsort(-np.log(np.diag(self.metric)).round(6), kind="stable"))
        count = 64 * min(max(n - 1, 1), 4)
        self.starts = self.points(count, 0, count // 4)
        problem.require_defined(self.starts)
        decay = -self.poles.real.max()
        typical = quadratic_form(self.S, self.starts).max() + problem.typical_cost / (decay or 1)
        self._ceiling = 1e3 * typical if local else np.inf

    def points(self, count: int, seed: int, outer: int) -> Array:
        return self.problem.in_box(cube_points(len(self._order), count, seed, outer)[self._order])

    def under(self, policy: Policy, z: Array) -> Hamiltonian:
        """Return the data of the loop that `policy` closes, which has no inputs left."""
        condition = self.condition
        drift, gain = condition.dynamics(z, self.constant_gain)
        v = policy(z, gain)
        if condition.room is not None:
            du = np.clip(condition.whitening @ v, *condition.room[:, :, None])
            v = np.linalg.solve(condition.whitening, du)
        velocity = drift + np.einsum("jip,jp->ip", gain, v)
        return Hamiltonian(velocity, gain[:0], condition.state_cost(z) + np.einsum("jp,jp->p", v, v))

    def rate(self, policy: Policy, z: Array) -> Array:
        loop = self.under(policy, z)
        return np.concatenate([loop.drift, loop.cost[None]])

    def run(self, policy: Policy, starts: Array, tolerance: float) -> Runs:
        return simulate(partial(self.rate, policy), starts, self.poles, tolerance, self._ceiling)

    def cost(self, policy: Policy) -> Array:
        runs = self.run(policy, self.starts, 2e-6)
        return runs.cost + quadratic_form(self.S, runs.ends)

    def given(self, law: Callable[[Array], Array]) -> Trial:
        def policy(z: Array, gain: Array) -> Array:
            return np.linalg.solve(self.condition.whitening, law(z))

        return Trial(policy, self.cost(policy))

    def trial(self, scheme: Scheme, weights: Array, history: list[Iteration]) -> Trial:
        gradient = scheme.projection.basis.gradient_function(weights)
        trim_gain = self.condition.trim_gain[:, :, 0]

        def policy(z: Array, gain: Array) -> Array:
            if scheme.constant_gain:
                return -0.5 * trim_gain @ gradient(z)
            return -0.5 * np.einsum("jip,ip->jp", gain, gradient(z))

        return Trial(policy, self.cost(policy), scheme, weights, history)
