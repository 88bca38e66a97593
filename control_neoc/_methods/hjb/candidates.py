"""Candidate laws, ranked by simulation on the control-affine model of the plant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ..._errors import SynthesisError, assignments
from ..._numerics.runs import Runs, integrate
from ..._numerics.sampling import quadratic_form
from ..._types import Array
from ..refinement import NEAR, Start
from .affine import Affine, InputGain
from .equation.hamiltonian import Hamiltonian
from .equation.projection import Fit
from .scheme import Scheme

WhitenedLaw = Callable[[Array, Array], Array]
"""Scaled deviations, and g at them -> the whitened input v."""

_TOLERANCE = 5e-5  # of the runs; candidates share most of the error, so it cancels
_TIE = 1e-5  # relative costs closer than this are within the integration error
_HOPELESS = 30  # times a rival's cost: a run is abandoned there
_FAILURE = 2.0  # a run that fails counts as e**2 times as costly as one that settles
_FREE = 1e-7  # a cost below this share of the costliest run's is rounding, and is raised to it


@dataclass(frozen=True)
class Candidate:
    """A law, and how it fared from the test states. The user's initial law has no scheme."""

    policy: WhitenedLaw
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
            # Where both fail, neither is the better.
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


class CandidateTester:
    """Runs candidate laws on the affine model, whose g they share, at the nominal point."""

    def __init__(self, start: Start, gain: InputGain) -> None:
        self.problem, self.point, self.gain = start.problem, start.problem.nominal, gain
        self.model, self.has_lqr = Affine(self.point, gain), start.local is not None
        self.S, self.poles, self.metric = start.S, start.poles, start.metric
        self.starts, self.points = start.test_points, start.points

    def under(self, policy: WhitenedLaw, z: Array) -> Hamiltonian:
        """Return the data of the loop that `policy` closes, which has no inputs left."""
        rates = self.rate(policy, z)
        return Hamiltonian(rates[:-1], np.zeros((0, *z.shape)), rates[-1])

    def rate(self, policy: WhitenedLaw, z: Array) -> Array:
        model, room = self.model, self.model.room
        drift, gain = model.dynamics(z)
        v = policy(z, gain)
        if room is not None:
            v = self._unwhitening @ np.minimum(
                np.maximum(model.whitening @ v, room[0, :, None]), room[1, :, None]
            )
        drift += gain[:, :, 0].T @ v if self.gain.constant else np.einsum("jip,jp->ip", gain, v)
        cost = model.state_cost(z) + np.einsum("jp,jp->p", model.signs * v, v)
        return np.concatenate([drift, cost[None]])

    @cached_property
    def _unwhitening(self) -> Array:
        return np.linalg.inv(self.model.whitening)

    def run(
        self, policy: WhitenedLaw, starts: Array, tolerance: float, ceiling: Array | float = np.inf
    ) -> Runs:
        # Without LQR, costs may be unbounded near the trim; in a game, they also fall again.
        if self.problem.opponent or not self.has_lqr:
            ceiling = np.inf
        return integrate(partial(self.rate, policy), starts, self.poles, tolerance, ceiling, NEAR)

    def _cost(self, policy: WhitenedLaw, ceiling: Array | float) -> Array:
        runs = self.run(policy, self.starts, _TOLERANCE, ceiling)
        cost = runs.cost + quadratic_form(self.S, runs.ends)
        return np.maximum(cost, _FREE * np.max(cost[runs.settled], initial=0))

    def candidate(
        self,
        scheme: Scheme,
        fit: Fit,
        rival: Candidate | None,
        converged: bool,
        cost: Array | None = None,
    ) -> Candidate:
        """Test a fit, unless its `cost` is known. Runs far costlier than `rival`'s end early."""
        gradient = scheme.functions.gradient_function(fit.weights)
        trim_gain, half = self.model.trim_gain[:, :, 0], -0.5 * self.model.signs

        def policy(z: Array, gain: Array) -> Array:
            if scheme.gain.constant:
                return half * trim_gain @ gradient(z)
            return half * np.einsum("jip,ip->jp", gain, gradient(z))

        ceiling = (
            np.inf if rival is None else _HOPELESS * np.minimum(rival.cost, largest_cost(rival))
        )
        if cost is None:
            cost = self._cost(policy, ceiling)
            if self.problem.opponent:
                cost = _game_score(cost, scheme.functions.value(fit.weights, self.starts))
        return Candidate(policy, cost, scheme, fit, converged)

    def given(self, law: Callable[[Array], Array]) -> Candidate:
        def policy(z: Array, gain: Array) -> Array:
            return self._unwhitening[:, self.model.controls] @ law(z)

        cost = self._cost(policy, np.inf)
        return Candidate(policy, _game_score(cost, 0 * cost) if self.problem.opponent else cost)

    def require_admissible(self, start: Candidate, everywhere: bool) -> None:
        """Refuse a start that fails near the trim or, if asked, anywhere in the box."""
        states, failed = self.starts, np.isinf(start.cost)
        if failed.any() and not everywhere:
            states = 0.03 * states
            failed = ~self.run(start.policy, states, 1e-4).settled
        if failed.any():
            x = self.point.x + self.problem.scale * states[:, failed.argmax()]
            raise SynthesisError(
                "the initial law is not admissible: it does not bring the state home from "
                f"{assignments(self.problem.states, x)}. Give an initial_law that stabilises "
                "the whole domain, or shrink the domain"
            )

    def saturates(self, candidate: Candidate) -> bool:
        """Return whether a law asks for more than the input limits allow at any test state."""
        model, room = self.model, self.model.room
        if room is None:
            return False
        du = model.whitening @ candidate.policy(self.starts, model.dynamics(self.starts)[1])
        return bool(((room[0] > du.T) | (room[1] < du.T)).any())


def _game_score(cost: Array, value: Array) -> Array:
    """Stand in for the cost, which a weaker opponent would lower as well as a better law.

    At the saddle point a run costs its value, and a player loses about the square of the mismatch.
    """
    settled = np.isfinite(cost)
    cost, value = np.where(settled, cost, 0), np.where(settled, value, 0)
    size = np.maximum(np.abs(cost), np.abs(value))
    return np.where(
        settled, 1 + ((cost - value) / (size + 0.01 * size.mean() + 1e-300)) ** 2, np.inf
    )


def largest_cost(candidate: Candidate) -> float:
    """Return the largest cost of a run that settles, unless too few do for that to be typical."""
    costs = candidate.cost[np.isfinite(candidate.cost)]
    return float(costs.max()) if 3 * len(costs) > len(candidate.cost) else np.inf
