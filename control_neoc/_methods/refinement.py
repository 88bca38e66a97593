"""What the nonlinear methods share: their start from LQR, and their checks by simulation."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._errors import SynthesisError, warn
from .._numerics.arrays import increment
from .._problem.constraints import SLACK
from .._problem.laws.feedback import Feedback, opposed
from .._problem.nonlinear_problem import NonlinearPoint, NonlinearProblem
from .._problem.regulator import OperatingPoint
from .._types import Array, Params, Tick
from .checks.verdicts import Verdict
from .lqr.lqr_solution import LQRSolution, stabilising_solution
from .tuning.family import Family
from .tuning.parameter_steps import ParameterSteps
from .tuning.scheduling import Blend
from .tuning.solution import Iteration, Solution, Unknowns

_TRIED = 48  # starts in a test of NEOC
_INSIDE = 0.9  # they are drawn in by this factor, clear of the edge of what is feasible
_PASSED = 0.01  # such a run is lost if it passes a limit by this share of its room
_LOST = 0.03  # the share of the runs that may be lost
_SLOW = 0.2  # if a share below this does not settle, the runs are made again with more patience
_AS_PREDICTED = 0.05  # a law whose costs are within this share of its predictions has passed
_WORSE = 0.01  # otherwise it may cost this share more than the nominal weights do
NEAR = 0.01  # within this share of the domain from the trim, the cost to go is LQR's


class Start:
    """The work that comes before any method: LQR, the parameters' steps, the test states."""

    def __init__(self, problem: NonlinearProblem, has_initial_law: bool) -> None:
        self.problem, nominal, n = problem, problem.nominal, len(problem.units)
        self.differencing = ParameterSteps(problem, problem.units)
        self.S, self.poles = np.zeros((n, n)), np.zeros(1, complex)
        self.local = self._local_solution(has_initial_law)
        if self.local:
            self.S = self.local.riccati.S * np.outer(problem.units, problem.units)
            self.poles = self.local.riccati.lyapunov.poles
        self.stencils = [stencil for _, stencil in self.differencing.calibrated(nominal) if stencil]
        values, vectors = np.linalg.eigh(self.S)
        speed = np.abs(increment(self.poles, 1, nominal.timebase.discrete)).max() / (
            nominal.timebase.period if nominal.timebase.sampled else 1
        )
        meaningful = values[-1] * speed > 1e-6 * problem.typical_cost
        values = np.maximum(values, 1e-4 * values[-1]) if meaningful else np.ones(n)
        self.metric = vectors * values @ vectors.T  # S, made positive definite
        self.importance = np.log(np.diag(self.metric)).round(6)[: len(problem.own)]
        # Ordering the Sobol coordinates by cost makes a design independent of the states' order.
        self._order = np.argsort(np.argsort(-self.importance, kind="stable"))
        starts = problem.padded(problem.domain.test_points(self._order))
        self.test_points = starts[:, np.abs(starts).max(axis=0) > NEAR]  # the trim may be a corner
        problem.require_defined(self.test_points)

    def _local_solution(self, has_initial_law: bool) -> LQRSolution | None:
        nominal = self.problem.nominal
        self.problem.warn_of_kinks(nominal)
        try:
            return LQRSolution(nominal, stabilising_solution(nominal), self.differencing)
        except SynthesisError as error:
            if not has_initial_law:
                raise SynthesisError(
                    f"{error}. If only nonlinear terms can do the job, give an initial_law"
                ) from None
            warn(
                f"{error}. Going on from initial_law: the loop may settle very slowly, and "
                "its predicted cost may mean nothing"
            )
            return None

    def points(self, count: int, seed: int, outer: int = 0) -> Array:
        """Return points of the domain, the first `outer` of them on its boundary."""
        return self.problem.padded(self.problem.domain.points(count, seed, outer, self._order))


class NonlinearSolution(Solution):
    """A solution whose laws are compared over the domain."""

    point: NonlinearPoint

    def inputs(self, feedback: Feedback) -> Array:
        problem = self.point.problem
        return feedback.deviation(problem.units[:, None] * problem.padded(problem.domain.cover()))

    def largest(self, inputs: Array) -> float:
        return float(np.linalg.norm(inputs, axis=0).max())


class FreshSolution(NonlinearSolution):
    """A solution that is found afresh at any point, with no path to follow."""

    @abstractmethod
    def at(self, point: OperatingPoint) -> Solution:
        """Return the exact solution at another operating point."""

    def beside(self, offset: Array) -> Solution:
        try:
            return self.at(self.differencing.moved(self.point, offset, strict=True))
        except ValueError as error:
            raise SynthesisError(str(error)) from None

    def followed(self, offset: Array, tick: Tick) -> Solution:
        return self.beside(offset)

    def walked(self, increment: Array, steps: int, slope: Unknowns, tick: Tick) -> Solution:
        """Each step is corrected, so only the last shows."""
        return self.beside(steps * increment)

    def corrected(self, precision: float) -> Solution:
        return self.at(self.point)

    def relative(self, change: Unknowns, other: Solution) -> float:
        moved = self.extrapolated(self.point, None, change)
        return self.distance(moved, self.law()) / (self.largest(self.inputs(other.law())) or 1)


