"""The choices behind `output_feedback`: the filter's covariances, and the margins for noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from .._errors import warn
from .._problem.sensors import root_of
from .._reading.arguments import nearest, real_array
from .._simulator.linearised import converged
from .._simulator.margins import margins_of
from .._simulator.subject import Bench
from .._types import Array, Tick
from .drift import unit_drift
from .estimation import Estimation
from .subjects import subject_of

_SPEEDS = (0.01, 0.03, 0.1, 0.3, 1, 3)  # units of drift in a sample
_PACE = 0.5  # with its filter, the loop should settle at this share of the law's own rate
_THIN = 20, 3  # degrees and decibels, below which the user is told


def bench_of(estimation: Estimation) -> Bench:
    family = estimation.family
    return Bench(subject_of(family, family.origin.law(), estimation.controller()), None, None)


def designed_filter(
    estimation: Estimation, QN: Any, RN: Any, P0: Any, tick: Tick
) -> tuple[Estimation, float | None]:
    """Return the design with its filter, and the speed of the drift if that is our own choice."""
    sensors = estimation.sensors
    family = estimation.family
    point = estimation.family.problem.nominal
    if RN is None:
        raise TypeError("output_feedback needs RN, the covariance of the sensors' noise")
    noise, size = root_of(RN, "RN", sensors.outputs), len(sensors.start)
    known = size - len(estimation.disturbances)  # the rows that the user can have given
    fastest = np.abs(family.local.unknowns.K @ point.local.B).max() if family.local else 1
    unit = unit_drift(sensors, noise, 0.3 / (max(fastest, np.abs(point.plant_poles).max()) or 1))

    def root(given: Any, name: str, default: Array) -> Array:
        if given is None:
            return default
        rows = size if np.shape(given) == (size, size) else known
        return scipy.linalg.block_diag(
            root_of(given, name, sensors.names[:rows]), default[rows:, rows:]
        )

    # Only a drift that the user gave may widen the ranges of the estimates; ours is not chosen yet.
    estimation.adopt(root(P0, "P0", sensors.first_root()), root(QN, "QN", 0 * unit), noise, tick)
    own_choice = QN is None or (known < size and np.shape(QN) != (size, size))

    def at(speed: float) -> Estimation:
        kalman = replace(estimation.kalman, process_root=root(QN, "QN", speed * unit))
        return estimation.tuned(started(estimation, kalman) if P0 is None else kalman)

    # The slowest filter that keeps pace passes the least noise, and is the least upset by a lag.
    bench, tried = bench_of(estimation), []
    wanted = max(_PACE * (bench.subject.decay or 0), 1e-300)
    for speed in _SPEEDS if own_choice else (1,):
        tick(0.9, "choosing the filter's speed")
        candidate = at(speed)
        linear = bench.linear(controller=candidate.controller())
        margins = margins_of(linear.transfer, with_disk=False)
        adequacy = min(margins.phase / _THIN[0], margins.decibels / _THIN[1], 1)
        merit = adequacy, round(min(linear.decay / wanted, 1), 2)
        tried.append((merit, speed, candidate, margins))
        if merit == (1, 1):
            break
    _, speed, chosen, margins = max(tried, key=lambda entry: entry[0])
    if margins.phase < _THIN[0] or margins.decibels < _THIN[1]:
        warn(
            f"with its filter, the loop has thin margins ({margins.phase:.3g} degrees, "
            f"{margins.decibels:.2g} dB), so a small error in the model may destabilise it; see "
            "margins(), and try other covariances or a larger R"
        )
    return chosen, speed if own_choice else None


def started(estimation: Estimation, kalman: Any) -> Any:
    """With set points, the first measurement places the estimate, so its doubt is the lasting one.

    That in an estimated parameter stays, since one measurement says little of it.
    """
    problem = estimation.family.problem
    if not problem.targets:
        return kalman
    P = _lasting(estimation, kalman)
    rows = slice(kalman.nplant, kalman.nplant + len(estimation.parameters))
    P[rows, rows] += np.diag(np.linalg.norm(estimation.sensors.first_root()[rows], axis=1) ** 2)
    return replace(kalman, start_root=root_of((P + P.T) / 2, "P0", estimation.sensors.names))


def _lasting(estimation: Estimation, kalman: Any) -> Array:
    """Return the covariance on which a filter settles at the trim."""
    point = estimation.family.problem.nominal
    at_trim = kalman.start[:, None], point.u[:, None]
    found = converged(kalman, estimation.sensors.model(), *at_trim, point.timebase.discrete)
    return found @ found.T if point.timebase.discrete else found


def read_margins(estimation: Estimation, margin: Any) -> Array:
    """Return how far inside each limit to stay: by name, or in deviations of the noise."""
    problem, kalman = estimation.family.problem, estimation.kalman
    names, point = problem.constraints.names, problem.nominal
    if isinstance(margin, Mapping):
        for name in margin.keys() - set(names):
            raise ValueError(f"margin names the unknown limit {name!r}{nearest(name, names)}")
        margins = real_array([margin.get(name, 0) for name in names], "margin")
    elif (count := real_array(margin, "margin")).ndim:
        raise TypeError(
            f"margin must be a number of standard deviations or a dict, not {margin!r:.60}"
        )
    elif not (count and names):
        margins = count * np.ones(len(names) + 1)
    else:
        n = len(point.x)
        slopes = problem.constraints.quantities.jacobian(
            point.params, 1e-6 * problem.scale, point.x[:, None], point.u[:, None]
        )[1][0]
        margins = count * np.sqrt(np.diag(slopes @ _lasting(estimation, kalman)[:n, :n] @ slopes.T))
    if (margins < 0).any():
        raise ValueError("margin must not be negative")
    for j in np.flatnonzero(margins[: len(names)] >= np.abs(point.room.quantities).min(axis=0)):
        raise ValueError(f"a margin of {margins[j]:.4g} leaves {names[j]} no room beside its trim")
    return margins[: len(names)]
