"""The guard's look ahead and back-off, chosen by simulation."""

from collections.abc import Callable

import numpy as np

from ..._problem.constraints import SLACK
from ..._problem.guard_design import GuardDesign
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._runtime.links.horizon import Horizon
from ..._simulation.model_loop import ModelLoop
from ..._types import Array

_PRESSING = -0.02  # only runs that come within this share of its room of a limit test the guard
_ROUNDING = 1e-5  # of its room, by which an exact run may pass a limit that it keeps
_MOST_RUNS = 150
_SEEN = SLACK / 4  # an overshoot that counts against a look ahead
_AFFORDABLE = 1e-4  # the share of the mean cost that a longer, and so safer, look ahead may add
_MOST_BACKOFF = 3e-3
_INDIRECT = 3  # points at which a limit behind an integrator is watched, if no run nears it


def chosen_horizon(
    law: Callable[[Horizon], Feedback],
    actual: OperatingPoint,
    starts: Array,
    optimal: Array,
    overshoot: Array,
) -> Horizon:
    """Return, for each limit, the shortest look ahead that is safe, or the next if it is as cheap.

    A held input is too cautious over a long one, and may even lose a run. The optimal runs from
    `starts` cost `optimal`, and pass their limits by `overshoot`.
    """
    guard_design: GuardDesign = actual.problem.guard_design
    pressing = np.flatnonzero((overshoot > _PRESSING) & (overshoot < _ROUNDING))
    if not pressing.size or not (guard_design.horizon(1).last >= 0).any():
        return guard_design.horizon(np.where(guard_design.direct, 1, _INDIRECT))
    share, pressing = pressing.size / len(overshoot), pressing[:_MOST_RUNS]
    starts, optimal, trials = starts[:, pressing], optimal[pressing], []
    for count in guard_design.options:
        cost, overshoots = _trial(law(guard_design.horizon(count)), actual, starts)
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
    return guard_design.horizon(counts[best], np.clip(1.5 * left, 0, _MOST_BACKOFF))


def _trial(law: Feedback, actual: OperatingPoint, starts: Array) -> tuple[Array, Array]:
    """Return each run's cost, and by what share of its room it passes each limit."""
    loop = ModelLoop(law, actual.params, actual.centre)
    runs = loop.run(actual, starts, rough=actual.timebase.discrete)
    return runs.cost, np.nan_to_num(loop.overshoots(actual, runs), nan=1)
