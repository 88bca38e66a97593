"""How much more than each known extremal a law costs, and what that says about the data."""

from typing import NamedTuple

import numpy as np

from .._laws.feedback import Feedback
from .._simulator.model_loop import Loop
from .._types import Array
from .samples import Samples, TrainingData

KEPT = 0.01  # of its room, by which a run may pass a limit and still show that it can be kept
_BLUNDER = 0.2  # of its cost: the most that one run counts for
_STRAGGLERS = 0.1  # so small a share of runs that do not settle is run again, with patience
_BEATEN = -0.02  # a regret that shows an extremal to be on a poor route
_MOST_EMPHASIS = 10  # times a run's own weight, that its regret may add


class KnownRuns(NamedTuple):
    """What is kept of a round's extremals at one condition."""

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
        target, regrets = law.condition, np.zeros(len(self.cost))
        if not (chosen := np.flatnonzero(np.isfinite(self.cost))).size:
            return regrets
        loop, starts = Loop(law, target.params), self.starts[:, chosen]
        runs = loop.run(target, starts, rough=True)
        gaps = runs.cost / self.cost[chosen] - 1
        if 0 < (lost := np.flatnonzero(~runs.settled)).size <= _STRAGGLERS * len(chosen):
            gaps[lost] = loop.run(target, starts[:, lost]).cost / self.cost[chosen[lost]] - 1
        if target.problem.constraints.names:
            beyond = target.usage(loop.extremes(target, runs)).max(axis=(0, 1)) - 1
            gaps += np.maximum(beyond - KEPT, 0)
        regrets[chosen] = np.fmin(gaps, _BLUNDER)
        return regrets

    def emphasised(self, regrets: Array, usual: float) -> Samples:
        """Return the samples, with more weight on the runs that the law cannot follow.

        The curvature of the cost knows nothing of a slip onto another route, or past a limit.
        """
        samples, regrets = self.samples, regrets[self.runs, None]
        more = 1 + (regrets / usual).clip(0, _MOST_EMPHASIS)
        kept = np.where(regrets < _BEATEN, 1e-3, 1)
        return samples._replace(
            weight=kept * more * samples.weight,
            slope_weight=kept * samples.slope_weight,
            turn_weight=kept * samples.turn_weight,
        )
