"""Candidate laws, ranked by simulation on the control-affine model of the plant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._errors import SynthesisError, assignments
from .._lqr.lqr_solution import LQRSolution
from .._numerics.sampling import cube_points, cube_trials, quadratic_form
from .._numerics.simulation import Runs, simulate
from .._problem.nonlinear_problem import NonlinearProblem
from .._types import Array
from .equation.hamiltonian import Hamiltonian
from .equation.projection import Fit
from .scheme import Scheme

Policy = Callable[[Array, Array], Array]
"""Scaled deviations, and g at them -> the whitened input v."""

_TIE = 1e-5  # relative costs closer than this are within the integration error
_FAILURE = 2.0  # a run that fails counts as e**2 times as costly as one that settles
_NEAR = 0.01  # from here on, the cost of a run is LQR's


@dataclass(frozen=True)
class Candidate:
    """A law, and how it fared from the test states. The user's initial law has no scheme."""

    policy: Policy
    cost: Array  # infinite where it does not settle
    scheme: Scheme | None = None
    fit: Fit = field(default_factory=lambda: Fit(np.zeros(0)))
    converged: bool = False

    @property
    def failures(self) -> int:
        return int(np.isinf(self.cost).sum())

    def excess(self, other: "Candidate") -> float:
        """Return the mean relative cost above that of `other`, where both settle."""
        both = np.isfinite(self.cost + other.cost) & (other.cost > 0)
        return float(np.mean(self.cost[both] / other.cost[both]) - 1) if both.any() else 0.0

    def differences(self, other: "Candidate") -> Array:
        """Return the logarithms of the cost ratios, with failures priced in."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.log(self.cost / other.cost)).clip(-_FAILURE, _FAILURE)

    def matches(self, other: "Candidate") -> bool:
        """Return whether this is at least as good as `other`."""
        return bool(self.differences(other).mean() < _TIE)


def best(candidates: Sequence[Candidate]) -> Candidate:
    """Return the best candidate, and of equals the last."""
    result = candidates[0]
    for candidate in candidates[1:]:
        if candidate.matches(result):
            result = candidate
    return result


class Simulator:
    """Simulates policies on the nominal problem."""

    def __init__(
        self, problem: NonlinearProblem, local: LQRSolution | None, constant_gain: bool
    ) -> None:
        self.problem, self.condition, self.constant_gain = problem, problem.nominal, constant_gain
        n, self.has_lqr = len(problem.scale), local is not None
        self.S, self.poles = np.zeros((n, n)), np.zeros(1, complex)
        if local:
            self.S = local.riccati.S * np.outer(problem.scale, problem.scale)
            self.poles = local.riccati.lyapunov.poles
        values, vectors = np.linalg.eigh(self.S)
        meaningful = values[-1] * np.abs(self.poles).max() > 1e-6 * problem.typical_cost
        values = np.maximum(values, 1e-4 * values[-1]) if meaningful else np.ones(n)
        self.metric = vectors * values @ vectors.T  # S, made positive definite
        self.importance = np.log(np.diag(self.metric)).round(6)
        # Ordering the Sobol coordinates by cost makes a design independent of the states' order.
        self._order = np.argsort(np.argsort(-self.importance, kind="stable"))
        starts = problem.in_box(cube_trials(n)[self._order])
        self.starts = starts[:, np.abs(starts).max(axis=0) > _NEAR]  # the trim may be a corner
        problem.require_defined(self.starts)

    def points(self, count: int, seed: int, outer: int = 0) -> Array:
        """Return points of the box, the first `outer` of them on its boundary."""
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
        return Hamiltonian(
            velocity, gain[:0], condition.state_cost(z) + np.einsum("jp,jp->p", v, v)
        )

    def rate(self, policy: Policy, z: Array) -> Array:
        loop = self.under(policy, z)
        return np.concatenate([loop.drift, loop.cost[None]])

    def run(
        self, policy: Policy, starts: Array, tolerance: float, ceiling: Array | float = np.inf
    ) -> Runs:
        # Without LQR, costs may be unbounded near the trim and say nothing about failure.
        ceiling = ceiling if self.has_lqr else np.inf
        return simulate(partial(self.rate, policy), starts, self.poles, tolerance, ceiling, _NEAR)

    def _cost(self, policy: Policy, ceiling: Array | float) -> Array:
        runs = self.run(policy, self.starts, 1e-5, ceiling)
        return runs.cost + quadratic_form(self.S, runs.ends)

    def candidate(
        self, scheme: Scheme, fit: Fit, rival: Candidate | None, converged: bool
    ) -> Candidate:
        """Test a fit. Runs that become far costlier than those of `rival` are cut short."""
        gradient = scheme.functions.gradient_function(fit.weights)
        trim_gain = self.condition.trim_gain[:, :, 0]

        def policy(z: Array, gain: Array) -> Array:
            if scheme.constant_gain:
                return -0.5 * trim_gain @ gradient(z)
            return -0.5 * np.einsum("jip,ip->jp", gain, gradient(z))

        ceiling = np.inf if rival is None else np.minimum(30 * rival.cost, 30 * largest_cost(rival))
        return Candidate(policy, self._cost(policy, ceiling), scheme, fit, converged)

    def given(self, law: Callable[[Array], Array]) -> Candidate:
        def policy(z: Array, gain: Array) -> Array:
            return np.linalg.solve(self.condition.whitening, law(z))

        return Candidate(policy, self._cost(policy, np.inf))

    def require_admissible(self, start: Candidate, everywhere: bool) -> None:
        """Refuse a start that fails near the trim or, if asked, anywhere in the box."""
        states, failed = self.starts, np.isinf(start.cost)
        if failed.any() and not everywhere:
            states = 0.03 * states
            failed = ~self.run(start.policy, states, 1e-4).settled
        if failed.any():
            x = self.condition.x + self.problem.scale * states[:, failed.argmax()]
            raise SynthesisError(
                "the initial law is not admissible: it does not bring the state home from "
                f"{assignments(self.problem.states, x)}. Give an initial_law that stabilises "
                "the whole domain, or shrink the domain"
            )

    def saturates(self, candidate: Candidate) -> bool:
        """Return whether a law asks for more than the input limits allow at any test state."""
        condition = self.condition
        if condition.room is None:
            return False
        du = condition.whitening @ candidate.policy(self.starts, condition.dynamics(self.starts)[1])
        return bool(((condition.room[0] > du.T) | (condition.room[1] < du.T)).any())


def largest_cost(candidate: Candidate) -> float:
    """Return the largest cost of a run that settles, unless too few do for that to be typical."""
    costs = candidate.cost[np.isfinite(candidate.cost)]
    return float(costs.max()) if 3 * len(costs) > len(candidate.cost) else np.inf
