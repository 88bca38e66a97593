"""The search for the nominal law: up a ladder of bases, keeping the best by simulated cost."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._errors import SynthesisError, assignments
from .._numerics.basis import Functions
from .._numerics.monomials import Monomials
from .._numerics.projection import Fit, Galerkin, LeastSquares
from .._numerics.sampling import along_runs, gauss_rule, quadratic_form
from .._types import Array, Tick
from .ladder import gauss_order, samples_for
from .scheme import Scheme
from .trials import Testbed, Trial

K = dict(per=4, box=0.05, outer=8, stop=2e-5, tol=1e-4, rounds=3, verbose=0, failbox=0, mindeg=6, sat=1)


class Search:
    """`quadratic` holds the quadratic monomials that symmetry allows, if they can be pinned."""

    def __init__(self, testbed: Testbed, quadratic: Monomials | None, tick: Tick) -> None:
        self.testbed, self.quadratic, self.tick = testbed, quadratic, tick
        self.condition, self._seed = testbed.condition, 0

    def lqr(self) -> Trial:
        assert self.quadratic
        starts = self.testbed.starts
        measure = quadratic_form(self.testbed.metric, starts) ** -2.0
        scheme = Scheme(LeastSquares(self.quadratic, np.zeros(0, int), starts, measure), True)
        weights = self.quadratic.quadratic_weights(self.testbed.S)
        return replace(self.testbed.trial(scheme, weights, []), converged=True)

    def require_admissible(self, start: Trial, everywhere: bool) -> None:
        """Refuse a start that fails near the trim, or, if asked, anywhere in the box."""
        testbed = self.testbed
        states, failed = testbed.starts, np.isinf(start.cost)
        if failed.any() and not everywhere:
            states = 0.03 * states
            failed = ~testbed.run(start.policy, states, 1e-4).settled
        if failed.any():
            x = self.condition.x + testbed.problem.scale * states[:, failed.argmax()]
            raise SynthesisError(
                "the initial law is not admissible: it does not bring the state home from "
                f"{assignments(testbed.problem.states, x)}. Give an initial_law that stabilises "
                "the whole domain, or shrink the domain"
            )

    def galerkin(self, basis: Functions, start: Trial) -> Trial:
        """Run the paper's policy iteration."""
        testbed, n = self.testbed, len(self.condition.x)
        nodes, measure = gauss_rule(n, gauss_order(n, basis.degree or 6))
        projection = Galerkin(basis, np.arange(basis.size), testbed.problem.in_box(nodes), measure)
        scheme, points = Scheme(projection, testbed.constant_gain), projection.points
        testbed.problem.require_defined(points)
        remedy = 'Use projection="least-squares", a smaller domain or another basis'
        try:
            with np.errstate(all="ignore"):
                first = projection.newton_step(testbed.under(start.policy, points), np.zeros(basis.size))
                fit = projection.solve(scheme.data(self.condition), first, 1e-10)
        except SynthesisError as error:
            raise SynthesisError(f"{error}. {remedy}") from None
        values = basis.value(fit.weights, points)
        if values.min() < -0.02 * values.max():
            raise SynthesisError(
                "policy iteration converged to a value function that is negative in the domain, "
                f"so its law does not stabilise. {remedy}"
            )
        return replace(testbed.trial(scheme, fit.weights, fit.history), converged=True)

    def _samples(self, guide: Trial, count: int) -> tuple[Array, Array]:
        """Return weighted points on runs under `guide`; starts that fail are drawn inwards."""
        testbed, self._seed = self.testbed, self._seed + 1
        count //= K["per"] + 1
        starts = testbed.points(count, self._seed, count // K["outer"])
        runs = testbed.run(guide.policy, starts, K["tol"])
        for _ in range(12):
            if runs.settled.mean() >= 0.6:
                break
            runs = testbed.run(guide.policy, runs.starts * np.where(runs.settled, 1, 0.6), K["tol"])
        if not (runs.settled & (runs.times[-1] > 0)).any():
            raise SynthesisError("no run settles, so there is nowhere to sample")
        points, weights = along_runs(runs, testbed.metric, K["per"])
        starts = runs.starts[:, runs.settled | bool(K["failbox"])]
        points = np.hstack([points, starts])
        weights = np.concatenate([weights, np.full(starts.shape[1], K["box"] / starts.shape[1])])
        return points, weights / quadratic_form(testbed.metric, points) ** 2

    def least_squares(self, basis: Functions, guide: Trial, saturated: bool = False) -> Trial:
        """Fit `basis` where `guide` takes the plant, starting from `guide`."""
        testbed, free = self.testbed, np.arange(basis.size)
        if self.quadratic and isinstance(basis, Monomials):
            if set(map(bytes, self.quadratic.exponents)) <= set(map(bytes, basis.exponents)):
                free = np.flatnonzero(basis.exponents.sum(axis=1) > 2)
        projection = LeastSquares(basis, free, *self._samples(guide, samples_for(basis.size)))
        scheme, weights = Scheme(projection, testbed.constant_gain, saturated), np.zeros(basis.size)
        known = guide.scheme.projection.basis if guide.scheme else None
        embeds = scheme.pinned and isinstance(basis, Monomials) and isinstance(known, Monomials)
        if embeds:
            weights = basis.embed(known, guide.weights)
        elif scheme.pinned:
            weights = scheme.pin(weights, testbed.S, np.ones(len(testbed.S)))
        fit = Fit(weights)
        with np.errstate(all="ignore"):
            if len(free):
                if not embeds:
                    loop = testbed.under(guide.policy, projection.points).silenced()
                    weights = projection.newton_step(loop, weights)
                fit = projection.approach(scheme.data(self.condition), weights, K["rounds"])
        projection.release()
        trial = testbed.trial(scheme, fit.weights, guide.history + fit.history)
        if K["verbose"]:
            import time
            print(f"   deg {basis.degree} N={basis.size} sat={saturated} fail {trial.failures} vs guide {trial.excess(guide):.2e} res {[f'{h.residual:.1e}' for h in fit.history]} t={time.perf_counter()%1000:.2f}")
        return replace(trial, converged=not len(free))

    def grow(self, basis: Functions, guide: Trial, saturated: bool = False) -> list[Trial]:
        """Fit one basis, and again for as long as that brings more of the box home."""
        trials = [self.least_squares(basis, guide, saturated)]
        while 0 < trials[-1].failures < 0.9 * guide.failures and len(trials) < 5:
            guide = trials[-1]
            trials.append(self.least_squares(basis, guide, saturated))
        return trials

    def climb(self, rungs: Iterable[Functions], guide: Trial, saturated: bool = False) -> list[Trial]:
        """Fit ever larger bases until that stops paying."""
        trials: list[Trial] = []
        setbacks = 0
        for count, basis in enumerate(rungs):
            self.tick(count / (count + 2), f"degree {basis.degree}")
            try:
                trials += self.grow(basis, guide, saturated)
            except SynthesisError:
                continue
            previous, guide = guide, best([guide, *trials])
            setbacks = setbacks + 1 if guide is previous else 0
            level = abs(trials[-1].excess(previous)) < K["stop"]
            settled = not (previous.failures or trials[-1].failures)
            if (count and level and settled) or (setbacks >= 3 and not guide.failures):
                break
        return trials

    def finish(self, trials: list[Trial]) -> Trial:
        """Return the best trial that is still the best once converged."""
        self.tick(0.85, "converging")
        trials, cause = list(trials), "no basis could be fitted"
        while trials:
            trial = best(trials)
            if trial.converged:
                return trial
            assert trial.scheme
            position, projection = [t is trial for t in trials].index(True), trial.scheme.projection
            try:
                with np.errstate(all="ignore"):
                    fit = projection.solve(trial.scheme.data(self.condition), trial.weights, 1e-9)
            except SynthesisError as error:
                cause = str(error)
                del trials[position]
                continue
            final = self.testbed.trial(trial.scheme, fit.weights, trial.history + fit.history)
            if K["verbose"]:
                import time
                print(f"   finish deg {projection.basis.degree} fail {final.failures} {final.excess(trial):.2e} {[f'{h.change:.0e}' for h in fit.history]} t={time.perf_counter()%1000:.2f}")
            trials[position] = replace(final, converged=True, solver=fit.solver)
        raise SynthesisError(f"{cause}; try another degree or basis, or a smaller domain")


def best(trials: list[Trial]) -> Trial:
    """Return the best trial; of equals the last, whose larger basis suits changes better."""
    result = trials[0]
    for trial in trials[1:]:
        if trial.matches(result):
            result = trial
    return result
