"""The weights at other parameters, from the neighbouring extremals.

The basis is frozen. The nominal extremals are solved again at the new parameters, warm, and the
weights move as a linear least-squares fit to them does.
"""

import math
from functools import cached_property, partial

import numpy as np

from .._checks.direct import ROUGH, Extremals
from .._checks.routes import Rivals, RouteSearch, has_routes
from .._checks.verdicts import Verdict
from .._errors import SynthesisError
from .._lqr.lqr_solution import stabilising_solution
from .._lqr.refinement import Start
from .._numerics.ilqr import Effort
from .._numerics.riccati import Riccati
from .._problem.condition import Condition
from .._problem.transcription import Transcription
from .._tuning.solution import Unknowns, column, combined
from .._types import Array
from .network_feedback import NetworkFeedback
from .plans import ROUTE_EFFORT
from .rounds import Learned, reaches
from .samples import Samples, samples_of

_CHANGE, _MOST = 0.06, 0.08  # a slope is taken over this share of the problem, or of a parameter
_STRIDE = 3  # reaches from one solution to the next, on the way to distant parameters
_EFFORT = Effort(2e-5, 8, 0.03)
_MOST_NUMBERS = 7000  # states times runs; more runs of a large plant add time and little else
_MOST_RUNS = 400
_SMOOTH, _RIDGE = 1e-3, 1e-7  # relative ridges; the learned functions are far from independent
_SCATTER, _ANCHOR = 0.2, 0.03  # how far beside the extremals the law is held, and how firmly
_PASSES = 10  # of reweighting


