"""The guard's look ahead and back-off, chosen by simulation."""

from collections.abc import Callable

import numpy as np

from .._problem.condition import Condition
from .._problem.constraints import SLACK
from .._problem.outlook import Outlook
from .._runtime.foresight import Foresight
from .._trajectories.direct import Extremals
from .._tuning.feedback import Feedback
from .._tuning.loop import Loop
from .._types import Array

_PRESSING = -0.02  # of its room: a run that comes this near a limit says something of the guard
_MOST_RUNS = 150
_SEEN = SLACK / 4  # an overshoot that counts against a look ahead
_AFFORDABLE = 1e-4  # of the mean cost, that a longer and so safer look ahead may add
_MOST_BACKOFF = 3e-3
_INDIRECT = 3  # points at which a limit behind an integrator is watched, if no run nears it


def chosen_sight(law: Callable[[Foresight], Feedback], extremals: Extremals) -> Foresight:
    """Return, for each limit, the shortest look ahead that is safe, or the next if it is as cheap.

    A held input is too cautious over a long one, and may even lose a run.
    """
    target, overshoot = extremals.stages.condition, extremals.overshoot
    outlook: Outlook = target.problem.outlook
    pressing = np.flatnonzero((overshoot > _PRESSING) & (overshoot < 0))
    if not pressing.size or not (outlook.foresight(1).last >= 0).any():
        return outlook.foresight(np.where(outlook.direct, 1, _INDIRECT))
    starts, share = extremals.starts[:, pressing[:_MOST_RUNS]], pressing.size / len(overshoot)
    optimal, trials = extremals.paths.cost[pressing[:_MOST_RUNS]], []
    for count in outlook.options:
        cost, overshoots = _trial(law(outlook.foresight(count)), target, starts)
        price = share * np.minimum(cost / optimal - 1, 1).mean()
        faults = np.sqrt((overshoots.clip(_SEEN, 0.05) - _SEEN) / SLACK).sum(axis=1)
        trials.append((count, price, faults, overshoots))
        safe = len(trials) > 1 and not trials[-2][2].any()
        if safe or price > min(trial[1] for trial in trials) + _AFFORDABLE * (1 + 3 * faults.sum()):
            break
    counts, prices, faults, overshoots = map(np.array, zip(*trials, strict=True))
    # A fault in one run of the many that were tried is worth a few times the affordable price.
    scores = np.maximum(prices - prices.min() - _AFFORDABLE, 0)[:, None] + 3 * _AFFORDABLE * faults
    best = len(scores) - 1 - scores[::-1].argmin(axis=0)
    left = np.array([np.quantile(overshoots[k, j], 0.99) for j, k in enumerate(best)])
    return outlook.foresight(counts[best], np.clip(1.5 * left, 0, _MOST_BACKOFF))


def _trial(law: Feedback, target: Condition, starts: Array) -> tuple[Array, Array]:
    """Return each run's cost, and by what share of its room it passes each limit."""
    loop = Loop(law, target.params, target.centre)
    runs = loop.run(target, starts, rough=target.timebase.discrete)
    overshoots = target.usage(loop.extremes(target, runs)).max(axis=0) - 1
    return runs.cost, np.nan_to_num(overshoots, nan=1)
