"""Sample points for least squares: where the closed loop goes, and a little beyond."""

from dataclasses import dataclass

import numpy as np

from .._errors import SynthesisError
from .._numerics.basis import Functions
from .._numerics.sampling import along_runs, enclosures, quadratic_form
from .._numerics.simulation import Runs
from .._types import Array
from .trials import Testbed, Trial, dearest

_PER_RUN = 4
_TOLERANCE = 1e-4
_MARGIN = 0.012  # by which runs start outside the box, per degree beyond 8
_BOX_WEIGHT = 0.12  # of the initial states, against 1 for the points on their runs
_HALO_WIDTH, _HALO_WEIGHT = 0.15, 0.02
_HALO_DAMPING = 0.6  # a robust fit may give up on a few runs, but must stay tame beside them


@dataclass(frozen=True)
class Samples:
    points: Array
    measure: Array
    damping: Array  # for a robust fit
    reaches: list[Array]  # polytopes around all of the runs, and around most of them


class Sampler:
    """Draws fresh points for each fit, and remembers the test states that gave trouble."""

    def __init__(self, testbed: Testbed) -> None:
        self.testbed, self._seed = testbed, 0
        self._troubled = np.zeros(testbed.starts.shape[1], bool)
        # With many states the degree is low: it cannot be very wild, and has no terms to spare.
        self._caution = 1 if len(testbed.starts) <= 4 else 0.25

    def _points(self, count: int, outer: int = 0) -> Array:
        self._seed += 1
        return self.testbed.points(count, self._seed, outer)

    def note_trouble(self, latest: Trial, guide: Trial) -> None:
        self._troubled |= ~(latest.cost < 1.05 * guide.cost)

    def draw(self, basis: Functions, guide: Trial, latest: Trial) -> Samples:
        """Sample under `guide`, the best law so far, and under the `latest` if that differs."""
        testbed, count = self.testbed, max(12 * basis.size, 2000) // (_PER_RUN + 1)
        runs = self._runs(guide, self._starts(count, basis.degree or 0))
        parts = [along_runs(runs, runs.settled, testbed.metric, _PER_RUN)]
        if latest is not guide:  # shows the fit where it went wrong, up to where it was beaten
            half = slice(count // 2)
            ceiling = np.where(runs.settled, runs.cost, 0)[half]
            others = testbed.run(latest.policy, runs.starts[:, half], _TOLERANCE, ceiling)
            parts.append(along_runs(others, runs.settled[half], testbed.metric, _PER_RUN))
        starts = runs.starts[:, runs.settled]
        weights = [part[1] / len(parts) for part in parts]
        weights.append(np.full(starts.shape[1], self._caution * _BOX_WEIGHT / starts.shape[1]))
        points, measure = np.hstack([*(part[0] for part in parts), starts]), np.hstack(weights)
        reaches = enclosures(runs, testbed.problem.box, (1, 0.95))
        halo, halo_measure = self._halo(runs, count)
        damping = np.append(np.ones_like(measure), np.full_like(halo_measure, _HALO_DAMPING))
        points = np.hstack([points, halo])
        sizes = quadratic_form(testbed.metric, points)
        measure = np.append(measure, self._caution**2 * _HALO_WEIGHT * halo_measure)
        measure /= np.maximum(sizes, 1e-12 * sizes.max()) ** 2
        return Samples(points, measure, damping, reaches)

    def _starts(self, count: int, degree: int) -> Array:
        share = int(self._caution * count / 8)
        starts = self._points(count, share)
        # The gradient across the outermost run is undetermined, which a high degree exploits.
        starts[:, :share] *= np.linspace(1, 1 + _MARGIN * max(degree - 8, 0), share)
        if self._troubled.any():
            seeds = self.testbed.starts[:, np.resize(np.flatnonzero(self._troubled), share)]
            starts[:, -share:] = seeds * np.linspace(1.03, 0.85, share) + 0.08 * starts[:, -share:]
        return starts

    def _runs(self, guide: Trial, starts: Array) -> Runs:
        """Run from `starts`, drawing those that fail inwards until most of them settle."""
        for _ in range(12):
            runs = self.testbed.run(guide.policy, starts, _TOLERANCE, 5 * dearest(guide))
            if runs.settled.mean() >= 0.6:
                break
            starts = starts * np.where(runs.settled, 1, 0.6)
        if not (runs.settled & (runs.times[-1] > 0)).any():
            raise SynthesisError("no run settles, so there is nowhere to sample")
        return runs

    def _halo(self, runs: Runs, count: int) -> tuple[Array, Array]:
        """Scatter points around the outermost runs; a fit to thin runs is wild beside them."""
        outer = runs.settled & (np.abs(runs.starts).max(axis=0) > 0.999)
        outer = outer if outer.any() else runs.settled
        per_run = -(-count // int(outer.sum()))
        points, weights = along_runs(runs, outer, self.testbed.metric, per_run)
        stretch, shift = (_HALO_WIDTH * self._points(len(weights)) for _ in range(2))
        return points * (1 + stretch[:, ::-1]) + shift, weights
