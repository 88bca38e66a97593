"""Sample points for least squares: where the closed loop goes, and a little beyond.

The cost that a law loses is the integral of its HJB residual along its own runs. So the points
lie on runs, and each is weighted by 1 / V(z)^2, which makes the residual relative.
"""

from dataclasses import dataclass

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.runs import Runs
from ..._numerics.sampling import along_runs, enclosures, quadratic_form
from ..._types import Array
from .candidates import Candidate, CandidateTester, largest_cost
from .equation.basis import Functions

_PER_RUN = 4  # points; more from one run say little that is new
_PER_TERM = 12  # points for each term; with fewer, the fit follows the samples and not the equation
_FEWEST = 2000  # points, however small the basis
_TOLERANCE = 1e-3  # of the runs, which only place points
_REGRESSION = 1.05  # a test state that becomes this much costlier gets starts of its own
_ENOUGH_SETTLED = 0.6  # until this share of runs settles, failing starts are drawn inwards
_SHRINK = 0.6  # by this factor
_HOPELESS = 5  # times the costliest known run: a run is abandoned there
_MOST_RUNS = 0.95  # the share of runs that the tighter trusted region holds
_MARGIN = 0.012  # by which runs start outside the box, per degree beyond 8
_BOX_WEIGHT = 0.12  # of the initial states, against 1 for the points on their runs
_NEARBY_WIDTH, _NEARBY_WEIGHT = 0.15, 0.02  # of the points scattered beside the outermost runs
# The weight of the points on the trusted region's edge, relative to the scattered ones.
_RIM_WEIGHT = 1e-4
_WILD_DEGREE = 12  # from this degree on, a polynomial needs those points on the edge
_NEARBY_DAMPING = 0.6  # a robust fit may give up on a few runs, but must stay tame beside them


@dataclass(frozen=True)
class Collocation:
    points: Array
    measure: Array
    damping: Array  # for a robust fit
    reaches: list[Array]  # polytopes around all of the runs, and around most of them


class Sampler:
    """Draws fresh points for each fit, and remembers the test states that gave trouble."""

    def __init__(self, tester: CandidateTester) -> None:
        self.tester, self._seed = tester, 0
        self._regressed = np.zeros(tester.starts.shape[1], bool)
        # With many states the degree is low: it cannot be very wild, and has no terms to spare.
        self._edge_weight = 1 if len(tester.starts) <= 4 else 0.25

    def _points(self, count: int, outer: int = 0) -> Array:
        self._seed += 1
        return self.tester.points(count, self._seed, outer)

    def note_regressions(self, latest: Candidate, incumbent: Candidate) -> None:
        self._regressed |= ~(latest.cost < _REGRESSION * incumbent.cost)

    def draw(self, basis: Functions, incumbent: Candidate, latest: Candidate) -> Collocation:
        """Sample under `incumbent`, the best law so far, and under the `latest` if that differs."""
        tester, count = self.tester, max(_PER_TERM * basis.size, _FEWEST) // (_PER_RUN + 1)
        runs = self._runs(incumbent, self._starts(count, basis.degree or 0))
        parts = [along_runs(runs, runs.settled, tester.metric, _PER_RUN)]
        if latest is not incumbent:  # shows the fit where it went wrong, up to where it was beaten
            half = slice(count // 2)
            ceiling = np.where(runs.settled, runs.cost, 0)[half]
            others = tester.run(latest.policy, runs.starts[:, half], _TOLERANCE, ceiling)
            parts.append(along_runs(others, runs.settled[half], tester.metric, _PER_RUN))
        starts = runs.starts[:, runs.settled]
        weights = [part[1] / len(parts) for part in parts]
        weights.append(np.full(starts.shape[1], self._edge_weight * _BOX_WEIGHT / starts.shape[1]))
        points, measure = np.hstack([*(part[0] for part in parts), starts]), np.hstack(weights)
        reaches = enclosures(runs, tester.problem.box, (1, _MOST_RUNS))
        nearby, nearby_measure = self._nearby(runs, count)
        if (basis.degree or 0) >= _WILD_DEGREE:  # the law beyond is made from its values here
            rim = self._points(len(nearby_measure) // 2)
            nearby = np.hstack([nearby, rim / (reaches[0] @ rim).max(axis=0).clip(1e-9)])
            nearby_measure = np.append(
                nearby_measure, np.full(rim.shape[1], _RIM_WEIGHT / rim.shape[1])
            )
        damping = np.append(np.ones_like(measure), np.full_like(nearby_measure, _NEARBY_DAMPING))
        points = np.hstack([points, nearby])
        sizes = quadratic_form(tester.metric, points)
        measure = np.append(measure, self._edge_weight**2 * _NEARBY_WEIGHT * nearby_measure)
        measure /= np.maximum(sizes, 1e-12 * sizes.max()) ** 2
        return Collocation(points, measure, damping, reaches)

    def _starts(self, count: int, degree: int) -> Array:
        share = int(self._edge_weight * count / 8)
        starts = self._points(count, share)
        # The gradient across the outermost run is undetermined, which a high degree exploits.
        starts[:, :share] *= np.linspace(1, 1 + _MARGIN * max(degree - 8, 0), share)
        if self._regressed.any():
            seeds = self.tester.starts[:, np.resize(np.flatnonzero(self._regressed), share)]
            starts[:, -share:] = seeds * np.linspace(1.03, 0.85, share) + 0.08 * starts[:, -share:]
        return starts

    def _runs(self, incumbent: Candidate, starts: Array) -> Runs:
        """Run from `starts`, drawing those that fail inwards until most of them settle."""
        for _ in range(12):
            runs = self.tester.run(
                incumbent.policy, starts, _TOLERANCE, _HOPELESS * largest_cost(incumbent)
            )
            if runs.settled.mean() >= _ENOUGH_SETTLED:
                break
            starts = starts * np.where(runs.settled, 1, _SHRINK)
        if not (runs.settled & (runs.times[-1] > 0)).any():
            raise SynthesisError("no run settles, so there is nowhere to sample")
        return runs

    def _nearby(self, runs: Runs, count: int) -> tuple[Array, Array]:
        """Scatter points around the outermost runs; a fit to thin runs is wild beside them."""
        outer = runs.settled & (np.abs(runs.starts).max(axis=0) > 0.999)
        outer = outer if outer.any() else runs.settled
        per_run = -(-count // int(outer.sum()))
        points, weights = along_runs(runs, outer, self.tester.metric, per_run)
        stretch, shift = (_NEARBY_WIDTH * self._points(len(weights)) for _ in range(2))
        return points * (1 + stretch[:, ::-1]) + shift, weights