class Neighbours:
    """Everything that is held fixed when the parameters change."""

    def __init__(self, start: Start, learned: Learned, clipped: bool) -> None:
        assert start.local
        self.problem, self.basis, self.clipped = start.problem, learned.basis, clipped
        self.slopes, self._unknowns, self._plan = learned.slopes, learned.unknowns, learned.plan
        count, n = learned.extremals.starts.shape[::-1]
        self._extremals = learned.extremals.take(
            np.unique(
                np.linspace(0, count - 1, min(max(_MOST_NUMBERS // n, 24), _MOST_RUNS)).astype(int)
            )
        )
        self._riccati, self.reaches = start.local.riccati, reaches(start, _CHANGE, _MOST)
        self.jumps = has_routes(self.problem, start.test_points)
        self._solved: dict[bytes, Unknowns] = {}
        self._waypoint: tuple[bytes, int, Extremals] = b"", 0, self._extremals

    def learned_change(self, offset: Array) -> Unknowns:
        """Return the change of the unknowns by the slopes that were learned, if any were."""
        change = combined(self._unknowns, self._unknowns, -1)
        for slope, move in zip(self.slopes, offset, strict=False):
            change = combined(change, slope, move)
        return change

    def weights(self, condition: Condition, riccati: Riccati, biased: bool = False) -> Unknowns:
        """Return the solution at `condition`, which depends on nothing else that was asked.

        If `biased`, it is off by a constant, which saves a solve where only differences count.
        """
        parameters = self.problem.parameters
        offset, known = parameters.offset(condition.params), self._solved
        if parameters.fixed_changes(condition.params):
            known = {}
        elif not offset.any():
            return self._unknowns
        if (key := self._key(offset)) not in known:
            known[key] = (self._rerouted if self.jumps else self._refit)(condition, riccati, offset)
        return known[key] if self.jumps or biased else combined(known[key], self._bias, -1)

    def _key(self, offset: Array) -> bytes:
        return (np.round(offset / self.reaches, 8) + 0).tobytes()

    @cached_property
    def _bias(self) -> Unknowns:
        """How a fit to these few extremals differs from the nominal law, which had more."""
        return combined(
            self._refit(self.problem.nominal, self._riccati, 0 * self.reaches), self._unknowns, -1
        )

    def _refit(self, condition: Condition, riccati: Riccati, offset: Array) -> Unknowns:
        extremals = self._moved(self._approach(offset), condition, riccati, _EFFORT)
        return self._fitted(
            extremals, riccati, combined(self._unknowns, self.learned_change(offset), 1)
        )

    def _rerouted(self, condition: Condition, riccati: Riccati, offset: Array) -> Unknowns:
        """Refit to the routes that are now best, for as long as that gives a better law."""
        known, rivals = self._extremals, Rivals(pushed=1, fresh=0)
        fit = combined(self._unknowns, self.learned_change(offset), 1)._replace(
            K=riccati.K, S=riccati.S
        )
        best = np.inf, fit
        for attempt in range(3):
            law = NetworkFeedback(condition, partial(column, [fit]), self.basis, self.clipped)
            cost = Verdict(law, condition, known.starts).cost
            if (score := np.log(np.minimum(cost / known.paths.cost, 100)).mean()) >= best[0]:
                break
            best = score, fit
            if attempt < 2:
                search = RouteSearch(law, condition, known.starts, riccati.S, known.stages.penalty)
                fit = self._fitted(
                    search.best(rivals, ROUTE_EFFORT, 1.6 * known.duration), riccati, fit
                )
        return best[1]

    def _approach(self, offset: Array) -> Extremals:
        """Return the extremals at the last waypoint before `offset`."""
        distance = np.abs(offset / self.reaches).max(initial=0) / _STRIDE
        count, parameters = math.ceil(distance - 0.2) - 1, self.problem.parameters
        if count < 1:
            return self._extremals
        ray, done, extremals = self._waypoint
        if ray != self._key(offset / distance) or done > count:
            done, extremals = 0, self._extremals
        for k in range(done + 1, count + 1):
            waypoint = self.problem.at(parameters.moved(parameters.nominal, k * offset / distance))
            extremals = self._moved(extremals, waypoint, stabilising_solution(waypoint), ROUGH)
        self._waypoint = self._key(offset / distance), count, extremals
        return extremals

    def _moved(
        self, extremals: Extremals, condition: Condition, riccati: Riccati, effort: Effort
    ) -> Extremals:
        mesh, before = extremals.stages.mesh, extremals.stages.condition.timebase.period
        if before:
            mesh = mesh._replace(times=mesh.times * (condition.timebase.period / before))
        moved = extremals.moved(
            Transcription(condition, mesh, riccati.S, extremals.stages.penalty), effort
        )
        if moved.arrived.mean() < 0.5:
            raise SynthesisError(
                f"most optimal runs cannot be followed to {condition.description}; make a new "
                "design for these parameters, or a schedule()"
            )
        return moved

    def _fitted(self, extremals: Extremals, riccati: Riccati, prior: Unknowns) -> Unknowns:
        """Return the weights near `prior` that fit these extremals best."""
        problem, prior = self.problem, prior._replace(K=riccati.K, S=riccati.S)
        samples = self._samples(extremals, prior, riccati)
        if not len(samples.z):
            return prior
        (plain, curved), outlier = self._features(samples.z * problem.units), self._plan.outlier
        value_anchor, *law_anchors = self._anchors
        errors = curved @ prior.law.T / problem.input_scale - samples.remainder
        columns = zip(law_anchors, errors.T, samples.weight.T, samples.side.T, strict=True)
        law = np.array([_correction(curved, *each, outlier) for each in columns])
        errors = plain @ prior.value - samples.log_ratio
        value = _correction(plain, value_anchor, errors, _shares(samples), 0 * errors, outlier)
        return prior._replace(
            value=prior.value + value, law=prior.law + law * problem.input_scale[:, None]
        )

    @cached_property
    def _anchors(self) -> list[Array]:
        """The Gram matrices at points beside the nominal extremals: the value's, then each input's.

        All fits share them, since points drawn anew would scatter the fits.
        """
        samples = self._samples(self._extremals, self._unknowns, self._riccati)
        shares = _shares(samples)
        first, second = np.random.default_rng(0).choice(samples.z, (2, len(shares)), p=shares)
        plain, curved = self._features(
            (samples.z + _SCATTER * (first - second)) * self.problem.units
        )
        parts = (plain, shares), *((curved, weight) for weight in samples.weight.T)
        return [
            basis.T * np.minimum(weight, np.quantile(weight, 0.8)) @ basis
            for basis, weight in parts
        ]

    def _samples(self, extremals: Extremals, local: Unknowns, riccati: Riccati) -> Samples:
        return samples_of(extremals, local, riccati, self.basis.fade, self._plan, np.zeros(0))

    def _features(self, dx: Array) -> tuple[Array, Array]:
        """Return the bases of the value and of the law."""
        tangent = self.basis.tangent
        plain = self.basis(dx) - tangent.biases
        return plain, plain - self.basis.faded(dx) @ tangent.weights.T


def _shares(samples: Samples) -> Array:
    shares = np.sqrt(samples.weight.mean(axis=1) * (samples.ahead.clip(0) + 1e-3))
    return shares / shares.sum()


def _correction(
    basis: Array, anchor: Array, errors: Array, weight: Array, side: Array, outlier: float
) -> Array:
    """Return the change of weights that best removes the errors, but for those past a limit.

    Points that the basis cannot fit, such as those at a jump of the law, count for less. Where
    the extremals leave the law free, the `anchor` holds it near a first, smooth fit.
    """
    gram = basis.T * (weight * (side == 0)) @ basis
    ridge = (weight @ basis**2).mean() * np.eye(len(gram))
    smooth = -np.linalg.solve(gram + _SMOOTH * ridge, basis.T @ (weight * (side == 0) * errors))
    errors = errors + basis @ smooth
    steady = _ANCHOR * anchor + _RIDGE * ridge
    change = np.zeros(len(steady))
    for done in range(_PASSES):
        left = errors + basis @ change
        losses = weight * left**2 * (active := side * left <= 0)
        weighted = basis.T * (
            weight * active / np.sqrt(1 + losses / (outlier * losses.mean() + 1e-300))
        )
        step = -np.linalg.solve(weighted @ basis + steady, weighted @ errors) - change
        change += step / (1 + (done > 2))  # half steps stop points from going in and out of play
    return smooth + change
