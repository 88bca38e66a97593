"""The family of nonlinear regulators."""

from dataclasses import replace

import numpy as np

from .._errors import SynthesisError, assignments, warn
from .._numerics.basis import Functions, GivenFunctions
from .._numerics.monomials import Monomials
from .._numerics.riccati import Riccati
from .._numerics.sampling import cube_cover
from .._problem.nonlinear import NonlinearProblem
from .._problem.options import Basis, Options
from .._problem.regulator import Condition
from .._types import Array, Tick, no_tick
from .family import Family
from .features import detect
from .feedback import Feedback
from .homotopy import track
from .ladder import Ladder
from .local import LocalSolution, stabilising_solution
from .loop import Loop
from .scheme import NonlinearSolution
from .search import K, Search, best
from .solution import Solution
from .stencils import Stencils
from .trials import Testbed, Trial


class NonlinearFamily(Family):
    problem: NonlinearProblem
    origin: NonlinearSolution

    def __init__(self, problem: NonlinearProblem, options: Options, tick: Tick) -> None:
        self.problem, self.options = problem, options
        nominal, stencils = problem.nominal, Stencils(problem, problem.scale)
        riccati = self._local_solution()
        self.local = LocalSolution(nominal, riccati, stencils) if riccati else None
        calibrated = [stencil for _, stencil in stencils.calibrated(nominal) if stencil]
        self.features = detect([nominal, *self._neighbours(stencils)])
        testbed = Testbed(problem, self.local, self.features.constant_gain)
        self._starts = testbed.starts
        trial, lqr = self._search(testbed, tick)
        assert trial.scheme
        self.history = tuple(trial.history)
        self.cost_against_lqr = trial.excess(lqr) if lqr else None
        self.lqr_failures = lqr.failures if lqr else None
        origin = NonlinearSolution(
            trial.scheme, nominal, trial.weights, self.local, stencils, trial.solver
        )
        tick(0.9, "checking")
        self.failures = self._check(origin.law(), testbed, trial, lqr)
        tick(0.95, "sensitivities")
        super().__init__(problem, origin, [origin.variation(stencil) for stencil in calibrated])
        self.residual = origin.residual
        trial.scheme.projection.release()

    def _local_solution(self) -> Riccati | None:
        try:
            return stabilising_solution(self.problem.nominal)
        except SynthesisError as error:
            if self.options.initial_law is None:
                raise SynthesisError(
                    f"{error}. If only nonlinear terms can do the job, give an initial_law"
                ) from None
            warn(
                f"{error}. Going on from initial_law: the loop will settle slower than "
                "exponentially, and its predicted cost may mean nothing"
            )
            return None

    def _neighbours(self, stencils: Stencils) -> list[Condition]:
        """Return the problem at generic nearby parameters, where accidents of structure vanish."""
        steps = np.array([stencils.steps[name] for name in self.problem.parameters.varied])
        generic = steps * np.sqrt(np.arange(2, len(steps) + 2) % 7 + 1.3)
        for size in (15, 0.5) if len(steps) else ():
            try:
                found = [stencils.moved(self.problem.nominal, s * size * generic) for s in (1, -1)]
                if all(np.isfinite(condition.local.Z).all() for condition in found):
                    return found
            except (ValueError, ArithmeticError):
                continue
        return []

    def _search(self, testbed: Testbed, tick: Tick) -> tuple[Trial, Trial | None]:
        """Return the nominal law, and LQR for comparison."""
        options, problem, flips = self.options, self.problem, self.features.flips
        n = len(problem.scale)
        if options.galerkin:  # only on a symmetric box do the other terms vanish by themselves
            flips = flips[~flips[:, np.abs(problem.box.sum(axis=0)) > 1e-6].any(axis=1)]
        ladder, free = Ladder(n, flips, options.galerkin), Ladder(n, self.features.flips, False)
        basis = self._requested_basis(ladder)
        search = Search(testbed, free.complete(2) if self.local else None, tick)
        lqr = search.lqr() if self.local else None
        start = testbed.given(options.initial_law) if options.initial_law else lqr
        assert start
        if start is not lqr:
            search.require_admissible(start, everywhere=options.galerkin or not lqr)
        if options.galerkin:
            if start.failures:
                start = best([start, *search.climb(free.rungs(), start)])
                search.require_admissible(start, everywhere=True)
            if basis:
                return search.galerkin(basis, start), lqr
            trials = []
            for rung in [ladder.complete(2), *([] if self.features.linear_quadratic else ladder.rungs(11))]:
                try:
                    trials.append(search.galerkin(rung, start))
                except SynthesisError as error:
                    failure = error
            if not trials:
                raise failure
            return best(trials), lqr
        if basis:
            lower = search.climb(ladder.rungs(options.degree), start) if options.degree else []
            return search.finish(search.grow(basis, best([start, *lower]))), lqr
        if lqr and self.features.linear_quadratic and problem.limits is None:
            return lqr, lqr
        trials = [*([lqr] if lqr else []), *search.climb(ladder.rungs(), start)]
        if problem.limits is not None and K["sat"]:
            trials += search.climb(ladder.rungs(), best(trials), saturated=True)
        return search.finish(trials), lqr

    def _requested_basis(self, ladder: Ladder) -> Functions | None:
        degree, given = self.options.degree, self.options.basis
        if given is None:
            return ladder.complete(degree) if degree else None
        if isinstance(given, Basis):
            basis = GivenFunctions(given.values, given.gradients, self.problem.scale)
            ladder.require_room(basis.size, 6)
            return basis
        ladder.require_room(len(given), int(given.sum(axis=1).max()))
        return Monomials(given)

    def _check(self, law: Feedback, testbed: Testbed, trial: Trial, lqr: Trial | None) -> int:
        """Run the nominal law on the plant itself; return how many test states fail."""
        nominal, starts = self.problem.nominal, testbed.starts
        loop = Loop(law, nominal.params)
        runs = loop.run(nominal, starts)
        visited = runs.states[::3, :-1, runs.settled].transpose(1, 0, 2).reshape(len(starts), -1)
        z = np.hstack([starts, visited])
        with np.errstate(all="ignore"):
            actual, modelled = loop.rate(nominal, z)[:-1], testbed.rate(trial.policy, z)[:-1]
            departure = np.nan_to_num(np.abs(actual - modelled).max(axis=0))
        if departure.max() > 1e-3 * np.median(np.abs(modelled[:, : starts.shape[1]]).max(axis=0)):
            x = nominal.x + self.problem.scale * z[:, departure.argmax()]
            warn(
                f"the law asks for {assignments(self.problem.plant.inputs, law(x))} at "
                f"{assignments(self.problem.states, x)}, which the plant clips or does not answer "
                "linearly; give its limits as input_limits, or shrink the domain"
            )
        if not runs.settled.any():
            raise SynthesisError(
                "no law was found that brings any test state of the domain home; shrink the "
                "domain, widen any input limits, or leave basis and projection at their defaults"
            )
        self._warn_unsettled(runs.settled, "the law")
        if lqr and not self.options.galerkin and trial.excess(lqr) > 1e-3 and not lqr.failures:
            warn(
                f"this basis gives a law that costs {trial.excess(lqr):.1%} more than LQR; "
                "leave degree and basis out to have them chosen"
            )
        return int((~runs.settled).sum())

    def _warn_unsettled(self, settled: Array, what: str) -> None:
        if settled.all():
            return
        problem, failing = self.problem, self._starts[:, ~settled]
        nearest = np.abs(failing).max(axis=0).argmin()
        x = problem.nominal.x[:, None] + problem.scale[:, None] * failing
        ranges = zip(problem.states, x.min(axis=1), x.max(axis=1), strict=True)
        warn(
            f"{what} does not bring part of the domain home: {failing.shape[1]} of {len(settled)} "
            "test states do not settle, with "
            + ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in ranges)
            + f". The nearest is {assignments(problem.states, x[:, nearest])}, "
            f"{np.abs(failing[:, nearest]).max():.0%} of the way to the edge. Shrink the domain, "
            "or see law.verify() for the states"
        )

    def solve(self, condition: Condition) -> Solution:
        origin, parameters = self.origin, self.problem.parameters
        scheme, offset = origin.scheme, parameters.offset(condition.params)
        features = detect([condition])
        if not features.implies(self.features):
            warn(
                f"the basis leaves out terms that the problem needs at {condition.description}, "
                "where it is less symmetric or less linear; make a new design, or name the "
                "parameter in vary"
            )
        if self.features.constant_gain and not features.constant_gain:
            scheme = replace(scheme, constant_gain=False)
        local = None
        if self.local:
            local = LocalSolution(condition, stabilising_solution(condition), origin.stencils)
        weights = origin.parts[0]
        guesses = [
            NonlinearSolution(scheme, condition, guess, local, origin.stencils)
            for guess in (weights, weights + self.slope(offset)[0])
        ]
        try:
            with np.errstate(all="ignore"):
                return min(guesses, key=lambda guess: guess.residual).corrected(1e-9)
        except SynthesisError as error:
            if parameters.fixed_changes(condition.params):
                raise SynthesisError(
                    f"{error} at {condition.description}; make a new design for these parameters"
                ) from None
        return track(origin, offset, no_tick).corrected(1e-9)

    def review(self, feedback: Feedback, what: str) -> None:
        condition = feedback.condition
        settled = Loop(feedback, condition.params).run(condition, self._starts).settled
        self.origin.scheme.projection.release()
        if not settled.any():
            raise SynthesisError(
                f"{what} brings no test state home at {condition.description}; take more steps "
                "if it is a homotopy, or make a new design for these parameters"
            )
        if (~settled).sum() > self.failures:
            self._warn_unsettled(settled, f"at {condition.description}, {what}")

    def test_points(self) -> Array:
        return self._starts

    def input_error(self, feedback: Feedback, reference: Feedback) -> float:
        z = self.problem.in_box(cube_cover(len(self.problem.scale)))
        x = reference.condition.x[:, None] + self.problem.scale[:, None] * z
        return self.origin.largest(feedback(x) - reference(x))
