"""The family of linear-quadratic regulators."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..._errors import pole_text, warn
from ..._numerics.linear_quadratic import LinearQuadratic
from ..._numerics.modes import matched, pole_derivatives
from ..._numerics.riccati import Riccati
from ..._numerics.sampling import ball_points
from ..._numerics.stencil import Stencil
from ..._problem.laws.feedback import Feedback, LinearFeedback
from ..._problem.linear_problem import LinearProblem
from ..._problem.regulator import OperatingPoint
from ..._simulation.model_loop import ModelLoop
from ..._types import Array, Params, Tick, no_tick
from ..tuning.family import Family
from ..tuning.parameter_steps import ParameterSteps
from .games import undisturbed_loop
from .lqr_solution import LQRSolution, local_series, stabilising_solution


class LQRFamily(Family):
    problem: LinearProblem
    local: LQRSolution
    most_designs = 3000

    def __init__(self, problem: LinearProblem, method: str) -> None:
        self.problem, self.method = problem, method
        riccati = self._solved(problem.nominal)
        differencing = ParameterSteps(problem, riccati.units)
        self.local = LQRSolution(problem.nominal, riccati, differencing)
        known = frozenset(filter(problem.knows_derivatives, problem.parameters.varied))
        slopes, self._dynamics_slopes = [], []
        riccati.lyapunov.expect(len(problem.parameters.varied))
        for name, stencil in differencing.calibrated(problem.nominal, known):
            data = self._data_slope(name, stencil)
            slopes.append(self.local.varied([data]))
            self._dynamics_slopes.append(data.Z)
        super().__init__(problem, self.local, slopes)

    def _solved(self, point: OperatingPoint) -> Riccati:
        self.problem.warn_of_kinks(point)
        riccati = stabilising_solution(point, self.method)
        for j in np.flatnonzero(point.dead_bands)[:1]:
            warn(
                f"{self.problem.controls[j]} has no effect at the trim, only further away, as with "
                "a dead zone or a quantiser; the gain does not use it, but NonlinearNEOC can"
            )
        return riccati

    def _data_slope(self, name: str, stencil: Stencil[OperatingPoint] | None) -> LinearQuadratic:
        problem = self.problem
        slope = local_series(stencil, problem.nominal, 1)[0] if stencil else self._no_slope()
        problem.impose_given(name, slope)
        return slope

    def _no_slope(self) -> LinearQuadratic:
        return LinearQuadratic.zeros(*self.local.riccati.problem.B.shape)

    @cached_property
    def poles(self) -> Array:
        """In python-control's order, but in double precision, which slycot's are not."""
        riccati = self.local.riccati
        if self.problem.opponent:
            return np.sort(np.linalg.eigvals(undisturbed_loop(riccati, len(self.problem.controls))))
        assert riccati.order_hint is not None
        return riccati.lyapunov.poles[matched(riccati.lyapunov.poles, riccati.order_hint)]

    @cached_property
    def _pole_slopes(self) -> tuple[list[Array], list[complex]]:
        riccati = self.local.riccati
        K, (m, n) = self.local.unknowns.K, self.local.unknowns.K.shape
        B = riccati.problem.B[:, :m]
        changes = [
            riccati.balance(Z[:, :n] - Z[:, n : n + m] @ K - B @ dK.reshape(K.shape))
            for Z, dK in zip(self._dynamics_slopes, self.slopes.K, strict=True)
        ]
        return pole_derivatives(undisturbed_loop(riccati, m), changes, self.poles)

    def pole_slopes(self) -> list[Array]:
        slopes, repeated = self._pole_slopes
        if repeated:
            warn(
                f"the repeated closed-loop poles at {', '.join(map(pole_text, repeated[:4]))} have "
                "no derivative: dE holds the rates at which they split, or NaN where those are "
                "infinite. dK and dS are unaffected; change Q slightly to separate the poles"
            )
        return slopes

    def solve(self, point: OperatingPoint, tick: Tick) -> LQRSolution:
        return LQRSolution(point, self._solved(point), self.local.differencing)

    def local_at(self, point: OperatingPoint) -> LQRSolution:
        return self.solve(point, no_tick)

    def redesigned(self, params: Params, sizes: dict[str, float], tick: Tick) -> "LQRFamily":
        return LQRFamily(self.problem.about(params, sizes), self.method)

    def reposed(self, problem: LinearProblem, tick: Tick) -> "LQRFamily":
        return LQRFamily(problem, self.method)

    def excess(self, feedback: Feedback) -> float:
        return self.local.excess(feedback)

    def blend(
        self, point: OperatingPoint, parts: Callable[[], list[tuple[float, Feedback]]]
    ) -> Feedback:
        return LinearFeedback(point, partial(_weighted_terms, parts))

    def review(self, feedback: Feedback, what: str) -> None:
        ModelLoop(feedback, feedback.point.params).warn_if_unstable(what)

    def test_points(self) -> Array:
        return self.problem.padded(ball_points(len(self.problem.own), 64))

    def random_points(self, rng: np.random.Generator, count: int) -> Array:
        n = len(self.problem.own)
        directions, radii = rng.normal(size=(n, count)), rng.uniform(size=count) ** (1 / n)
        return self.problem.padded(radii * directions / np.linalg.norm(directions, axis=0))

    def input_error(self, feedback: Feedback, reference: Feedback) -> float:
        trim = reference.point
        bias = np.linalg.norm(feedback(trim.centre) - trim.u)
        return self.origin.distance(feedback, reference) + float(bias)


def _weighted_terms(parts: Callable[[], list[tuple[float, Feedback]]], name: str) -> list[Array]:
    return [weight * getattr(law, name) for weight, law in parts()]
