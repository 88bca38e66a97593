"""Where a law has most to learn: on and beside the runs that cost most above their extremals."""

from typing import NamedTuple

import numpy as np

from ..._problem.laws.feedback import Feedback
from ..._simulation.model_loop import ModelLoop
from ..._types import Array
from ..refinement import NEAR, Start
from .coordinates import MOST_COORDINATES
from .samples import Samples, TrainingData

KEPT = 0.01  # a run that passes a limit by less than this share of its room shows it can be kept
_BLUNDER = 0.2  # the largest regret that one run counts for
_MOST_EMPHASIS = 10  # a run's regret adds at most this many times its own weight
_TRIED = 4  # runs for each start that is wanted; a third as many for a large plant
_NEAR_LIMIT = 0.97  # of a limit's room, from where a run counts as hard
_PAST = 0.01  # beyond a limit by this share of its room, a run has nothing to teach
_SCATTER = 0.1  # of each state's usual size; runs crowd on thin sets, and say nothing beside them


class KnownRuns(NamedTuple):
    """What is kept of a round's extremals at one operating point."""

    samples: Samples
    runs: Array  # of each point
    starts: Array
    cost: Array  # NaN for a run that passes a limit, or starts at the trim
    offset: Array  # of the parameters

    @classmethod
    def of(cls, data: TrainingData, samples: Samples, offset: Array) -> "KnownRuns":
        cost = np.where((data.extremals.overshoot < 0) & (data.cost > 0), data.cost, np.nan)
        return cls(samples, data.runs, data.extremals.starts.copy(), cost, offset)

    def regrets(self, law: Feedback) -> Array:
        """Return the share by which the law costs more from each start, or passes a limit."""
        actual, regrets = law.point, np.zeros(len(self.cost))
        if not (chosen := np.flatnonzero(np.isfinite(self.cost))).size:
            return regrets
        loop, starts = ModelLoop(law, actual.params), self.starts[:, chosen]
        runs = loop.run(actual, starts, rough=True)
        gaps = runs.cost / self.cost[chosen] - 1
        gaps += (loop.overshoots(actual, runs) - KEPT).max(axis=0, initial=0)
        regrets[chosen] = np.fmin(gaps, _BLUNDER)
        return regrets

    def emphasised(self, regrets: Array, usual: float) -> Samples:
        """Return the samples, with more weight on the runs that the law cannot follow.

        The curvature of the cost knows nothing of a slip onto another route, or past a limit.
        """
        more = 1 + (regrets[self.runs, None] / usual).clip(0, _MOST_EMPHASIS)
        return self.samples._replace(weight=more * self.samples.weight)


def hard_starts(start: Start, law: Feedback, seed: int, count: int, failing: Array) -> Array:
    """Return states near runs that press on a limit, fail, or cost far from what is predicted.

    The starts in `failing` are known to be ones from which a better law would succeed.
    """
    problem, point, rng = start.problem, law.point, np.random.default_rng(seed)
    n = len(point.x)
    many = len(problem.own) > MOST_COORDINATES
    tried = start.points(count * _TRIED // (3 if many else 1), 1000 + seed, count)
    known = count // 2 if failing.size else 0
    if known:
        tried[:, -known:] = rng.choice(failing, known, axis=1) * rng.uniform(
            0.93, 1, (len(tried), known)
        )
    runs = ModelLoop(law, point.params).run(point, tried, rough=True)
    predicted = law.value(problem.wrap(problem.units[:, None] * tried)) + 1e-300
    badness = np.abs(np.log(np.clip(runs.cost / predicted, 0.5, 2)))
    inside = np.ones((len(runs.states), len(badness)), bool)
    if point.room.states is not None:
        room = (point.room.states / problem.scale)[:, :, None]
        usage = (runs.states[:, None, :n] / room).max(axis=(1, 2))
        inside = np.logical_and.accumulate(usage <= 1 + _PAST)
        worst = np.fmax.reduce(usage)
        # Runs that leave the limits far behind mostly start where nothing could keep them.
        pressing = badness + 10 * np.clip(worst - _NEAR_LIMIT, 0, 0.05)
        badness = np.where((worst > 1.3) | ~runs.settled, np.quantile(pressing, 0.4), pressing)
    badness[len(badness) - known :] += 10
    chosen = np.argsort(-badness * rng.uniform(0.2, 1, len(badness)))[:count]
    spent = np.fmin(runs.states[-1, -1, chosen], 2 * predicted[chosen]) * rng.uniform(
        -0.2, 0.85, count
    )
    step = (runs.states[:, -1, chosen] < spent).sum(axis=0)
    last = inside[:, chosen].sum(axis=0) - 1
    step = np.where(step <= last, step, (last * rng.uniform(0.3, 1, count)).astype(int)).clip(0)
    states = problem.fold(runs.states[step, :-1, chosen].T)
    states = np.where(np.isfinite(states).all(axis=0), states, tried[:, chosen])
    if not many:
        sizes = np.median(np.abs(states), axis=1, keepdims=True)
        states = states + _SCATTER * (
            sizes + np.abs(states).mean(axis=1, keepdims=True)
        ) * rng.normal(size=states.shape) * rng.uniform(size=count)
    if point.room.states is not None:
        states[:n] = states[:n].clip(*room)
    if problem.memory.size:
        reach = np.tile(point.authority / problem.input_scale, problem.memory.depth)
        states[n:] = states[n:].clip(*reach[:, :, None])
    return np.where(np.abs(states).max(axis=0) > NEAR, states, tried[:, chosen])
