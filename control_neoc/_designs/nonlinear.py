"""The family of nonlinear regulators."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._errors import SynthesisError, warn
from .._numerics.riccati import Riccati
from .._numerics.sampling import cube_cover
from .._problem.nonlinear import NonlinearProblem
from .._problem.options import Options
from .._problem.regulator import Condition
from .._types import Array, Tick
from .checks import check_nominal, warn_of_failures
from .family import Family
from .features import detect, neighbours
from .feedback import Feedback
from .homotopy import arrive
from .local import LocalSolution, stabilising_solution
from .loop import Loop
from .scheme import NonlinearSolution
from .solution import Solution
from .stencils import Stencils
from .synthesis import synthesise
from .trials import Testbed


class NonlinearFamily(Family):
    problem: NonlinearProblem
    origin: NonlinearSolution

    def __init__(self, problem: NonlinearProblem, options: Options, tick: Tick) -> None:
        self.problem, self.options = problem, options
        nominal, stencils = problem.nominal, Stencils(problem, problem.scale)
        riccati = self._local_solution()
        self.local = LocalSolution(nominal, riccati, stencils) if riccati else None
        calibrated = [stencil for _, stencil in stencils.calibrated(nominal) if stencil]
        self.features = detect([nominal, *neighbours(nominal, stencils)])
        testbed = Testbed(problem, self.local, self.features.constant_gain)
        found = synthesise(testbed, options, self.features, tick)
        scheme, fit, lqr = found.chosen.scheme, found.chosen.fit, found.lqr
        assert scheme
        self.basis, self.flips, self._starts = scheme.projection.basis, found.flips, testbed.starts
        self.history, self.start = tuple(fit.history), found.start
        self.against_lqr = (found.chosen.excess(lqr), lqr.failures) if lqr else None
        origin = NonlinearSolution(scheme, nominal, fit.weights, self.local, stencils, fit.solver)
        tick(0.9, "checking")
        self.failures = check_nominal(origin.law(), testbed, found.chosen)
        if lqr and not lqr.failures and (excess := found.chosen.excess(lqr)) > 1e-3:
            warn(
                f"the law costs {excess:.1%} more than LQR; leave degree, basis and projection "
                "at their defaults to have them chosen"
            )
        tick(0.95, "sensitivities")
        super().__init__(problem, origin, [origin.variation(stencil) for stencil in calibrated])
        self.residual = origin.residual
        scheme.projection.release()

    def _local_solution(self) -> Riccati | None:
        try:
            return stabilising_solution(self.problem.nominal)
        except SynthesisError as error:
            if self.options.initial_law is None:
                raise SynthesisError(
                    f"{error}. If only nonlinear terms can do the job, give an initial_law"
                ) from None
            warn(
                f"{error}. Going on from initial_law: the loop may settle very slowly, and "
                "its predicted cost may mean nothing"
            )
            return None

    def solve(self, condition: Condition, tick: Tick) -> Solution:
        parameters, features = self.problem.parameters, detect([condition])
        if not features.implies(self.features):
            warn(
                f"the basis may lack terms that the problem needs at {condition.description}, "
                "where it is less symmetric or less linear; make a new design, or name the "
                "parameter in vary"
            )
        offset = parameters.offset(condition.params)
        if offset.any() and not parameters.fixed_changes(condition.params):
            # The equations have other solutions, and only the path keeps to the nominal one's.
            with suppress(SynthesisError):
                return arrive(self, condition, offset, tick)
        return self._solve_directly(condition, features.constant_gain)

    def _solve_directly(self, condition: Condition, constant_gain: bool) -> Solution:
        origin, local, scheme = self.origin, None, self.origin.scheme
        if self.features.constant_gain and not constant_gain:
            scheme = replace(scheme, constant_gain=False)
        if origin.local:
            local = LocalSolution(condition, stabilising_solution(condition), origin.stencils)
        start = NonlinearSolution(scheme, condition, origin.parts[0], local, origin.stencils)
        remedy = f"at {condition.description}; make a new design for these parameters"
        try:
            with np.errstate(all="ignore"):
                solution = start.corrected(1e-9)
        except SynthesisError as error:
            raise SynthesisError(f"{error} {remedy}") from None
        if len(scheme.projection.free) and solution.residual > 10 * self.residual + 0.02:
            warn(f"the basis fits poorly, with a residual of {solution.residual:.2g}, {remedy}")
        return solution

    def review(self, feedback: Feedback, what: str) -> None:
        self.origin.scheme.projection.release()
        condition = feedback.condition
        runs = Loop(feedback, condition.params).run(condition, self._starts)
        if not runs.settled.any():
            raise SynthesisError(
                f"{what} brings no test state home at {condition.description}; take more steps "
                "if it is a homotopy, or make a new design for these parameters"
            )
        if (~runs.settled).sum() > self.failures:
            warn_of_failures(runs, condition, f"at {condition.description}, {what}")

    def test_points(self) -> Array:
        return self._starts

    def input_error(self, feedback: Feedback, reference: Feedback) -> float:
        z = self.problem.in_box(cube_cover(len(self.problem.scale)))
        x = reference.condition.x[:, None] + self.problem.scale[:, None] * z
        return self.origin.largest(feedback(x) - reference(x))
