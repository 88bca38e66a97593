"""What is found out about some runs as they go on, and what becomes of each.

Every array has a last axis for the run.
"""

from typing import NamedTuple

import numpy as np

from .._problem.constraints import SLACK
from .._runtime.links.filter import wrapped
from .._types import Array
from .simulation import Rollouts
from .subject import Bench, Drawn

OUTCOMES = ("good", "unstable", "offset", "limit", "infeasible")
GOOD, UNSTABLE, OFFSET, LIMIT, INFEASIBLE = range(len(OUTCOMES))
RESTING = GOOD, OFFSET, LIMIT  # the runs that come to rest, from a start that can be saved
_LATE = 0.4  # of a stretch, over which a run is judged
_CLOSING = 0.95  # a noisy run whose error has not shrunk by this in a stretch is not waited for


class Outcomes(NamedTuple):
    """Each has a last axis for the runs."""

    starts: Array  # the model's states
    kind: Array  # an index of OUTCOMES
    overshoot: Array  # past the worst limit, as a share of its distance from the trim
    offset: Array  # of a run that comes to rest, as a share of its range or of the domain

    @classmethod
    def joined(cls, parts: list["Outcomes"]) -> "Outcomes":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def classified(infeasible: Array, unstable: Array, overshoot: Array, off: Array) -> Array:
    """Return the kind of each run. Of several faults, the first in this order counts."""
    faults = [infeasible, unstable, overshoot > SLACK, off]
    return np.select(faults, [INFEASIBLE, UNSTABLE, LIMIT, OFFSET], GOOD)


