"""The least-squares search: through ever larger bases, keeping the best law by simulated cost."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.sampling import quadratic_form
from ..._types import Array, Tick
from .affine import InputGain
from .candidates import Candidate, CandidateTester, best
from .equation.basis import Functions
from .equation.least_squares import LeastSquares
from .equation.monomials import Monomials
from .equation.projection import Fit
from .sampler import Collocation, Sampler
from .scheme import Scheme

_ENOUGH = 4e-5  # relative cost that a larger basis is still expected to save
_SMALL_RESIDUAL = 1e-4  # relative; below it the corners are as good as the cost can show
_FINE_RESIDUAL = 5e-4  # the cost that is left to gain is about twice its square
_FAR_RESIDUAL = 5e-3  # above it, the next degree is unlikely to be the last
_CHEAP_TERMS = 150  # up to here, a basis is tried on less promise
_MOST_SETBACKS = 3  # bases in a row that fail to improve; one or two may be bad luck in the samples
_MOST_REFITS = 5  # of one basis, each on the runs of the last
_GROWTH = 0.9  # refit while the failures fall below this share of what they were
_HARM = 1.02  # a run this much costlier makes a tighter trusted region worth a try
_SERIOUS = 1.5  # and one this much costlier leaves a poor start for the next fit
_UNMOVED = 4e-3  # a fit that converges by a smaller relative change is not simulated again
_PRECISION = 1e-9  # of the final fit; its derivatives are only as good


def lqr_candidate(tester: CandidateTester, basis: Monomials) -> Candidate:
    """Return LQR as a scheme on `basis` with nothing left to fit."""
    measure = quadratic_form(tester.metric, tester.starts) ** -2.0
    scheme = Scheme(
        LeastSquares(basis, np.zeros(0, int), tester.starts, measure),
        InputGain(tester.gain.steps, True),
    )
    fit = Fit(scheme.pin(np.zeros(basis.size), tester.S))
    return tester.candidate(scheme, fit, None, converged=True)


class Search:
    """Improves on `incumbent`. Bases that hold all of `quadratic` have those terms pinned."""

    def __init__(
        self, tester: CandidateTester, quadratic: Monomials | None, incumbent: Candidate, tick: Tick
    ) -> None:
        self.tester, self.quadratic, self.tick = tester, quadratic, tick
        self.incumbent = self._latest = incumbent
        self.stop = "nothing to fit"  # why `raise_degree` last stopped
        self.refusals: list[str] = []  # the bases that could not be fitted, and why
        self._sampler, self._robust = Sampler(tester), False

    def raise_degree(
        self, bases: Iterable[Functions], limit: str, saturated: bool = False
    ) -> list[Candidate]:
        """Fit ever larger bases until that stops paying. `limit` says why there are no more."""
        candidates: list[Candidate] = []
        gain, setbacks, cheap, harmed, waiting = 0.0, 0, True, False, list(bases)
        for count in range(len(waiting)):
            if not waiting:
                break
            # While each fit improves on the last and harms no run, every other small one will do.
            far = gain > 10 * _ENOUGH and candidates[-1].fit.history[-1].residual > _FAR_RESIDUAL
            smooth = far and cheap and not (setbacks or self.incumbent.failures or harmed)
            if smooth and len(waiting) > 1:
                del waiting[0]
            basis = waiting.pop(0)
            self.tick(count / (count + 2), f"degree {basis.degree}")
            previous, previous_gain = self.incumbent, gain
            try:
                candidates += self.fit(basis, saturated)
            except SynthesisError as error:
                self.refusals.append(f"degree {basis.degree}: {error}")
                continue
            gain = float(np.abs(candidates[-1].differences(previous)).mean())
            cheap = basis.size <= _CHEAP_TERMS
            harmed = bool((candidates[-1].cost > _SERIOUS * previous.cost).any())
            expected = gain * np.clip(2 * gain / (previous_gain or 1), 0.5 if cheap else 0.1, 1)
            setbacks = setbacks + 1 if self.incumbent is previous else 0
            # Cost hardly sees errors at the corners, so while it is cheap the residual counts too.
            refinable = basis.size <= _CHEAP_TERMS / 2 and self.tester.point.limits.inputs is None
            rough = refinable and candidates[-1].fit.history[-1].residual > _SMALL_RESIDUAL
            exact = candidates[-1].fit.history[-1].residual < _FINE_RESIDUAL and not setbacks
            enough = (
                count and (expected < _ENOUGH or exact) and not (rough or self.incumbent.failures)
            )
            if enough or setbacks >= (2 if saturated else np.inf if cheap else _MOST_SETBACKS):
                why = "the cost stopped falling" if enough else "larger bases did no better"
                self.stop = f"degree {basis.degree}: {why}"
                return candidates
        self.stop = limit
        return candidates

    def fit(self, basis: Functions, saturated: bool = False) -> list[Candidate]:
        """Fit one basis, and again while that promises to bring more of the box home."""
        candidates: list[Candidate] = []
        while len(candidates) < _MOST_REFITS:
            previous = self.incumbent
            candidate = self._latest = self._attempt(basis, saturated)
            self.incumbent = best([previous, candidate])
            self._sampler.note_regressions(candidate, self.incumbent)
            candidates.append(candidate)
            if not 0 < candidate.failures < _GROWTH * previous.failures:
                break
        return candidates

    def _attempt(self, basis: Functions, saturated: bool) -> Candidate:
        """Fit with the weighting that won last time, and with the other if that may pay."""
        tester, incumbent = self.tester, self.incumbent
        samples = self._sampler.draw(basis, incumbent, self._latest)
        projection = LeastSquares(basis, self._free(basis), samples.points, samples.measure)
        scheme = Scheme(projection, tester.gain, saturated)
        weights = np.zeros(basis.size)
        if scheme.pinned:
            weights = scheme.pin(weights, tester.S)
        if not len(projection.free):
            return tester.candidate(scheme, Fit(weights), incumbent, converged=True)
        candidates: dict[bool, Candidate] = {}
        with np.errstate(all="ignore"):
            # The incumbent's own cost is a start on the stabilising branch of the equation.
            loop = tester.under(incumbent.policy, samples.points).silenced()
            weights, data = projection.newton_step(loop, weights), scheme.data(tester.point)
            for robust in (self._robust, not self._robust):
                variant = projection.sharing_table()
                fit = variant.approach(data, weights, samples.damping if robust else None)
                variant.release()
                candidate = self._tested(replace(scheme, projection=variant), fit, samples)
                candidates[robust] = candidate
                good = candidate.matches(incumbent) and not candidate.failures
                if (
                    good
                    and len(candidates) == 1
                    and (incumbent.fit.history or not incumbent.failures)
                ):
                    return candidate
        self._robust = not candidates[False].matches(candidates[True])
        return candidates[self._robust]

    def _tested(self, scheme: Scheme, fit: Fit, samples: Collocation) -> Candidate:
        """Trust the polynomial wherever the runs went or, if that does harm, where most did."""
        fit.history[:0] = self.incumbent.fit.history
        candidates: list[Candidate] = []
        for reach in samples.reaches if isinstance(scheme.projection.basis, Monomials) else [None]:
            reaching = replace(scheme, reach=reach)
            candidates.insert(
                0, self.tester.candidate(reaching, fit, self.incumbent, converged=False)
            )
            if not (candidates[0].cost > _HARM * self.incumbent.cost).any():
                break
        return best(candidates)

    def _free(self, basis: Functions) -> Array:
        if self.quadratic and isinstance(basis, Monomials) and basis.contains(self.quadratic):
            return np.flatnonzero(basis.exponents.sum(axis=1) > 2)
        return np.arange(basis.size)

    def finish(self, candidates: list[Candidate], lqr: Candidate | None = None) -> Candidate:
        """Return the candidate that is still the best once converged, and no worse than `lqr`."""
        self.tick(0.85, "converging")
        candidates = [lqr, *candidates] if lqr else list(candidates)
        cause = "no basis could be fitted"
        while candidates:
            candidate = best([t for t in candidates if not lqr or _no_worse(t, lqr)])
            if candidate.converged:
                return candidate
            position = [other is candidate for other in candidates].index(True)
            try:
                candidates[position] = self._converged(candidate)
            except SynthesisError as error:
                cause = str(error)
                self.refusals.append(f"degree {candidate.fit.history[-1].degree}: {error}")
                del candidates[position]
        raise SynthesisError(f"{cause}; try another degree or basis, or a smaller domain")

    def _converged(self, candidate: Candidate) -> Candidate:
        scheme = candidate.scheme
        assert scheme
        with np.errstate(all="ignore"):
            data = scheme.data(self.tester.point)
            fit = scheme.projection.solve(data, candidate.fit.weights, _PRECISION)
        moved = sum(step.change for step in fit.history)
        fit.history[:0] = candidate.fit.history
        known = candidate.cost if moved < _UNMOVED else None
        return self.tester.candidate(scheme, fit, candidate, converged=True, cost=known)


def _no_worse(candidate: Candidate, lqr: Candidate) -> bool:
    if candidate.failures != lqr.failures:
        return candidate.failures < lqr.failures
    return candidate.matches(lqr)
