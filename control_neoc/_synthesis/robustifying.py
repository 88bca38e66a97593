"""The margins and the filter's speed with which a share of runs is good, at the least cost.

Every candidate makes the same runs under the same noise, side by side in one batch. A limit's
margin then grows by what its runs still pass it by, and the cheapest candidate that does its job
is tuned on more runs.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._runtime.links.guard import LEAST_ROOM
from .._simulation.scenarios import Scenarios
from .._simulation.subject import Bench
from .._simulation.trial import OFFSET, RESTING, UNSTABLE
from .._types import Array, Tick
from .estimation import Estimation
from .filtering import started

_SPEEDS = np.array([1, 1 / 3, 3, 10])  # times the drift that the filter has
_CAUTION = 4  # times fewer runs may fail in the search than are allowed afterwards
_ROUNDS = 2  # in which the speeds are compared
_FEWEST_RUNS = 150  # for each speed; the last round has four times as many


class Robustified(NamedTuple):
    estimation: Estimation
    speed: float
    price: float  # the share by which its runs cost more than those of the design that was given


def robustified(
    estimation: Estimation, bench: Bench, share: float, scheduled: Any, tick: Tick
) -> Robustified:
    allowed = (1 - share) / _CAUTION
    count = _FEWEST_RUNS // 5 if bench.plant.pointwise else _FEWEST_RUNS
    scenarios, total = Scenarios(bench, count, 1), _ROUNDS + 2
    kalmans = [
        replace(estimation.kalman, process_root=speed * estimation.kalman.process_root)
        for speed in _SPEEDS
    ]
    kalmans = [kalmans[0], *(started(estimation, kalman) for kalman in kalmans[1:])]
    margins = np.tile(estimation.margins[:, None], len(_SPEEDS))
    roots = {
        name: np.dstack([getattr(k, name) for k in kalmans]).repeat(count, axis=2)
        for name in ("start_root", "process_root")
    }
    side_by_side = replace(estimation.kalman, **roots)  # type: ignore[arg-type]
    runs = np.tile(np.arange(count), len(_SPEEDS))

    def report(number: int, share: float, _: str) -> None:
        tick((number + share) / total, "comparing filters")

    for number in range(_ROUNDS):
        controller = estimation.tuned(side_by_side, margins.repeat(count, axis=1)).batched(
            tick, scheduled
        )
        trial = scenarios.trial(controller, runs, tick=partial(report, number))
        kinds = scenarios.outcomes(trial).kind.reshape(len(_SPEEDS), count)
        costs = trial.cost.reshape(kinds.shape)
        if not number:
            given = costs[0]
        for k, clearance in enumerate(np.split(trial.clearance, len(_SPEEDS), axis=2)):
            margins[:, k] = _moved(bench, margins[:, k], kinds[k], clearance, allowed)
    # Margins cure what passes a limit, at about the price that the last round has shown.
    lost = np.isin(kinds, (UNSTABLE, OFFSET)).sum(axis=1)
    lost[(margins >= _widest(bench)[:, None]).any(axis=0)] += count
    counted = np.isfinite(costs[lost == lost.min()] + given).all(axis=0)
    means = costs[:, counted].sum(axis=1) / max(given[counted].sum(), 1e-300)
    best = int(np.lexsort((means, lost))[0])
    chosen = estimation.tuned(kalmans[best], margins[:, best])
    if bench.subject.limited.names:
        more = Scenarios(bench, count * int(np.clip(math.ceil(2 / allowed / count), 4, 16)), 2)
        trial = more.trial(
            chosen.batched(tick, scheduled),
            tick=lambda s, _: tick((_ROUNDS + s) / total, "tuning the margins"),
        )
        moved = _moved(bench, chosen.margins, more.outcomes(trial).kind, trial.clearance, allowed)
        chosen = chosen.tuned(chosen.kalman, moved)
    return Robustified(chosen, float(_SPEEDS[best]), float(means[best] - 1))


def _moved(bench: Bench, margins: Array, kinds: Array, clearance: Array, allowed: float) -> Array:
    """Return the margins with which only the `allowed` share of some runs would pass a limit."""
    resting = np.isin(kinds, RESTING)
    if not (resting.any() and len(margins)):
        return margins
    excess = np.quantile(-clearance[..., resting].min(axis=0), 1 - allowed / len(margins), axis=1)
    return (margins + excess).clip(0, _widest(bench))


def _widest(bench: Bench) -> Array:
    return (1 - 10 * LEAST_ROOM) * np.abs(bench.bounds - bench.resting).min(axis=0)
