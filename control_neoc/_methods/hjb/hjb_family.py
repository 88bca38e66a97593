"""The family of regulators from the Hamilton-Jacobi-Bellman equation."""

from dataclasses import replace

import numpy as np

from ..._errors import SynthesisError, assignments, listed, warn
from ..._problem.laws.feedback import Feedback
from ..._problem.nonlinear_problem import NonlinearPoint, NonlinearProblem
from ..._problem.regulator import OperatingPoint
from ..._types import Tick
from ..checks.verdicts import Verdict
from ..lqr.lqr_solution import LQRSolution, stabilising_solution
from ..refinement import Refinement, Start
from ..tuning.homotopy import arrive
from ..tuning.solution import Solution
from .affine import Affine, InputGain, affine_gain
from .candidates import CandidateTester
from .equation.least_squares import LeastSquares
from .equation.monomials import Monomials
from .features import detect, neighbours
from .options import Options
from .scheme import HJBSolution, Scheme
from .synthesis import synthesise

_DEPARTURE = 2e-3  # of the plant from its affine model, relative to a typical rate
_WORSE_THAN_LQR = 1e-3


def obstacle(problem: NonlinearProblem) -> str:
    """Name what the method cannot do about this problem, if anything but the form of the plant."""
    nominal = problem.nominal
    obstacles = {
        "a discrete-time plant": nominal.timebase.stepping_plant,
        "sample_time": nominal.timebase.sampled,
        "state_limits": nominal.limits.states is not None,
        "constraints": bool(problem.constraints.names),
        "setpoints": problem.targets is not None,
        "initial_states": problem.domain.samples is not None,
    }
    return next((name for name, present in obstacles.items() if present), "")