class Trial:
    """`trims` are the states, the inputs and the velocity at which each run's plant rests.

    Each judged signal's error is measured in its `units`, and has settled within what is `allowed`.
    """

    errors: Array  # each judged signal's mean, late in the latest stretch

    def __init__(
        self, bench: Bench, runs: Array, trims: list[Array], units: Array, allowed: Array
    ) -> None:
        self._units, self._allowed = units[:, None], allowed[:, None]
        self._bench = bench
        self._subject = bench.subject
        self._layout = bench.subject.controller.layout
        self._x, self._u, self._velocity = trims
        self.runs, count = runs, len(runs)
        self._every = np.arange(count)
        # How far each run stays inside the low and the high limit of each quantity.
        self.clearance = np.full((2, len(bench.resting), count), np.inf)
        self.overshoot = np.full(count, -1.0)
        self.offset = np.zeros(count)
        self.cost = np.zeros(count)  # the design's, or the squared errors from any set points
        self.unstable, self.off, self.out_of_reach = np.zeros((3, count), bool)
        self.worst_step = np.zeros(count, int)  # in which it failed, or else the last
        self.history: list[tuple[Rollouts, Array, Array]] = []
        self._running_cost = None if bench.subject.held else bench.subject.running_cost

    @property
    def settled(self) -> Array:
        return ~(self.unstable | self.off | self.out_of_reach)

    @property
    def failed(self) -> Array:
        return self.unstable | self.off | (self.overshoot > SLACK)

    @property
    def excused(self) -> Array:
        """The runs whose only fault is a set point that is out of reach."""
        return self.out_of_reach & ~self.failed

    @property
    def record(self) -> tuple[Rollouts, Array, Array]:
        """The recorded runs, what their judged signals should be, and their limited quantities."""
        rollouts, references, quantities = zip(*self.history, strict=True)
        return Rollouts.joined(rollouts), np.hstack(references), np.hstack(quantities)

    def begin_step(self, step: int, draws: Drawn) -> None:
        """Judge each run from now on by the limits at its own parameters."""
        self.worst_step[~self.failed] = step
        self._size = np.full(len(self.runs), np.inf)
        self._drawn = {name: row for name, row in draws.items() if name in self._subject.params}
        self._bounds = self._subject.limited.bounds(self._bench.usual, self._drawn)
        self._rooms = np.abs(self._bounds - self._quantities(self._x, self._u, self._every))

    def deviations(self, t: Array, x: Array, runs: Array) -> tuple[Array, Array]:
        """Return where some runs' trims are at the times `t`, and how far `x` is from them."""
        wanted = self._x[:, runs] + self._velocity[:, runs] * t
        errors, angles = x - wanted, self._layout.angles
        errors[angles] = wrapped(errors[angles])
        return wanted, errors

    def between_samples(self, t: Array, x: Array, u: Array, runs: Array, weights: Array) -> None:
        """Take in points of continuous runs, as an `Observer`."""
        x = x[self._bench.wiring.states]
        self._note_limits(x, u, runs)
        self._add_cost(self.deviations(t, x, runs)[1], u, runs, weights)

    def at_samples(self, rollouts: Rollouts, errors: Array) -> Array:
        """Take in a stretch, with the errors of its judged signals; return its quantities."""
        timebase, x = self._layout.timebase, rollouts.states[self._bench.wiring.states]
        runs = np.tile(self._every, len(rollouts.times))
        u = rollouts.inputs.reshape(-1, len(runs))
        if not self._running_cost:
            self.cost += ((errors / self._units[..., None]) ** 2).sum(axis=(0, 1))
        elif timebase.stepping_plant:
            self._add_cost(errors.reshape(-1, len(runs)), u, runs, 1)
        elif timebase.sampled:  # the midpoint rule
            middles = (errors + np.hstack([errors[:, 1:], errors[:, -1:]])) / 2
            self._add_cost(middles.reshape(-1, len(runs)), u, runs, timebase.period)
        return self._note_limits(x.reshape(-1, len(runs)), u, runs).reshape(-1, *x.shape[1:])

    def judge(self, errors: Array) -> bool:
        """See how the runs end a stretch. Return whether any that has not settled may yet."""
        late, before = errors[:, -int(_LATE * errors.shape[1]) :], self._size
        self.errors = late.mean(axis=1)
        self._size = (np.sqrt((late**2).mean(axis=1)) / self._allowed).max(axis=0)
        still = np.ptp(late, axis=1) <= 2 * self._allowed + 0.05 * np.abs(self.errors)
        self._moving = ~still.all(axis=0)
        hopeful = self._size < _CLOSING * before
        if not self._subject.controller.estimator:  # it may be on a long way, as in a swing-up
            hopeful |= self._moving
        return bool((hopeful & (self._size > 1)).any())

    @property
    def resting_off(self) -> Array:
        """The runs that end a step at rest, but in the wrong place."""
        return (self._size > 1) & ~self._moving

    def end_step(self, beyond: Array) -> None:
        """Some of the runs that rest in the wrong place have set points `beyond` their reach."""
        resting_off = self.resting_off
        self.unstable |= ~(self._size <= 1) & self._moving
        self.off |= resting_off & ~beyond
        self.out_of_reach |= beyond
        offset = np.abs(self.errors / self._units).max(axis=0)
        self.offset = np.maximum(self.offset, np.where(self._moving | beyond, 0, offset))

    def _quantities(self, x: Array, u: Array, runs: Array) -> Array:
        drawn = {name: row[runs] for name, row in self._drawn.items()}
        return self._subject.limited.values(self._bench.usual, drawn, x, u)

    def _note_limits(self, x: Array, u: Array, runs: Array) -> Array:
        values = self._quantities(x, u, runs)
        least, most = np.full((2, len(values), len(self.runs)), np.nan)
        for j, row in enumerate(values):
            np.fmin.at(least[j], runs, row)
            np.fmax.at(most[j], runs, row)
        clearance = np.array([least - self._bounds[0], self._bounds[1] - most])
        self.clearance = np.fmin(self.clearance, clearance)
        with np.errstate(invalid="ignore"):  # an open side gives NaN, which does not count
            shares = np.fmax.reduce(-clearance / self._rooms, axis=(0, 1), initial=-1)
        self.overshoot = np.maximum(self.overshoot, shares)
        return values

    def _add_cost(self, dx: Array, u: Array, runs: Array, weights: Array | float) -> None:
        if self._running_cost:
            cost = self._running_cost(dx, (u - self._u[:, runs])[self._layout.controlled])
            self.cost += np.bincount(runs, weights * cost, len(self.runs))