class Refinement(Family):
    """A method that improves on LQR over the domain. Making one issues no warning."""

    name: ClassVar[str]
    most_designs = 150
    reason: str  # for using this method
    redesign: Callable[..., "Refinement"]  # a problem and a tick -> a design like this one
    problem: NonlinearProblem
    start: Start
    verdict: Verdict  # of the nominal law, from the test states
    against_lqr: tuple[float, int] | None  # its mean excess cost, and from how many LQR fails
    history: tuple[Iteration, ...]

    @abstractmethod
    def choices(self) -> dict[str, str]:
        """Describe what was chosen for the user, and why the search stopped."""

    def objections(self, verdict: Verdict) -> list[str]:
        """Say which of the method's own assumptions the runs of a law have broken."""
        return []

    def complaints(self) -> list[str]:
        verdict = self.verdict
        causes = self.objections(verdict) or (
            verdict.mispredictions("the law") if self.local else []
        )
        return causes + verdict.failures("the law")

    def local_at(self, point: OperatingPoint) -> LQRSolution:
        return LQRSolution(point, stabilising_solution(point), self.start.differencing)

    def redesigned(self, params: Params, sizes: dict[str, float], tick: Tick) -> "Refinement":
        return self.redesign(self.problem.about(params, sizes), tick, is_node=True)

    def reposed(self, problem: NonlinearProblem, tick: Tick) -> "Refinement":
        return self.redesign(problem, tick)

    def excess(self, feedback: Feedback) -> float:
        own = self.verdict
        other = Verdict(opposed(feedback, own.feedback), feedback.point, own.starts)
        good = own.good
        # Two designs seldom save quite the same starts at the edge of what is possible.
        lost = good & ~(other.settled & (other.overshoot <= np.maximum(own.overshoot, 0) + SLACK))
        if (
            lost.sum() > own.failed.sum() + 0.1 * own.infeasible.sum()
            or not (kept := good & ~lost).any()
        ):
            return np.inf
        return float(np.mean(other.cost[kept] / own.cost[kept]) - 1)

    def blend(
        self, point: OperatingPoint, parts: Callable[[], list[tuple[float, Feedback]]]
    ) -> Feedback:
        return Blend(point, parts, self.verdict.feedback.horizon)

    def check(self, feedback: Feedback, starts: Array | None = None) -> Verdict:
        starts = self.test_points() if starts is None else starts
        return Verdict(opposed(feedback), feedback.point, starts)

    def beside_lqr(self) -> tuple[float, int]:
        """Return what `against_lqr` holds."""
        assert self.local
        lqr = self.check(self.local.law())
        both = self.verdict.good & lqr.good
        excess = float(np.mean(self.verdict.cost[both] / lqr.cost[both]) - 1) if both.any() else 0.0
        return excess, int(np.count_nonzero(~lqr.good & self.verdict.good))

    def review(self, feedback: Feedback, what: str) -> None:
        verdict, where = self.check(feedback), feedback.point.description
        if not verdict.settled.any():
            raise SynthesisError(
                f"{what} brings no test state home at {where}; take more steps "
                "if it is a homotopy, or make a new design for these parameters"
            )
        self.examine_runs(verdict)
        what = f"at {where}, {what}"
        news = [] if self.objections(self.verdict) else self.objections(verdict)
        if verdict.failed.sum() > self.verdict.failed.sum():
            news += verdict.failures(what)
        if self.local and not self.verdict.mispredictions(what):
            news += verdict.mispredictions(what)
        for message in news:
            warn(message)

    @cached_property
    def _tried(self) -> Array:
        """The starts of a test of NEOC, from which the nominal law does its job."""
        good = np.flatnonzero(self.verdict.good)
        starts = _INSIDE * self.verdict.starts[:, good[:: max(len(good) // _TRIED, 1)]]
        if self.verdict.good.all():
            return starts
        return starts[:, Verdict(self.verdict.feedback, self.problem.nominal, starts).good]

    def works(self, feedback: Feedback) -> bool:
        """It may lose hardly a start that the nominal law saves, nor cost more than its weights."""
        point, starts = feedback.point, self._tried
        verdict = Verdict(opposed(feedback), point, starts, rough=True)
        if _LOST < (~verdict.settled).mean() < _SLOW:
            verdict = Verdict(opposed(feedback), point, starts)
        lost = ~verdict.settled | (verdict.overshoot > _PASSED)
        if (lost & verdict.within_limits).mean() > _LOST or not verdict.good.any():
            return False
        if lost.mean() > _LOST and (lost & ~verdict.infeasible).mean() > _LOST:
            return False
        if np.abs(np.log(verdict.cost_ratio)).mean() < _AS_PREDICTED:
            return True
        stale = self.stepped(point, np.zeros(len(self.problem.parameters.varied)))
        costs = Verdict(opposed(stale, feedback), point, starts, rough=True)
        ratios = verdict.cost / np.where(costs.within_limits, costs.cost, np.inf)
        return bool(ratios[verdict.good].mean() < 1 + _WORSE)

    def examine_runs(self, verdict: Verdict) -> None:
        """Refuse a plant that depends on time where the runs go."""
        visited = verdict.visited[:, :: max(verdict.visited.shape[1] // 200, 1)]
        actual, problem = verdict.actual, self.problem
        states = actual.states_at(visited)
        problem.examine_plant(actual.params, states[: len(actual.x)], verdict.feedback(states))

    def test_points(self) -> Array:
        return self.start.test_points

    def random_points(self, rng: np.random.Generator, count: int) -> Array:
        return self.problem.padded(self.problem.domain.random(count, rng))

    def cover(self) -> Array:
        return self.problem.padded(self.problem.domain.cover())

    def input_error(self, feedback: Feedback, reference: Feedback) -> float:
        x = reference.point.states_at(self.cover())
        return self.origin.largest(feedback(x) - reference(x))