class HJBFamily(Refinement):
    name = "hjb"
    origin: HJBSolution

    def __init__(self, start: Start, options: Options, gain: InputGain, tick: Tick) -> None:
        self.start, self.options, self.local = start, options, start.local
        self.problem = problem = start.problem
        points = [problem.nominal, *neighbours(problem.nominal, start.differencing)]
        for point in points[1:]:
            assert isinstance(point, NonlinearPoint)
            affine_gain(point)
        z = problem.wide_probes
        self.features = detect(points, gain, z)
        while True:
            origin = self._search(tick)
            z = np.hstack([z, self.verdict.visited])
            assumed, self.features = self.features, detect(points, gain, z)
            if self.features.holds_of(assumed):
                break
        self._seen = z
        tick(0.95, "sensitivities")
        super().__init__(problem, origin, [origin.variation(stencil) for stencil in start.stencils])
        self.residual = origin.residual
        origin.scheme.projection.release()

    def _search(self, tick: Tick) -> HJBSolution:
        start = self.start
        found = synthesise(
            start, CandidateTester(start, self.features.gain), self.options, self.features, tick
        )
        scheme, fit, lqr = found.chosen.scheme, found.chosen.fit, found.lqr
        assert scheme
        self.basis = scheme.projection.basis
        self.flips = found.flips
        self.history = tuple(fit.history)
        self.first_law, self.stop = found.start, "; ".join([found.stop, *found.refusals])
        self.against_lqr = None
        if lqr and not self.problem.opponent:
            self.against_lqr = found.chosen.excess(lqr), lqr.failures
        origin = HJBSolution(
            scheme, self.problem.nominal, fit.weights, start.local, start.differencing, fit.solver
        )
        tick(0.9, "checking")
        self.verdict = self.check(origin.law())
        return origin

    def choices(self) -> dict[str, str]:
        scheme = self.origin.scheme
        fields = {
            "projection": "galerkin" if self.options.galerkin else "least-squares",
            "initial law": self.first_law,
            "basis": _basis(self),
            "stopped": self.stop,
            "symmetry": _symmetry(self),
            "samples": _samples(scheme),
            "iterations": f"{len(self.history)}, to a relative HJB residual of {self.residual:.2g}",
        }
        if self.problem.nominal.limits.inputs is not None:
            fields["limited"] = (
                "in the HJB equation and on the law" if scheme.saturated else "on the law"
            )
        return fields

    def objections(self, verdict: Verdict) -> list[str]:
        """Compare the plant with its control-affine model wherever the runs went."""
        problem, actual, z = self.problem, verdict.actual, verdict.visited
        model = Affine(actual, InputGain(self.features.gain.steps))
        x = actual.x[:, None] + problem.scale[:, None] * z
        with np.errstate(all="ignore"):
            u, (drift, gain) = verdict.feedback(x), model.dynamics(z)
            v = np.linalg.solve(model.whitening, (u - actual.u[:, None])[problem.players])
            modelled = drift + np.einsum("jip,jp->ip", gain, v)
            rates = problem.rates(actual.params, x, u) - actual.drift[:, None]
            departure = np.abs(rates / problem.scale[:, None] - modelled).max(axis=0)
            departure[np.isnan(departure)] = np.inf
        usual = np.median(np.abs(modelled[:, : len(verdict.cost)]).max(axis=0))
        if not departure.max() > _DEPARTURE * usual:
            return []
        worst = departure.argmax()
        return [
            f"with {actual.description}, the law asks for "
            f"{assignments(problem.plant.inputs, u[:, worst])} at "
            f"{assignments(problem.states, x[:, worst])}, which the plant clips or does not answer "
            'linearly; give its limits as input_limits, use method="extremals", or shrink '
            "the domain"
        ]

    def complaints(self) -> list[str]:
        found = super().complaints()
        if self.against_lqr and not self.against_lqr[1] and self.against_lqr[0] > _WORSE_THAN_LQR:
            found.append(
                f"the law costs {self.against_lqr[0]:.1%} more than LQR; leave degree, basis and "
                "projection at their defaults to have them chosen"
            )
        return found

    def solve(self, point: OperatingPoint, tick: Tick) -> Solution:
        assert isinstance(point, NonlinearPoint)
        self.problem.warn_of_kinks(point)
        parameters, gain = self.problem.parameters, self.features.gain
        steps = affine_gain(point).steps
        features = detect(
            [point], InputGain(np.where(steps < gain.steps / 4, steps, gain.steps)), self._seen
        )
        if not features.implies(self.features):
            warn(
                f"the basis may lack terms that the problem needs at {point.description}, "
                "where it is less symmetric or less linear; make a new design, or name the "
                "parameter in vary"
            )
        offset, lost = parameters.offset(point.params), ""
        alike = (
            features.gain.constant >= gain.constant and (features.gain.steps == gain.steps).all()
        )
        if offset.any() and alike and not parameters.fixed_changes(point.params):
            # The equations have other solutions, and only the path keeps to the nominal one's.
            try:
                return arrive(self, point, offset, tick)
            except SynthesisError as error:
                lost = f". Nor does a path lead there: {error}"
        return self._solve_directly(point, gain if alike else InputGain(features.gain.steps), lost)

    def _solve_directly(self, point: OperatingPoint, gain: InputGain, lost: str) -> Solution:
        origin, local, scheme = self.origin, None, replace(self.origin.scheme, gain=gain)
        if origin.local:
            local = LQRSolution(point, stabilising_solution(point), origin.differencing)
        start = HJBSolution(scheme, point, origin.unknowns.value, local, origin.differencing)
        remedy = f"at {point.description}; make a new design for these parameters"
        try:
            with np.errstate(all="ignore"):
                solution = start.corrected(1e-9)
        except SynthesisError as error:
            raise SynthesisError(f"{error} {remedy}{lost}") from None
        if len(scheme.projection.free) and solution.residual > 10 * self.residual + 0.02:
            warn(f"the basis fits poorly, with a residual of {solution.residual:.2g}, {remedy}")
        return solution

    def review(self, feedback: Feedback, what: str) -> None:
        self.origin.scheme.projection.release()
        super().review(feedback, what)


def _basis(family: HJBFamily) -> str:
    basis, options = family.basis, family.options
    if not isinstance(basis, Monomials):
        return f"{basis.size} given functions"
    chosen = options.degree is None and options.basis is None
    text = f"degree {basis.degree} ({'chosen' if chosen else 'given'}), {basis.size} terms"
    coupling = np.count_nonzero(basis.exponents, axis=1)
    top = coupling[basis.exponents.sum(axis=1) == basis.degree].max()
    if chosen and top < min(basis.nstates, basis.degree):
        text += f", the highest in at most {top} states each"
    return text + (", quadratic part from LQR" if family.origin.scheme.pinned else "")


def _samples(scheme: Scheme) -> str:
    projection, count = scheme.projection, len(scheme.projection.measure)
    if not isinstance(projection, LeastSquares):
        return f"{count} Gauss points on the domain"
    if not len(projection.free):
        return "none needed: the quadratic part is all there is"
    text = f"{count} points on closed-loop runs, {'robust' if projection.robust else 'plain'} fit"
    return text + ("" if scheme.reach is None else ", continued linearly beyond them")


def _symmetry(family: HJBFamily) -> str:
    if family.options.basis is not None:
        return "not used with a given basis"
    names = np.array(family.problem.states)
    groups = [
        "all states" if flip.all() else f"({', '.join(names[flip == 1])})" for flip in family.flips
    ]
    return f"no terms odd in the sign of {listed(groups, 3)}" if groups else "none"
