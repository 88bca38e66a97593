"""The family of nonlinear regulators."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._checks.loop import Loop
from .._checks.verdicts import warn_of_failures
from .._errors import SynthesisError, assignments, warn
from .._lqr.lqr_solution import LQRSolution, stabilising_solution
from .._numerics.riccati import Riccati
from .._numerics.sampling import cube_cover
from .._numerics.simulation import Runs
from .._problem.nonlinear_problem import NonlinearProblem
from .._problem.regulator import Condition
from .._tuning.family import Family
from .._tuning.feedback import Feedback
from .._tuning.homotopy import arrive
from .._tuning.parameter_steps import ParameterSteps
from .._tuning.solution import Solution
from .._types import Array, Tick
from .candidates import Candidate, Simulator
from .features import detect, neighbours
from .options import Options
from .scheme import HJBSolution
from .synthesis import synthesise


class HJBFamily(Family):
    problem: NonlinearProblem
    origin: HJBSolution

    def __init__(self, problem: NonlinearProblem, options: Options, tick: Tick) -> None:
        self.problem, self.options = problem, options
        nominal, differencing = problem.nominal, ParameterSteps(problem, problem.scale)
        riccati = self._local_solution()
        self.local = LQRSolution(nominal, riccati, differencing) if riccati else None
        calibrated = [stencil for _, stencil in differencing.calibrated(nominal) if stencil]
        self.features = detect([nominal, *neighbours(nominal, differencing)])
        simulator = Simulator(problem, self.local, self.features.constant_gain)
        found = synthesise(simulator, options, self.features, tick)
        scheme, fit, lqr = found.chosen.scheme, found.chosen.fit, found.lqr
        assert scheme
        self.basis, self.flips, self._starts = (
            scheme.projection.basis,
            found.flips,
            simulator.starts,
        )
        self.history, self.start = tuple(fit.history), found.start
        self.stop, self.refusals = found.stop, found.refusals
        self.against_lqr = (found.chosen.excess(lqr), lqr.failures) if lqr else None
        origin = HJBSolution(scheme, nominal, fit.weights, self.local, differencing, fit.solver)
        tick(0.9, "checking")
        self.failures = check_nominal(origin.law(), simulator, found.chosen)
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
            local = LQRSolution(condition, stabilising_solution(condition), origin.differencing)
        start = HJBSolution(scheme, condition, origin.unknowns.value, local, origin.differencing)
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


def check_nominal(law: Feedback, simulator: Simulator, candidate: Candidate) -> int:
    """Run the nominal law on the plant itself, and return how many test states fail."""
    loop = Loop(law, simulator.condition.params)
    runs = loop.run(simulator.condition, simulator.starts)
    _warn_of_clipping(loop, runs, simulator, candidate)
    if not runs.settled.any():
        raise SynthesisError(
            "no law was found that brings any test state of the domain home; shrink the domain, "
            "widen any input limits, or leave basis and projection at their defaults"
        )
    warn_of_failures(runs, simulator.condition, "the law")
    return int((~runs.settled).sum())


def _warn_of_clipping(loop: Loop, runs: Runs, simulator: Simulator, candidate: Candidate) -> None:
    """Compare the plant with its control-affine model wherever the runs went."""
    problem, nominal, starts = simulator.problem, simulator.condition, simulator.starts
    visited = runs.states[::3, :-1, runs.settled].transpose(1, 0, 2).reshape(len(starts), -1)
    z = np.hstack([starts, visited])
    with np.errstate(all="ignore"):
        actual, modelled = loop.rate(nominal, z)[:-1], simulator.rate(candidate.policy, z)[:-1]
        departure = np.nan_to_num(np.abs(actual - modelled).max(axis=0))
    if departure.max() > 2e-3 * np.median(np.abs(modelled[:, : starts.shape[1]]).max(axis=0)):
        x = nominal.x + problem.scale * z[:, departure.argmax()]
        warn(
            f"the law asks for {assignments(problem.plant.inputs, loop.feedback(x))} at "
            f"{assignments(problem.states, x)}, which the plant clips or does not answer "
            "linearly; give its limits as input_limits, or shrink the domain"
        )
