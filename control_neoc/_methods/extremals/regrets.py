"""How much more than each known extremal a law costs, and what that says about the data."""

from typing import NamedTuple

import numpy as np

from ..._problem.laws.feedback import Feedback
from ..._simulation.model_loop import ModelLoop
from ..._types import Array
from .samples import Samples, TrainingData

KEPT = 0.01  # a run that passes a limit by less than this share of its room shows it can be kept
_BLUNDER = 0.2  # the largest regret that one run counts for
_STRAGGLERS = 0.1  # so small a share of runs that do not settle is run again, with patience
_BEATEN = -0.02  # a regret that shows an extremal to be on a poor route
_MOST_EMPHASIS = 10  # a run's regret adds at most this many times its own weight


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
        if 0 < (lost := np.flatnonzero(~runs.settled)).size <= _STRAGGLERS * len(chosen):
            gaps[lost] = loop.run(actual, starts[:, lost]).cost / self.cost[chosen[lost]] - 1
        gaps += (loop.overshoots(actual, runs) - KEPT).max(axis=0, initial=0)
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
            nearby_weight=kept * samples.nearby_weight,
        )
