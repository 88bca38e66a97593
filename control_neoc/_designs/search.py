"""The least-squares search: up a ladder of bases, keeping the best law by simulated cost."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._errors import SynthesisError
from .._numerics.basis import Functions
from .._numerics.least_squares import LeastSquares
from .._numerics.monomials import Monomials
from .._numerics.projection import Fit
from .._numerics.sampling import quadratic_form
from .._types import Array, Tick
from .sampler import Sampler, Samples
from .scheme import Scheme
from .trials import Testbed, Trial, best

_ENOUGH = 2e-5  # relative cost that a larger basis is still expected to save
_SMALL_RESIDUAL = 1e-4
_CHEAP_TERMS = 150  # up to here, both weightings are always tried


def lqr_trial(testbed: Testbed, basis: Monomials) -> Trial:
    """Return LQR as a scheme on `basis` with nothing left to fit."""
    measure = quadratic_form(testbed.metric, testbed.starts) ** -2.0
    scheme = Scheme(LeastSquares(basis, np.zeros(0, int), testbed.starts, measure), True)
    fit = Fit(scheme.pin(np.zeros(basis.size), testbed.S))
    return testbed.trial(scheme, fit, None, converged=True)


class Search:
    """Improves on `guide`. Bases that hold all of `quadratic` have those terms pinned."""

    def __init__(
        self, testbed: Testbed, quadratic: Monomials | None, guide: Trial, tick: Tick
    ) -> None:
        self.testbed, self.quadratic, self.tick = testbed, quadratic, tick
        self.guide = self._latest = guide
        self._sampler, self._robust = Sampler(testbed), False

    def climb(self, rungs: Iterable[Functions], saturated: bool = False) -> list[Trial]:
        """Fit ever larger bases until that stops paying."""
        trials: list[Trial] = []
        gain, setbacks = 0.0, 0
        for count, basis in enumerate(rungs):
            self.tick(count / (count + 2), f"degree {basis.degree}")
            previous, previous_gain = self.guide, gain
            try:
                trials += self.fit(basis, saturated)
            except SynthesisError:
                continue
            gain = float(np.abs(trials[-1].differences(previous)).mean())
            cheap = basis.size <= _CHEAP_TERMS
            expected = gain * np.clip(2 * gain / (previous_gain or 1), 0.5 if cheap else 0.1, 1)
            setbacks = setbacks + 1 if self.guide is previous else 0
            # Cost hardly sees errors at the corners, so while it is cheap the residual counts too.
            refinable = basis.size <= _CHEAP_TERMS / 2 and self.testbed.problem.limits is None
            rough = refinable and trials[-1].fit.history[-1].residual > _SMALL_RESIDUAL
            enough = count and expected < _ENOUGH and not (rough or self.guide.failures)
            if enough or (setbacks >= 3 and (saturated or not cheap)):
                break
        return trials

    def fit(self, basis: Functions, saturated: bool = False) -> list[Trial]:
        """Fit one basis, and again while that promises to bring more of the box home."""
        trials: list[Trial] = []
        while len(trials) < 5:
            previous = self.guide
            trial = self._latest = self._attempt(basis, saturated)
            self.guide = best([previous, trial])
            self._sampler.note_trouble(trial, self.guide)
            trials.append(trial)
            growing = 0 < trial.failures < 0.9 * previous.failures
            nearly = trial.failures > previous.failures and trial.excess(previous) < -1e-3
            if not (growing or (nearly and len(trials) == 1)):
                break
        return trials

    def _attempt(self, basis: Functions, saturated: bool) -> Trial:
        """Fit with the weighting that won last time, and with the other if that may pay."""
        testbed, guide = self.testbed, self.guide
        samples = self._sampler.draw(basis, guide, self._latest)
        projection = LeastSquares(basis, self._free(basis), samples.points, samples.measure)
        scheme, weights = Scheme(projection, testbed.constant_gain, saturated), np.zeros(basis.size)
        if scheme.pinned:
            weights = scheme.pin(weights, testbed.S)
        if not len(projection.free):
            return testbed.trial(scheme, Fit(weights), guide, converged=True)
        trials: dict[bool, Trial] = {}
        with np.errstate(all="ignore"):
            # The guide's own cost is a start on the stabilising branch of the equation.
            loop = testbed.under(guide.policy, samples.points).silenced()
            weights, data = projection.newton_step(loop, weights), scheme.data(testbed.condition)
            for robust in (self._robust, not self._robust):
                variant = projection.sharing_table()
                fit = variant.approach(data, weights, samples.damping if robust else None)
                variant.release()
                trial = self._tested(replace(scheme, projection=variant), fit, samples)
                trials[robust] = trial
                practised = guide.fit.history and basis.size > _CHEAP_TERMS
                if practised and len(trials) == 1 and trial.matches(guide) and not trial.failures:
                    return trial
        self._robust = not trials[False].matches(trials[True])
        return trials[self._robust]

    def _tested(self, scheme: Scheme, fit: Fit, samples: Samples) -> Trial:
        """Trust the polynomial wherever the runs went or, if that does harm, where most did."""
        fit.history[:0] = self.guide.fit.history
        trials: list[Trial] = []
        for reach in samples.reaches if isinstance(scheme.projection.basis, Monomials) else [None]:
            reaching = replace(scheme, reach=reach)
            trials.insert(0, self.testbed.trial(reaching, fit, self.guide, converged=False))
            if not (trials[0].cost > 1.02 * self.guide.cost).any():
                break
        return best(trials)

    def _free(self, basis: Functions) -> Array:
        if self.quadratic and isinstance(basis, Monomials) and basis.contains(self.quadratic):
            return np.flatnonzero(basis.exponents.sum(axis=1) > 2)
        return np.arange(basis.size)

    def finish(self, trials: list[Trial], lqr: Trial | None = None) -> Trial:
        """Return the best trial that is still the best once converged, and no worse than `lqr`."""
        self.tick(0.85, "converging")
        trials, cause = [lqr, *trials] if lqr else list(trials), "no basis could be fitted"
        while trials:
            trial = best([t for t in trials if not lqr or _no_worse(t, lqr)])
            if trial.converged:
                return trial
            position = [other is trial for other in trials].index(True)
            try:
                trials[position] = self._converged(trial)
            except SynthesisError as error:
                cause = str(error)
                del trials[position]
        raise SynthesisError(f"{cause}; try another degree or basis, or a smaller domain")

    def _converged(self, trial: Trial) -> Trial:
        scheme = trial.scheme
        assert scheme
        with np.errstate(all="ignore"):
            data = scheme.data(self.testbed.condition)
            fit = scheme.projection.solve(data, trial.fit.weights, 1e-9)
        fit.history[:0] = trial.fit.history
        return self.testbed.trial(scheme, fit, trial, converged=True)


def _no_worse(trial: Trial, lqr: Trial) -> bool:
    if trial.failures != lqr.failures:
        return trial.failures < lqr.failures
    return trial.matches(lqr)
